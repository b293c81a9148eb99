import { setTimeout as sleep } from 'node:timers/promises';
import { stripVTControlCharacters } from 'node:util';
import { messageOf } from '../errors.js';
import { blockedPrefixes, findGateways } from '../host/kill-switch.js';
import type { Status } from '../monitor/status.js';
import { optionalAddon } from '../native/addon.js';
import { formatPrefix } from '../wire/address.js';
import type { CliCommand } from './command.js';
import { peerNamed } from './options.js';
import {
  type StatusAddress,
  addStatusAddress,
  askForUsage,
  fetchHealth,
  readStatus,
  statusUrl,
} from './status-client.js';
import { render, renderBriefly, renderPeer } from './status-text.js';
import { wrap } from './terminal.js';

const WATCH_MS = 1000;
const MAX_PREFIXES_SHOWN = 8;
const CONTROL_C = '\x03';

type Options = StatusAddress & { json?: boolean; watch?: boolean; health?: boolean };
type Renderer = (status: Status, before?: Status) => string;

export function define(command: CliCommand): void {
  addStatusAddress(command)
    .summary('show what a running gateway is doing')
    .description(
      'Show what a running gateway is doing. A ratio is inner bytes over wire bytes, outer headers included.',
    )
    .argument('[peer]', 'show only this peer')
    .option('--json', 'print JSON, for scripts')
    .option('-w, --watch', 'refresh every second, with live rates, until q is pressed')
    .option('--health', 'print nothing, and exit with 1 unless this end can carry packets')
    .examples({
      live: 'ipcomp status --watch',
      'one peer of a hub': 'ipcomp status vessel',
      'from a script': 'ipcomp status --json | jq .tx.ratio',
    })
    .action(async (name: string | undefined, options: Options) => {
      const url = statusUrl(options);
      if (options.health) return fetchHealth(url);
      let link: string | undefined;
      const fetch = async (): Promise<Status> => {
        const answer = await askForUsage(url);
        link = answer.link;
        return narrowed(readStatus(url, answer), name);
      };
      const renderer: Renderer = name === undefined ? (now, before) => render(now, before, link) : renderPeer;
      const status = await fetch().catch(async (error: Error) => {
        throw new Error([error.message, ...(await killSwitchNotes())].join('\n'), { cause: error });
      });
      if (options.watch) await watch(fetch, status, options.json ? undefined : renderer);
      else console.log(options.json ? JSON.stringify(status, null, 2) : renderer(status));
    });
}

/** What each gateway that has stopped on this host still blocks. */
async function killSwitchNotes(): Promise<string[]> {
  const gateways = optionalAddon ? findGateways() : [];
  const notes: string[] = [];
  for (const { name } of gateways.filter(({ running }) => !running)) {
    const prefixes = (await blockedPrefixes(name)).map(formatPrefix);
    const more = prefixes.length - MAX_PREFIXES_SHOWN;
    const listed = prefixes.slice(0, MAX_PREFIXES_SHOWN).join(', ') + (more > 0 ? ` and ${more} more` : '');
    const down = `sudo ipcomp down${gateways.length > 1 ? ` --interface ${name}` : ''}`;
    if (prefixes.length > 0)
      notes.push(
        `The kill switch of ${name} blocks ${listed}. Start its gateway, or lift it with "${down}".`,
      );
  }
  return notes;
}

/** Keeps only this peer, with its problems and the host's. */
function narrowed(status: Status, name: string | undefined): Status {
  if (name === undefined) return status;
  const problems = status.problems.filter(({ peer }) => (peer ?? name) === name);
  return { ...status, problems, peers: [peerNamed(status.peers, name)] };
}

/** Exits on "q". Keys are read only if the output is a terminal: in a pipeline they are another program's. */
function exitOnKey(): void {
  const { stdin, stdout } = process;
  if (!stdin.isTTY || !stdout.isTTY) return;
  stdin.setRawMode(true).on('data', (keys) => {
    if (keys.includes(CONTROL_C)) process.kill(process.pid, 'SIGINT');
    else if (/q/i.test(String(keys))) process.exit();
  });
}

/** Takes the first text that fits the screen, or else cuts the last. The problems come first, so they stay visible. */
function fitToScreen(texts: string[]): string {
  const { rows = 0, columns = 0 } = process.stdout;
  const height = (line: string): number => Math.ceil(stripVTControlCharacters(line).length / columns) || 1;
  const cuts = texts.map((text) => {
    let room = rows - 2;
    const lines = text.split('\n').flatMap((line) => wrap(line, columns || Infinity));
    const shown = room > 0 && columns > 0 ? lines.filter((line) => (room -= height(line)) >= 0) : lines;
    return { shown, hidden: lines.length - shown.length };
  });
  const { shown, hidden } = cuts.find((cut) => cut.hidden === 0) ?? cuts[cuts.length - 1];
  return `\x1b[H\x1b[J${shown.join('\n')}\n${hidden > 0 ? `(${hidden} more lines) ` : ''}Press q to leave.`;
}

/** With no renderer, it prints a line of JSON each time. */
async function watch(
  fetch: () => Promise<Status>,
  first: Status,
  renderer: Renderer | undefined,
): Promise<never> {
  exitOnKey();
  const show = (...texts: string[]): void =>
    console.log(process.stdout.isTTY ? fitToScreen(texts) : `${texts[0]}\n`);
  let before: Status | undefined;
  let status: Status | Error = first;
  for (;;) {
    if (status instanceof Error) (renderer ? show : console.error)(messageOf(status));
    else if (renderer) show(renderer(status, before), renderBriefly(status, before));
    else console.log(JSON.stringify(status));
    before = status instanceof Error ? undefined : status;
    await sleep(WATCH_MS);
    status = await fetch().catch((error: Error) => error);
  }
}
