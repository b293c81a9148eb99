/** Options that several commands share. */
import { type Command, InvalidArgumentError, Option } from 'commander';
import type { Config, PeerConfig } from '../config/config.js';
import { FLAGS, flagSource, variableOf } from '../config/flag-source.js';
import { type Loaded, loadConfig } from '../config/load.js';
import { either, suggest } from '../config/suggest.js';
import { type Reader, quote } from '../config/values.js';
import { yamlSource } from '../config/yaml-source.js';
import { InputError, messageOf } from '../errors.js';

/** Lets a reader of configuration values parse a flag. */
export function parsedBy<Value>(read: Reader<Value>): (text: string) => Value {
  return (text) => {
    try {
      return read(text);
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error));
    }
  };
}

export function configOption(help = 'the configuration file'): Option {
  return new Option('-c, --config <file>', help).env('IPCOMP_CONFIG');
}

/** Adds `-c`, and the flags that stand in for a file. */
export function addSettings(command: Command): Command {
  command.addOption(configOption()).optionsGroup('For one peer, in place of a file:');
  for (const flag of FLAGS)
    command.addOption(new Option(`--${flag.name} <${flag.argument}>`, flag.help).env(variableOf(flag)));
  return command;
}

export function readSettings(command: Command): Loaded {
  const given = command.options
    .filter((option) => FLAGS.some(({ name }) => name === option.name()))
    .map((option) => ({ name: option.name(), key: option.attributeName() }))
    .filter(({ key }) => command.getOptionValue(key)); // an empty variable counts as unset
  const file = command.getOptionValue('config') as string | undefined;
  if (file) {
    const clash = given.find(({ key }) => command.getOptionValueSource(key) === 'cli');
    if (clash) throw new InputError(`--${clash.name} cannot be used with a file; put the setting in ${file}`);
    return loadConfig(yamlSource(file));
  }
  if (given.length === 0) {
    throw new InputError(
      `there are no settings; give -c FILE, or --endpoint and --allowed-ips (see "ipcomp ${command.name()} --help")`,
    );
  }
  return loadConfig(
    flagSource(new Map(given.map(({ name, key }) => [name, command.getOptionValue(key) as string]))),
  );
}

export function readConfig(file: string): Config {
  return loadConfig(yamlSource(file)).config;
}

export function peerNamed<Peer extends Pick<PeerConfig, 'name'>>(peers: readonly Peer[], name: string): Peer {
  const found = peers.find((peer) => peer.name === name);
  if (found) return found;
  const names = peers.map((peer) => peer.name);
  const meant = suggest(name, names);
  throw new InputError(
    `there is no peer ${quote(name)}; ${meant ? `did you mean ${quote(meant)}?` : `use ${either(names.slice(0, 10).map(quote))}`}`,
  );
}
