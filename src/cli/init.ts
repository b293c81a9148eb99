import { dirname, join, resolve } from 'node:path';
import { Option } from 'commander';
import type { PeerConfig } from '../config/config.js';
import { loadConfig } from '../config/load.js';
import { holdOrAuto, rateOrAuto } from '../config/quantities.js';
import { boolean, network, oneOf, peerEndpoint, refuse } from '../config/values.js';
import { readYamlText, yamlSource } from '../config/yaml-source.js';
import { messageOf } from '../errors.js';
import type { CliCommand } from './command.js';
import { generateKey } from './genkey.js';
import { type Options, gather, historyMode, name, nameServers, networks, yesOrNo } from './init/answers.js';
import { type NewFile, isTaken, writeAll } from './init/files.js';
import { DEFAULT_SUBNET, type Plan, planOf } from './init/plan.js';
import { Questions } from './init/questions.js';
import { recallHub } from './init/recall.js';
import { instructions } from './init/steps.js';
import { fileText, hubText, withSite } from './init/text.js';
import { convert } from './init/wg/convert.js';
import { readWgText } from './init/wg/sections.js';
import { summary } from './init/wg/summary.js';
import { parsedBy, readConfig } from './options.js';

export function define(command: CliCommand): void {
  command
    .summary("write both ends' files for a tunnel")
    .description(
      'Write the configuration of a hub and of a site, with a fresh key if the tunnel is encrypted or the site has no fixed address, and say what to run on each. Unless told otherwise, the tunnel is encrypted, with history, hold auto and rate auto. On a terminal it asks for what the flags leave out; without one it takes the same proposals. It needs no privileges.',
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
    .option(
      '--dns <addresses>',
      "the site's name servers while the tunnel is set up; a full tunnel needs one",
      parsedBy(nameServers),
    )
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
      'udp, or ip, which cannot encrypt (default: udp; ip for a plain tunnel between fixed addresses)',
      parsedBy(oneOf(['ip', 'udp'])),
    )
    .option(
      '--encrypt [boolean]',
      'false for a tunnel in the clear (default: true, except with --carrier ip)',
      parsedBy(boolean),
    )
    .option('--history <mode>', 'off, headers or full (default: full)', parsedBy(historyMode))
    .option(
      '--hold <time>',
      'how long a short packet may wait for others: auto, or 0 to 1s (default: auto, with history)',
      parsedBy(holdOrAuto),
    )
    .option(
      '--rate <rate>',
      'auto, none, or the most to send each way, such as 1900kbit (default: auto, which needs history)',
      parsedBy(rateOrAuto),
    )
    .option('--uplink <rate>', 'the most to send from the site', parsedBy(rateOrAuto))
    .option('--downlink <rate>', 'the most to send to the site', parsedBy(rateOrAuto))
    .optionsGroup('The files:')
    .option('--from-wg <file>', "take the sites and addresses from a hub's or a client's wg-quick file")
    .option('--add-to <file>', "add the site to this hub's file, which keeps its comments")
    .option('--out <folder>', 'where to write (default: here, or beside the file of --add-to)')
    .option('--force', 'overwrite files without asking')
    .examples({
      'answer a few questions': 'ipcomp init',
      'encrypted, with the site behind NAT':
        'ipcomp init --hub-endpoint hub.example.net --hub-networks 10.1.0.0/16 --site vessel --site-networks 10.2.0.0/24',
      "all of the site's traffic through the hub":
        'ipcomp init --hub-endpoint hub.example.net --hub-networks 0.0.0.0/0 --dns 10.1.0.53',
      'plain RFC 3173, between fixed addresses':
        'ipcomp init --encrypt false --history off --hub-endpoint 192.0.2.1 --site-endpoint 192.0.2.2',
      'another site for a hub': 'ipcomp init --add-to hub.yaml --site truck --site-networks 10.3.0.0/24',
      'a WireGuard hub and its clients': 'ipcomp init --from-wg wg0.conf --hub-endpoint hub.example.net',
    })
    .action(async (options: Options) => {
      const questions = new Questions();
      try {
        await init(options, questions);
      } finally {
        questions.close();
      }
    });
}

