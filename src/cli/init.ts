import { dirname, join, parse, resolve } from 'node:path';
import { Option } from 'commander';
import { HISTORY_MODES } from '../channel/policy.js';
import type { EndpointConfig, PeerConfig } from '../config/config.js';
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
import { type HubFacts, recallHub } from './init/recall.js';
import { instructions } from './init/steps.js';
import { fileText, withSite } from './init/text.js';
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

const historyMode = oneOf(HISTORY_MODES);

function yesOrNo(text: string): boolean {
  return boolean(text.replace(/^y$/i, 'yes').replace(/^n$/i, 'no'));
}

export function define(command: CliCommand): void {
  command
    .summary("write both ends' files for a tunnel")
    .description(
      'Write the configuration of a hub and of a site, with a fresh key if the tunnel is encrypted or the site has no fixed address, and say what to run on each. On a terminal it asks for what is missing, and proposes encryption, history and rate auto. It needs no privileges.',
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
    .option('--history <mode>', 'off, headers or full', parsedBy(historyMode))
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
        'ipcomp init --encrypt --history full --rate auto --hub-endpoint hub.example.net --hub-networks 10.1.0.0/16 --site vessel --site-networks 10.2.0.0/24',
      'another for the same hub':
        'ipcomp init --add-to hub.yaml --encrypt --history full --rate auto --site truck --site-networks 10.3.0.0/24',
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

async function askAboutTheEnds(
  options: Options,
  known: HubFacts | undefined,
  questions: Questions,
): Promise<Options> {
  let { hubEndpoint, siteEndpoint, hubNetworks, siteNetworks, site } = options;
  // Whoever gives the hub's endpoint as a flag, and not the site's, means that the site roams.
  if (hubEndpoint === undefined) {
    hubEndpoint =
      known?.endpoint ?? (await questions.ask("The hub's public address or host name", peerEndpoint));
    siteEndpoint ??= await questions.ask(
      "The site's public address, if it has a fixed one",
      endpointOrNone,
      'none',
    );
  }
  site ??= await questions.ask('A name for the site', name, 'site');
  hubNetworks ??= await questions.ask(
    'The networks behind the hub, such as 10.1.0.0/16',
    networks,
    known?.networks.map(formatPrefix).join(', ') || 'none',
  );
  siteNetworks ??= await questions.ask('The networks behind the site', networks, 'none');
  return { ...options, hubEndpoint, siteEndpoint, hubNetworks, siteNetworks, site };
}

async function askAboutTheTunnel(options: Options, questions: Questions): Promise<Options> {
  let { encrypt, history, rate } = options;
  if (options.carrier !== 'ip') encrypt ??= await questions.ask('Encrypt the tunnel?', yesOrNo, 'yes');
  history ??= await questions.ask(
    'History, which saves most of the bytes: full, headers or off',
    historyMode,
    'full',
  );
  if ((options.uplink ?? options.downlink) === undefined) {
    const usable = (text: string): PeerConfig['rate'] =>
      history === 'off' && rateOrAuto(text) === 'auto'
        ? refuse('auto needs history; give a speed, or none')
        : rateOrAuto(text);
    const choices = `${history === 'off' ? '' : 'auto, '}a speed such as 1900kbit, or none`;
    rate ??= await questions.ask(
      `Rate, for a low ping: ${choices}`,
      usable,
      history === 'off' ? 'none' : 'auto',
    );
  }
  return { ...options, encrypt, history, rate };
}

/** `known` is what the hub's file of `--add-to` tells. */
async function gather(
  given: Options,
  known: HubFacts | undefined,
  questions: Questions | undefined,
): Promise<Answers> {
  const options = questions
    ? await askAboutTheTunnel(await askAboutTheEnds(given, known, questions), questions)
    : given;
  const hubEndpoint =
    options.hubEndpoint ??
    known?.endpoint ??
    refuse('--hub-endpoint is missing; give the address or host name at which the site can reach the hub');
  const hubNetworks = options.hubNetworks ?? (options.hubEndpoint ? undefined : known?.networks);
  const ofFile = parse(options.addTo ?? '').name;
  const hub = options.hub ?? (NAME.test(ofFile) ? ofFile : 'hub');
  return { ...options, hub, site: options.site ?? 'site', hubEndpoint, hubNetworks };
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
  if (await questions?.ask(`Overwrite ${paths}?`, yesOrNo, 'no')) return;
  const adding = options.addTo ? '' : "add the site to a hub's file with --add-to, ";
  refuse(
    `${paths}: already there, so nothing was written; ${adding}write elsewhere with --out, or overwrite with --force`,
  );
}

async function init(options: Options, questions: Questions | undefined): Promise<void> {
  const { addTo } = options;
  const existing = addTo === undefined ? undefined : readConfig(addTo);
  const plan = planOf(
    await gather(options, addTo && existing ? recallHub(addTo, existing) : undefined, questions),
    existing,
  );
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
    `${added}Wrote ${files.map(({ path }) => path).join(', ')}.\n\n${instructions(plan, folder, addTo)}`,
  );
}
