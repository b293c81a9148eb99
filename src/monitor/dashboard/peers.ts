/// <reference lib="dom" />
/** The dashboard's table of peers, with its search and its order. */
import type { PeerStatus, Status } from '../status.js';
import * as words from '../words.js';
import { showLinks } from './links.js';
import { type Cell, byId, element, fillTable } from './page.js';

const MAX_PEERS = 25;
/** With more peers than this, the table has a search and an order, and no details. */
const FEW_PEERS = 5;

const search = byId('search') as HTMLInputElement;
const order = byId('order') as HTMLSelectElement;
let shown: Status | undefined;
for (const control of [search, order]) control.addEventListener('input', () => shown && showPeers(shown));

const wireBytes = (peer: PeerStatus): number => (peer.this_month ?? words.bothWays(peer)).wire_bytes;
const ORDERS: Record<string, (a: PeerStatus, b: PeerStatus) => number> = {
  name: (a, b) => a.name.localeCompare(b.name, 'en', { numeric: true }),
  bytes: (a, b) => wireBytes(b) - wireBytes(a),
  heard: (a, b) => (a.last_heard ?? '').localeCompare(b.last_heard ?? ''),
};

export function showPeers(status: Status): void {
  const { peers, now, this_month: month } = (shown = status);
  const stateOf = words.peerStates(status);
  const wanted = search.value.trim().toLowerCase();
  const found = peers
    .filter((peer) =>
      [peer.name, peer.endpoint, peer.link, ...peer.allowed_ips, stateOf(peer).label]
        .join(' ')
        .toLowerCase()
        .includes(wanted),
    )
    .sort(ORDERS[order.value] ?? ((a, b) => stateOf(a).rank - stateOf(b).rank || ORDERS.name(a, b)));

  const figures = (peer: PeerStatus): Cell[] => [
    [
      peer.name,
      words.formatPath(peer),
      peer.links.length > 0 ? `Link: ${words.formatLinkInUse(peer, now)}` : null,
    ],
    [
      element('span', stateOf(peer).label, `state rank-${stateOf(peer).rank}`),
      peer.last_heard && `heard ${words.formatHeard(peer.last_heard, now)}`,
    ],
    ...[peer.tx, peer.rx].map((way): Cell => [
      words.formatRatio(way.ratio),
      `${words.formatBytes(way.inner_bytes)} as ${words.formatBytes(way.wire_bytes)}`,
    ]),
    ...(peer.this_month && peer.today
      ? [
          [
            words.formatBytes(peer.this_month.wire_bytes),
            `${words.formatBytes(peer.today.wire_bytes)} today`,
          ] as Cell,
        ]
      : []),
  ];
  const details = (
    { receive, encryption, history, queue, only, quota }: PeerStatus,
    sending: string,
  ): Cell[] => [
    [
      '',
      `Sends ${sending}; accepts ${receive.map((each) => words.formatCodec(each)).join(', ')}`,
      encryption && `Encryption: ${words.formatEncryption(encryption)}`,
      history && `History: ${words.formatHistory(history)}`,
      queue && `Queue: ${words.formatQueue(queue)}`,
      only.length > 0 ? `Only: ${words.formatOnly(only)}` : null,
      quota && `Quota: ${words.formatQuota(quota)}`,
    ],
  ];
  const rows = found
    .slice(0, MAX_PEERS)
    .flatMap((peer) =>
      found.length > FEW_PEERS ? [figures(peer)] : [figures(peer), details(peer, words.formatSending(peer))],
    );
  if (found.length > MAX_PEERS)
    rows.push([`and ${found.length - MAX_PEERS} more; search for one to see its details`]);
  const headings = ['Peer', 'State', 'Ratio sent', 'Ratio received'];
  byId('peer-controls').hidden = peers.length <= FEW_PEERS;
  fillTable('peers', month ? [...headings, 'Wire this month'] : headings, rows, 'No peer matches');
  showLinks(status, found);
}
