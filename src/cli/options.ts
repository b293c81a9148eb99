/** Options that several commands share. */
import { resolve } from 'node:path';
import { type Command, InvalidArgumentError, Option } from 'commander';
import type { Config, PeerConfig } from '../config/config.js';
import { flagSource } from '../config/flag-source.js';
import { FLAGS, FLAG_GROUPS, type Flag, formatSetting, variableOf } from '../config/flags.js';
import { stateFolder } from '../config/keys.js';
import { type Loaded, loadConfig, loadLocations } from '../config/load.js';
import { permissionWarning } from '../config/secret.js';
import { type Reader, quote } from '../config/values.js';
import { cleanVariable, readVariables, unknownVariableWarnings } from '../config/variables.js';
import { yamlSource } from '../config/yaml-source.js';
import { InputError, messageOf, withFileErrors } from '../errors.js';
import { either, suggest } from '../suggest.js';
import type { CliCommand } from './command.js';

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

const repeated = (name: string, last: string): string =>
  `--${name} is given more than once; only the last, ${quote(last)}, counts`;

/** Warns when an option is repeated with another value. For commands whose options each take one value. */
export function warnOfRepeats(command: Command): void {
  for (const option of command.options.filter(({ required }) => required)) {
    let earlier: string | undefined;
    command.on(`option:${option.name()}`, (text: string) => {
      if ((earlier ?? text) !== text) console.error(`warning: ${repeated(option.name(), text)}`);
      earlier = text;
    });
  }
}

export function configOption(help = 'the configuration file'): Option {
  return new Option('-c, --config <file>', help).env('IPCOMP_CONFIG').argParser((file, earlier?: string) => {
    if (earlier !== undefined && earlier !== file)
      throw new InputError('-c is given twice; a gateway has one file, which lists all of its peers');
    return file;
  });
}

function optionOf(flag: Flag): Option {
  const { name, argument, help, byDefault } = flag;
  const notes = [...(byDefault ? [`default: ${byDefault}`] : []), `env: ${variableOf(flag)}`];
  const usage = argument === 'boolean' ? `--${name} [${argument}]` : `--${name} <${argument}>`;
  const option = new Option(usage, `${help} (${notes.join('; ')})`);
  if (argument === 'boolean') option.preset('true');
  if (argument !== 'secret') return option.argParser((text, earlier: string[] = []) => [...earlier, text]);
  // The flag exists only to be refused: the message for an unknown option would repeat the secret.
  return option.hideHelp().argParser(() => {
    throw new InputError(
      `--${name}: other users can read a command's arguments; use --${name}-file, or ${variableOf(flag)}`,
    );
  });
}

/** Adds `-c`, and the flags that stand in for a file. */
export function addSettings(command: CliCommand): CliCommand {
  command.addOption(configOption());
  for (const [title, flags] of Object.entries(FLAG_GROUPS)) {
    for (const flag of flags) command.addOption(optionOf(flag).helpGroup(`${title}:`));
  }
  const secrets = FLAGS.filter(({ argument }) => argument === 'secret');
  const rows = secrets.map((flag) => `  ${variableOf(flag).padEnd(26)} ${flag.help}`);
  return command.addHelpText('after', `\nSecrets, which have a variable and no flag:\n${rows.join('\n')}`);
}

/** The values on the command line by flag name. A repeated list adds up; otherwise the last one counts. */
function readFlags(command: Command, warnings: string[]): Map<string, string> {
  const values = new Map<string, string>();
  for (const { name, argument } of FLAGS) {
    const given = command.getOptionValue(new Option(`--${name}`).attributeName()) as string[] | undefined;
    const texts = (given ?? []).map((text) => text.trim()).filter(Boolean);
    if (texts.length === 0) continue;
    values.set(name, argument === 'list' ? texts.join(',') : texts[texts.length - 1]);
    if (argument === 'list' || new Set(texts).size === 1) continue;
    if (name === 'endpoint')
      throw new InputError('--endpoint is given twice; flags describe one peer, so list several in a file');
    warnings.push(repeated(name, texts[texts.length - 1]));
  }
  return values;
}

