import { setTimeout as sleep } from 'node:timers/promises';
import { stripVTControlCharacters } from 'node:util';
import { messageOf } from '../errors.js';
import type { Billing, PeerStatus, Savings, Status, Traffic } from '../monitor/status.js';
import * as words from '../monitor/words.js';
import type { Counts } from '../stats/verdict.js';
import type { CliCommand } from './command.js';
import {
  type StatusAddress,
  addStatusAddress,
  fetchHealth,
  fetchStatus,
  statusUrl,
} from './status-client.js';
import { bold, trafficTable } from './terminal.js';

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

/** Returns an indented line for each field that has a value. */
function fields(values: Record<string, string | false | null | undefined>): string[] {
  return Object.entries(values).flatMap(([name, value]) => (value ? `  ${bold(name)}: ${value}` : []));
}

function counts(each: Counts): string {
  return words
    .ranked(each)
    .map(([name, count]) => `${words.formatCount(count)} ${name}`)
    .join(', ');
}

function gain(traffic: Savings): string {
  return `ratio ${words.formatRatio(traffic.ratio)}, ${words.formatSaving(traffic)}`;
}

function summary(traffic: Savings): string {
  const bytes = `${words.formatBytes(traffic.inner_bytes)} inner, ${words.formatBytes(traffic.wire_bytes)} wire`;
  if (traffic.ratio === null) return traffic.wire_bytes > 0 ? bytes : 'nothing';
  return `${bytes}, ${gain(traffic)}`;
}

function billingLines({ today, this_month: month }: Billing): string[] {
  return today && month ? fields({ today: summary(today), 'this month': summary(month) }) : [];
}

/** The first release's status has no `problems`. */
function problemBlocks({ problems = [], now }: Status): string[] {
  const blocks = problems
    .slice(0, MAX_PROBLEMS)
    .map(({ cause, remedy, since }) =>
      [`${bold('problem')}: ${cause}`, ...fields({ remedy, since: words.formatHeard(since, now) })].join(
        '\n',
      ),
    );
  const more = problems.length - blocks.length;
  return more > 0 ? [...blocks, `and ${more} more problems, which --json lists`] : blocks;
}

function rates(now: Traffic, before: Traffic, seconds: number): string {
  const inner = Math.max(now.inner_bytes - before.inner_bytes, 0);
  const wire = Math.max(now.wire_bytes - before.wire_bytes, 0);
  const both = `${words.formatRate(inner / seconds)} inner, ${words.formatRate(wire / seconds)} wire`;
  return inner > 0 ? `${both}, ratio ${words.formatRatio(inner / wire)}` : both;
}

function trafficLines(name: string, now: Traffic, before: Traffic | undefined, seconds: number): string[] {
  return fields({
    [name]: summary(now),
    '  now': before && rates(now, before, seconds),
    '  packets': counts(now.packets),
    '  drops': counts(now.drops),
  });
}

function peerLines(peer: PeerStatus, now: string, before: PeerStatus | undefined, seconds: number): string[] {
  return [
    `${bold('peer')}: ${peer.name}`,
    ...fields({
      endpoint: words.formatPath(peer),
      encryption: words.formatEncryption(peer.encryption),
      'allowed ips': peer.allowed_ips.join(', '),
      sends: words.formatCodec(peer.send, peer.send.level),
      accepts: peer.receive.map((each) => words.formatCodec(each)).join(', ') || 'only plain packets',
      history: peer.history && words.formatHistory(peer.history),
      queue: peer.queue && words.formatQueue(peer.queue),
      quota: peer.quota && words.formatQuota(peer.quota),
      'last heard': words.formatHeard(peer.last_heard, now),
    }),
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
    ...fields({
      running: `ipcomp ${status.version}, for ${uptime}`,
      using: `MTU ${status.mtu}, ${status.deflate_library}, offloads ${status.offloads ? 'on' : 'off'}, ${workers}`,
      overall: total.ratio === null ? 'no traffic yet' : gain(total),
    }),
    ...(status.peers.length > 1 ? billingLines(status) : []),
    ...fields({
      totals:
        status.totals_since === null
          ? 'since the start only; set state_dir to keep them by day and month'
          : status.totals_since && `kept since ${status.totals_since.slice(0, 10)}`,
      'lost log lines': status.lost_log_lines > 0 && words.formatCount(status.lost_log_lines),
      'outbound drops of no peer': counts(status.unattributed_drops.tx),
      'inbound drops of no peer': counts(status.unattributed_drops.rx),
    }),
  ];
  const services = status.services.slice(0, MAX_LISTED_SERVICES);
  return [
    ...problemBlocks(status),
    head.join('\n'),
    ...status.peers.map((peer) => peerLines(peer, status.now, earlier.get(peer.name), seconds).join('\n')),
    ...(services.length > 0 ? [trafficTable('service', 'service', services)] : []),
  ].join('\n\n');
}
