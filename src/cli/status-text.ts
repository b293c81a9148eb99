/** A gateway's status, for people. `before` is an earlier one, from which the present rates are worked out. */
import type { Billing, LinkStatus, PeerStatus, Savings, Status, Traffic } from '../monitor/status.js';
import * as words from '../monitor/words.js';
import type { Counts } from '../stats/verdict.js';
import { bold, table, trafficTable } from './terminal.js';

const MAX_LISTED_SERVICES = 10;
const MAX_PROBLEMS = 8;
/** With more peers than this, each gets one line. */
const FEW_PEERS = 3;
const MAX_NAME_COLUMNS = 18;
const MAX_LINK_COLUMNS = 9;

/** Returns an indented line for each field that has a value. */
function fields(values: Record<string, string | false | null | undefined>): string[] {
  return Object.entries(values).flatMap(([name, value]) => (value ? `  ${bold(name)}: ${value}` : []));
}

function counts(...parts: Counts[]): string {
  return words
    .ranked(...parts)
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

function problemBlocks({ problems, now }: Status, most = MAX_PROBLEMS): string[] {
  const blocks = problems
    .slice(0, most)
    .map(({ cause, remedy, since }) =>
      [`${bold('problem')}: ${cause}`, ...fields({ remedy, since: words.formatHeard(since, now) })].join(
        '\n',
      ),
    );
  const more = problems.length - blocks.length;
  return more > 0
    ? [...blocks, `and ${more} more; "ipcomp status NAME" lists a peer's problems, and --json all`]
    : blocks;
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

function linkLines(link: LinkStatus, isInUse: boolean): string[] {
  const { round_trip_ms: trip, tx, rx } = link;
  const details = [
    ...fields({
      fault: link.fault,
      path: words.formatLinkPath(link) + (trip === null ? '' : `, round trip ${words.formatMs(trip)}`),
      settings: words.formatLinkSettings(link),
      only: words.formatOnly(link.only),
      quota: link.quota && words.formatQuota(link.quota),
      wire: `${words.formatBytes(tx.wire_bytes)} sent, ${words.formatBytes(rx.wire_bytes)} received`,
    }),
    ...billingLines(link),
  ];
  return [
    ...fields({ [`link ${link.name}`]: `${words.formatLinkState(link)}${isInUse ? ', in use' : ''}` }),
    ...details.map((line) => `  ${line}`),
  ];
}

function peerLines(peer: PeerStatus, now: string, before: PeerStatus | undefined, seconds: number): string[] {
  return [
    `${bold('peer')}: ${peer.name}`,
    ...fields({
      endpoint: words.formatPath(peer),
      version: peer.peer_version,
      'link in use': peer.links.length > 0 && words.formatLinkInUse(peer, now),
      encryption: words.formatEncryption(peer.encryption),
      'allowed ips': peer.allowed_ips.join(', '),
      only: words.formatOnly(peer.only),
      sends: words.formatSending(peer),
      accepts: peer.receive.map((each) => words.formatCodec(each)).join(', ') || 'only plain packets',
      history: peer.history && words.formatHistory(peer.history),
      queue: peer.queue && words.formatQueue(peer.queue),
      quota: peer.quota && words.formatQuota(peer.quota),
      'last heard': words.formatHeard(peer.last_heard, now),
    }),
    ...billingLines(peer),
    ...trafficLines('sent', peer.tx, before?.tx, seconds),
    ...trafficLines('received', peer.rx, before?.rx, seconds),
    ...peer.links.flatMap((link) => linkLines(link, link.name === peer.link)),
  ];
}

function secondsBetween(status: Status, before: Status | undefined): number {
  return before ? (Date.parse(status.now) - Date.parse(before.now)) / 1000 : 0;
}

function peerBlocks(status: Status, before: Status | undefined): string[] {
  const earlier = new Map(before?.peers.map((peer) => [peer.name, peer]));
  return status.peers.map((peer) =>
    peerLines(peer, status.now, earlier.get(peer.name), secondsBetween(status, before)).join('\n'),
  );
}

/** A line for each peer, with the troubled ones first. With `before` it has wire rates, and fits 80 columns. */
function peerTable(status: Status, before: Status | undefined): string {
  const stateOf = words.peerStates(status);
  const earlier = new Map(before?.peers.map((peer) => [peer.name, peer]));
  const rate = (peer: PeerStatus, way: 'tx' | 'rx'): string => {
    const bytes = peer[way].wire_bytes - (earlier.get(peer.name) ?? peer)[way].wire_bytes;
    return words.formatRate(Math.max(bytes, 0) / secondsBetween(status, before));
  };
  const fitted = (text: string, columns: number): string =>
    before && text.length > columns ? `${text.slice(0, columns - 1)}…` : text;
  const hasLinks = status.peers.some(({ links }) => links.length > 0);
  const hasVersions = !before && status.peers.some((peer) => peer.peer_version);
  const hasRatio = !(before && hasLinks);
  const rows = status.peers
    .toSorted((a, b) => stateOf(a).rank - stateOf(b).rank)
    .map((peer) => {
      const total = peer.this_month ?? words.bothWays(peer);
      const link = peer.links.find(({ name }) => name === peer.link)?.name ?? '-';
      return [
        fitted(peer.name, MAX_NAME_COLUMNS),
        stateOf(peer).label,
        ...(hasLinks ? [fitted(link, MAX_LINK_COLUMNS)] : []),
        ...(before ? [rate(peer, 'tx'), rate(peer, 'rx')] : [words.formatHeard(peer.last_heard, status.now)]),
        words.formatBytes(total.wire_bytes),
        ...(hasRatio ? [words.formatRatio(total.ratio)] : []),
        ...(hasVersions ? [peer.peer_version ?? '-'] : []),
      ];
    });
  const headings = [
    'peer',
    'state',
    ...(hasLinks ? ['link'] : []),
    ...(before ? ['sending', 'receiving'] : ['last heard']),
    status.this_month ? 'this month' : 'wire',
    ...(hasRatio ? ['ratio'] : []),
    ...(hasVersions ? ['version'] : []),
  ];
  return table([headings, ...rows], hasLinks ? 3 : 2);
}

/** For a status that has been narrowed to one peer. */
export function renderPeer(status: Status, before?: Status): string {
  return [...problemBlocks(status), ...peerBlocks(status, before)].join('\n\n');
}

/** For a small screen: the first problem, and a line for each peer. */
export function renderBriefly(status: Status, before?: Status): string {
  const [peer] = status.peers;
  const details =
    status.peers.length > 1
      ? []
      : fields({
          'link in use': peer.links.length > 0 && words.formatLinkInUse(peer, status.now),
          links: peer.links.map((link) => `${link.name} ${words.formatLinkState(link)}`).join('; '),
          encryption: words.formatEncryption(peer.encryption),
          sends: words.formatSending(peer),
          history: peer.history && words.formatHistory(peer.history),
          queue: peer.queue && words.formatQueue(peer.queue),
          quota: peer.quota && words.formatQuota(peer.quota),
          sent: summary(peer.tx),
          received: summary(peer.rx),
          drops: counts(peer.tx.drops, peer.rx.drops),
        });
  return [...problemBlocks(status, 1), [peerTable(status, before), ...details].join('\n')].join('\n\n');
}

/** `link` is the dashboard's, with its token. */
export function render(status: Status, before?: Status, link?: string): string {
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
          : `kept since ${status.totals_since.slice(0, 10)}`,
      dashboard: link,
      'lost log lines': status.lost_log_lines > 0 && words.formatCount(status.lost_log_lines),
      'outbound drops of no peer': counts(status.unattributed_drops.tx),
      'inbound drops of no peer': counts(status.unattributed_drops.rx),
    }),
  ];
  const services = status.services.slice(0, MAX_LISTED_SERVICES);
  return [
    ...problemBlocks(status),
    head.join('\n'),
    ...(status.peers.length > FEW_PEERS
      ? [`${peerTable(status, before)}\n"ipcomp status NAME" shows one peer in full.`]
      : peerBlocks(status, before)),
    ...(services.length > 0
      ? [
          [
            trafficTable('service', 'service', services),
            ...words.rowNotes(services.map(({ service }) => service)),
          ].join('\n'),
        ]
      : []),
  ].join('\n\n');
}
