import { setTimeout as sleep } from 'node:timers/promises';
import { stripVTControlCharacters } from 'node:util';
import { messageOf } from '../errors.js';
import type { Billing, Counts, PeerStatus, Savings, Status, Traffic } from '../monitor/status.js';
import * as words from '../monitor/words.js';
import type { CliCommand } from './command.js';
import {
  type StatusAddress,
  addStatusAddress,
  fetchHealth,
  fetchStatus,
  statusUrl,
} from './status-client.js';
import { bold, table } from './terminal.js';

const WATCH_MS = 1000;
const MAX_LISTED_SERVICES = 10;
const MAX_PROBLEMS = 20;
const CONTROL_C = '\x03';

export function define(command: CliCommand): void {
  addStatusAddress(command)
    .summary('show what a running gateway is doing')
    .description(
      'Show what a running gateway is doing. A ratio is inner bytes over wire bytes, outer headers included.',
    )
    .option('--json', 'print JSON, for scripts')
    .option('-w, --watch', 'refresh every second, with live rates, until q is pressed')
    .option('--health', 'print nothing, and exit with 1 unless this end can carry packets')
    .examples({ live: 'ipcomp status --watch', 'from a script': 'ipcomp status --json | jq .tx.ratio' })
    .action(async (options: StatusAddress & { json?: boolean; watch?: boolean; health?: boolean }) => {
      const url = statusUrl(options);
      if (options.health) return fetchHealth(url);
      const status = await fetchStatus(url);
      if (options.watch) await watch(url, status, options.json === true);
      else console.log(options.json ? JSON.stringify(status, null, 2) : render(status));
    });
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

/** Cuts the text to the screen's height. The problems come first, so they stay visible. */
function fitToScreen(text: string): string {
  const { rows = 0, columns = 0 } = process.stdout;
  let room = rows > 2 && columns > 0 ? rows - 2 : Infinity;
  const height = (line: string): number => Math.ceil(stripVTControlCharacters(line).length / columns) || 1;
  const lines = text.split('\n');
  const shown = room === Infinity ? lines : lines.filter((line) => (room -= height(line)) >= 0);
  return `\x1b[H\x1b[J${shown.join('\n')}\n${shown.length < lines.length ? '(more below) ' : ''}Press q to leave.`;
}

async function watch(url: string, first: Status, json: boolean): Promise<never> {
  exitOnKey();
  const show = (text: string): void =>
    console.log(json ? text : process.stdout.isTTY ? fitToScreen(text) : `${text}\n`);
  let before: Status | undefined;
  let status: Status | Error = first;
  for (;;) {
    if (status instanceof Error) (json ? console.error : show)(messageOf(status));
    else show(json ? JSON.stringify(status) : render(status, before));
    before = status instanceof Error ? undefined : status;
    await sleep(WATCH_MS);
    status = await fetchStatus(url).catch((error: Error) => error);
  }
}

function field(name: string, value: string | false | null | undefined): string[] {
  return value ? [`  ${bold(name)}: ${value}`] : [];
}

function counts(each: Counts): string {
  return words
    .ranked(each)
    .map(([name, count]) => `${words.formatCount(count)} ${name}`)
    .join(', ');
}

function summary(traffic: Savings): string {
  const bytes = `${words.formatBytes(traffic.inner_bytes)} inner, ${words.formatBytes(traffic.wire_bytes)} wire`;
  if (traffic.ratio === null) return traffic.wire_bytes > 0 ? bytes : 'nothing';
  return `${bytes}, ratio ${words.formatRatio(traffic.ratio)}, ${words.formatSaving(traffic)}`;
}

function billingLines({ today, this_month: month }: Billing): string[] {
  return today && month ? [...field('today', summary(today)), ...field('this month', summary(month))] : [];
}

/** The first release's status has no `problems`. */
function problemBlocks({ problems = [], now }: Status): string[] {
  const blocks = problems
    .slice(0, MAX_PROBLEMS)
    .map(({ cause, remedy, since }) =>
      [
        `${bold('problem')}: ${cause}`,
        ...field('remedy', remedy),
        ...field('since', words.formatHeard(since, now)),
      ].join('\n'),
    );
  const more = problems.length - blocks.length;
  return more > 0 ? [...blocks, `and ${more} more problems, which --json lists`] : blocks;
}

function trafficLines(name: string, now: Traffic, before: Traffic | undefined, seconds: number): string[] {
  const lines = field(name, summary(now));
  if (before) {
    const inner = Math.max(now.inner_bytes - before.inner_bytes, 0);
    const wire = Math.max(now.wire_bytes - before.wire_bytes, 0);
    const rates = `${words.formatRate(inner / seconds)} inner, ${words.formatRate(wire / seconds)} wire`;
    lines.push(...field('  now', inner > 0 ? `${rates}, ratio ${words.formatRatio(inner / wire)}` : rates));
  }
  return [...lines, ...field('  packets', counts(now.packets)), ...field('  drops', counts(now.drops))];
}

function peerLines(peer: PeerStatus, now: string, before: PeerStatus | undefined, seconds: number): string[] {
  return [
    `${bold('peer')}: ${peer.name}`,
    ...field('endpoint', words.formatPath(peer)),
    ...field('allowed ips', peer.allowed_ips.join(', ')),
    ...field('sends', words.formatCodec(peer.send, peer.send.level)),
    ...field(
      'accepts',
      peer.receive.map((each) => words.formatCodec(each)).join(', ') || 'only plain packets',
    ),
    ...field('history', peer.history && words.formatHistory(peer.history)),
    ...field('queue', peer.queue && words.formatQueue(peer.queue)),
    ...field('last heard', words.formatHeard(peer.last_heard, now)),
    ...billingLines(peer),
    ...trafficLines('sent', peer.tx, before?.tx, seconds),
    ...trafficLines('received', peer.rx, before?.rx, seconds),
  ];
}

function render(status: Status, before?: Status): string {
  const seconds = before ? (Date.parse(status.now) - Date.parse(before.now)) / 1000 : 0;
  const earlier = new Map(before?.peers.map((peer) => [peer.name, peer]));
  const total = words.bothWays(status);
  const workers = `${status.workers} ${status.workers === 1 ? 'worker' : 'workers'}`;
  const uptime = words.formatDuration(Date.parse(status.now) - Date.parse(status.started_at));
  const head = [
    `${bold('interface')}: ${status.interface}`,
    ...field('running', `ipcomp ${status.version}, for ${uptime}`),
    ...field(
      'using',
      `MTU ${status.mtu}, ${status.deflate_library}, offloads ${status.offloads ? 'on' : 'off'}, ${workers}`,
    ),
    ...field(
      'overall',
      total.ratio === null
        ? 'no traffic yet'
        : `ratio ${words.formatRatio(total.ratio)}, ${words.formatSaving(total)}`,
    ),
    ...(status.peers.length > 1 ? billingLines(status) : []),
    ...field(
      'totals',
      status.totals_since === null
        ? 'since the start only; set state_dir to keep them by day and month'
        : status.totals_since && `kept since ${status.totals_since.slice(0, 10)}`,
    ),
    ...field('lost log lines', status.lost_log_lines > 0 && words.formatCount(status.lost_log_lines)),
    ...field('outbound drops of no peer', counts(status.unattributed_drops.tx)),
    ...field('inbound drops of no peer', counts(status.unattributed_drops.rx)),
  ];
  const services = status.services
    .slice(0, MAX_LISTED_SERVICES)
    .map((row) => [
      row.service,
      words.formatCount(row.packets),
      words.formatBytes(row.inner_bytes),
      words.formatBytes(row.wire_bytes),
      words.formatRatio(row.ratio),
    ]);
  return [
    ...problemBlocks(status),
    head.join('\n'),
    ...status.peers.map((peer) => peerLines(peer, status.now, earlier.get(peer.name), seconds).join('\n')),
    ...(services.length > 0 ? [table([['service', 'packets', 'inner', 'wire', 'ratio'], ...services])] : []),
  ].join('\n\n');
}