/** Validates a file as the gateway will load it, but with the keys inline, since those are not on disk yet. */
function check({ path, text }: NewFile, keys: ReadonlyMap<string, string>): void {
  const inline = (line: string, file: string): string => {
    const key = keys.get(file);
    return key ? `key: ${key.trim()} #` : line;
  };
  try {
    loadConfig(yamlSource(path, text.replace(/key_file: (\S+) #/g, inline)));
  } catch (error) {
    refuse(`nothing was written, since the result would not be valid:\n${messageOf(error)}`);
  }
}

async function confirmOverwrite(
  files: readonly NewFile[],
  options: Options,
  questions: Questions,
): Promise<void> {
  const paths = files
    .filter(isTaken)
    .map(({ path }) => path)
    .join(', ');
  if (paths === '' || options.force) return;
  if (await questions.ask(`Overwrite ${paths}?`, yesOrNo, 'no')) return;
  const adding = (options.addTo ?? options.fromWg) ? '' : "add the site to a hub's file with --add-to, ";
  refuse(
    `${paths}: already there, so nothing was written; ${adding}write elsewhere with --out, or overwrite with --force`,
  );
}

/** The text of each site's key file, by that file's name. A site that the hub lists already keeps its key. */
function keysOf(plans: readonly Plan[], listed: PeerConfig | undefined): Map<string, string> {
  const kept = listed?.key && `${Buffer.from(listed.key).toString('base64')}\n`;
  return new Map(plans.flatMap(({ keyFile }) => (keyFile ? [[keyFile, kept ?? generateKey()]] : [])));
}

async function init(options: Options, questions: Questions): Promise<void> {
  const { addTo, fromWg } = options;
  const existing = addTo === undefined ? undefined : readConfig(addTo);
  const known = addTo && existing ? recallHub(addTo, existing) : undefined;
  const conversion =
    fromWg === undefined
      ? undefined
      : await convert(readWgText(fromWg), { options, questions, existing, known });
  const plans = conversion?.plans ?? [planOf(await gather(options, known, questions), existing)];
  const [[plan], listed] = [plans, conversion?.listed];
  const folder = options.out ?? dirname(addTo ?? '.');

  const hubFile = addTo
    ? { path: addTo, text: listed ? readYamlText(addTo) : withSite(readYamlText(addTo), plan) }
    : { path: join(folder, `${plan.hub.name}.yaml`), text: hubText(plans) };
  const siteFiles = plans.map((each) => ({
    path: join(folder, `${each.site.name}.yaml`),
    text: fileText(each, each.site, each.hub),
  }));
  if (resolve(siteFiles[0].path) === resolve(hubFile.path))
    refuse(`--site: ${siteFiles[0].path} is the hub's own file; give the site another name`);
  const keys = keysOf(plans, listed);
  for (const file of [hubFile, ...siteFiles]) check(file, keys);

  const keyDirs =
    listed || resolve(folder) === resolve(dirname(hubFile.path)) ? [folder] : [folder, dirname(hubFile.path)];
  const keyFiles = [...keys]
    .flatMap(([file, text]) => keyDirs.map((dir) => ({ path: join(dir, file), text, secret: true })))
    .filter(({ path }) => resolve(path) !== listed?.keyFiles[0]);
  const files = [...(addTo ? [] : [hubFile]), ...siteFiles, ...keyFiles];
  await confirmOverwrite(files, options, questions);
  const changed = addTo && !listed ? hubFile : undefined;
  writeAll(files, changed);

  const added = changed ? `Added ${plan.site.name} to ${addTo}. ` : '';
  const steps = conversion ? summary(conversion, addTo) : instructions(plan, folder, addTo);
  process.stdout.write(`${added}Wrote ${files.map(({ path }) => path).join(', ')}.\n\n${steps}`);
}
