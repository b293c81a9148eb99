import { dirname, join, parse, resolve } from 'node:path';
import { Option } from 'commander';
import type { EndpointConfig } from '../config/config.js';
import { loadConfig } from '../config/load.js';
import { rateOrAuto } from '../config/quantities.js';
import { boolean, network, oneOf, peerEndpoint, quote, refuse } from '../config/values.js';
import { readYamlText, yamlSource } from '../config/yaml-source.js';
import { messageOf } from '../errors.js';
import { type Prefix, formatPrefix } from '../wire/address.js';
import type { CliCommand } from './command.js';
import { generateKey } from './genkey.js';
import { type NewFile, isTaken, writeAll } from './init/files.js';
import { type Answers, DEFAULT_SUBNET, type Plan, planOf } from './init/plan.js';
import { Questions, canAsk } from './init/questions.js';
import { fileText, instructions, withSite } from './init/text.js';
import { parsedBy, readConfig } from './options.js';

type Options = Partial<Answers> & { addTo?: string; out?: string; force?: boolean };

const NAME = /^\w[\w.-]{0,63}$/;

function name(text: string): string {
  if (NAME.test(text)) return text;
  return refuse(
    `${quote(text)} cannot name a file; use up to 64 letters, digits, dots, dashes and underscores`,
  );
}

function networks(text: string): Prefix[] {
  if (/^none$/i.test(text)) return [];
  const given = (text.match(/[^\s,]+/g) ?? []).map(network);
  return [...new Map(given.map((prefix) => [formatPrefix(prefix), prefix])).values()];
}

function endpointOrNone(text: string): EndpointConfig | undefined {
  return /^none$/i.test(text) ? undefined : peerEndpoint(text);
}

export function define(command: CliCommand): void {
  command
    .summary("write both ends' files for a tunnel")
    .description(
      'Write the configuration of a hub and of a site, with a fresh key if the tunnel is encrypted or the site has no fixed address, and say what to run on each. On a terminal it asks for what is missing. It needs no privileges.',
    )
    .optionsGroup('The two ends:')
    .option(
      '--hub-endpoint <host>',
      "the hub's public address or host name, perhaps with a port",
      parsedBy(peerEndpoint),
    )
    .option(
      '--site-endpoint <host>',
      "the site's, if it has a fixed one; without it the site roams",
      parsedBy(peerEndpoint),
    )
    .option('--hub-networks <prefixes>', 'what lies behind the hub, parted by commas', parsedBy(networks))
    .option('--site-networks <prefixes>', 'what lies behind the site', parsedBy(networks))
    .option('--hub <name>', 'the name of the hub and its file (default: hub)', parsedBy(name))
    .option('--site <name>', 'the name of the site and its files (default: site)', parsedBy(name))
    .optionsGroup('The tunnel:')
    .addOption(
      new Option('--subnet <prefix>', `for the addresses inside it (default: ${DEFAULT_SUBNET})`)
        .argParser(parsedBy(network))
        .conflicts('addTo'),
    )
    .option(
      '--carrier <name>',
      'ip or udp (default: ip between fixed addresses)',
      parsedBy(oneOf(['ip', 'udp'])),
    )
    .option(
      '--encrypt [boolean]',
      'encrypt the tunnel, with a fresh key; implies --carrier udp',
      parsedBy(boolean),
    )
    .option('--history <mode>', 'off, headers or full', parsedBy(oneOf(['off', 'headers', 'full'])))
    .option(
      '--rate <rate>',
      'auto, which needs --history; or the most to send each way, such as 1900kbit',
      parsedBy(rateOrAuto),
    )
    .option('--uplink <rate>', 'the most to send from the site', parsedBy(rateOrAuto))
    .option('--downlink <rate>', 'the most to send to the site', parsedBy(rateOrAuto))
    .optionsGroup('The files:')
    .option('--add-to <file>', "add the site to this hub's file, which keeps its comments")
    .option('--out <folder>', 'where to write (default: here, or beside the file of --add-to)')
    .option('--force', 'overwrite files without asking')
    .examples({
      'answer a few questions': 'ipcomp init',
      'encrypted, with the site behind NAT':
        'ipcomp init --encrypt --history full --hub-endpoint hub.example.net --hub-networks 10.1.0.0/16 --site vessel --site-networks 10.2.0.0/24',
      'another for the same hub':
        'ipcomp init --add-to hub.yaml --hub-endpoint hub.example.net --hub-networks 10.1.0.0/16 --site truck --site-networks 10.3.0.0/24',
    })
    .action(async (options: Options) => {
      const questions = canAsk() ? new Questions() : undefined;
      try {
        await init(options, questions);
      } finally {
        questions?.close();
      }
    });
}