/** The state folder belongs to the host more than to the tunnel, so a unit or an image may give it. */
const STATE_DIR = 'state-dir';

function stateDirOf(text: string): string | undefined {
  const flag = `--${STATE_DIR} (${variableOf({ name: STATE_DIR })})`;
  return withFileErrors(flag, () => stateFolder(text, resolve));
}

function fromFile(file: string, flags: Map<string, string>, variables: Map<string, string>): Loaded {
  const clash = [...flags.keys()].find((name) => name !== STATE_DIR);
  if (clash) throw new InputError(`--${clash} cannot be used with a file; put the setting in ${file}`);
  const { config, warnings, holdsSecret } = loadConfig(yamlSource(file));
  const exposed = holdsSecret && permissionWarning(file);
  const folder = flags.get(STATE_DIR) ?? (config.stateDir ? undefined : variables.get(STATE_DIR));
  const ignored = [...variables.keys()]
    .filter((name) => name !== STATE_DIR && name !== 'metrics') // `status` finds the gateway by IPCOMP_METRICS
    .map((name) => `${variableOf({ name })}: this has no effect beside a file; put the setting in ${file}`);
  return {
    config: { ...config, stateDir: folder ? stateDirOf(folder) : config.stateDir },
    warnings: [...ignored, ...warnings, ...(exposed ? [exposed] : [])],
  };
}

function fromFlags(command: string, flags: Map<string, string>, variables: Map<string, string>): Loaded {
  const values = new Map([...variables, ...flags]);
  if (![...values.keys()].some((name) => name !== STATE_DIR)) {
    throw new InputError(
      `there are no settings; give -c FILE, or --endpoint and --allowed-ips (see "ipcomp ${command} --help")`,
    );
  }
  return loadConfig(flagSource(values, flags.size > 0 ? 'flags' : 'variables'));
}

/** The file that `-c` or IPCOMP_CONFIG names. */
export function configFile(command: Command): string | undefined {
  const file = command.getOptionValue('config') as string | undefined;
  return command.getOptionValueSource('config') === 'env' ? cleanVariable(file) : file || undefined;
}

export function readSettings(command: Command, file = configFile(command)): Loaded {
  return loadSettings(settingsOf(command, file));
}

/** What a command was given, as plain data. */
export interface Settings {
  readonly command: string;
  readonly file: string | undefined;
  readonly flags: Map<string, string>;
  readonly variables: Map<string, string>;
  readonly notes: readonly string[];
}

export function settingsOf(command: Command, file = configFile(command)): Settings {
  const notes = unknownVariableWarnings(process.env);
  const [flags, variables] = [readFlags(command, notes), readVariables(process.env)];
  return { command: command.name(), file, flags, variables, notes };
}

export function loadSettings({ command, file, flags, variables, notes }: Settings): Loaded {
  try {
    const { config, warnings } = file
      ? fromFile(file, flags, variables)
      : fromFlags(command, flags, variables);
    const metered = config.peers.find(({ quota, links }) => quota ?? links.some((link) => link.quota));
    if (metered && config.stateDir === undefined)
      throw new InputError(
        `${file ? `${file}: ` : ''}the quota of ${quote(metered.name)} needs a folder to keep its count in; set ${formatSetting(config.givenAs, 'state_dir', '/var/lib/ipcomp')}`,
      );
    return { config, warnings: [...notes, ...warnings] };
  } catch (error) {
    // A misspelt variable may be why a setting is missing.
    throw error instanceof InputError ? new InputError([...notes, error.message].join('\n')) : error;
  }
}

export function readConfig(file: string): Config {
  return loadConfig(yamlSource(file)).config;
}

export function readLocations(file: string): Config {
  return loadLocations(yamlSource(file));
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