async function gather(options: Options, questions: Questions | undefined): Promise<Answers> {
  let { hubEndpoint, siteEndpoint, hubNetworks, siteNetworks, site } = options;
  if (questions) {
    // Whoever gives the hub's endpoint as a flag, and not the site's, means that the site roams.
    if (hubEndpoint === undefined) {
      hubEndpoint = await questions.ask("The hub's public address or host name", peerEndpoint);
      siteEndpoint ??= await questions.ask("The site's, if it has a fixed one", endpointOrNone, 'none');
    }
    site ??= await questions.ask('A name for the site', name, 'site');
    hubNetworks ??= await questions.ask('The networks behind the hub, such as 10.1.0.0/16', networks, 'none');
    siteNetworks ??= await questions.ask('The networks behind the site', networks, 'none');
  }
  hubEndpoint ??= refuse(
    '--hub-endpoint is missing; give the address or host name at which the site can reach the hub',
  );
  const ofFile = parse(options.addTo ?? '').name;
  const hub = options.hub ?? (NAME.test(ofFile) ? ofFile : 'hub');
  return { ...options, hub, site: site ?? 'site', hubEndpoint, siteEndpoint, hubNetworks, siteNetworks };
}

/** Validates a file as the gateway will load it, but with the key inline, since that is not on disk yet. */
function check({ path, text }: NewFile, { keyFile }: Plan, key: string): void {
  try {
    loadConfig(yamlSource(path, text.replace(`key_file: ${keyFile} #`, `key: ${key.trim()} #`)));
  } catch (error) {
    refuse(`nothing was written, since the result would not be valid:\n${messageOf(error)}`);
  }
}

async function confirmOverwrite(
  files: readonly NewFile[],
  options: Options,
  questions: Questions | undefined,
): Promise<void> {
  const paths = files
    .filter(isTaken)
    .map(({ path }) => path)
    .join(', ');
  if (paths === '' || options.force) return;
  const yes = (text: string): boolean => boolean(text.replace(/^y$/i, 'yes').replace(/^n$/i, 'no'));
  if (await questions?.ask(`Overwrite ${paths}?`, yes, 'no')) return;
  const adding = options.addTo ? '' : "add the site to a hub's file with --add-to, ";
  refuse(
    `${paths}: already there, so nothing was written; ${adding}write elsewhere with --out, or overwrite with --force`,
  );
}

async function init(options: Options, questions: Questions | undefined): Promise<void> {
  const { addTo } = options;
  const existing = addTo === undefined ? undefined : readConfig(addTo);
  const plan = planOf(await gather(options, questions), existing);
  const { hub, site, keyFile } = plan;
  const folder = options.out ?? dirname(addTo ?? '.');

  const hubFile = addTo
    ? { path: addTo, text: withSite(readYamlText(addTo), plan) }
    : { path: join(folder, `${hub.name}.yaml`), text: fileText(plan, hub, site) };
  const siteFile = { path: join(folder, `${site.name}.yaml`), text: fileText(plan, site, hub) };
  if (resolve(siteFile.path) === resolve(hubFile.path))
    refuse(`--site: ${siteFile.path} is the hub's own file; give the site another name`);
  const key = generateKey();
  for (const file of [hubFile, siteFile]) check(file, plan, key);

  const keyDirs =
    resolve(folder) === resolve(dirname(hubFile.path)) ? [folder] : [folder, dirname(hubFile.path)];
  const keys = keyFile ? keyDirs.map((dir) => ({ path: join(dir, keyFile), text: key, secret: true })) : [];
  const files = [...(addTo ? [] : [hubFile]), siteFile, ...keys];
  await confirmOverwrite(files, options, questions);
  writeAll(files, addTo ? hubFile : undefined);

  const added = addTo ? `Added ${site.name} to ${addTo}. ` : '';
  process.stdout.write(
    `${added}Wrote ${files.map(({ path }) => path).join(', ')}.\n\n${instructions(plan, addTo)}`,
  );
}
