/// <reference lib="dom" />
/** The dashboard's table of links. */
import type { LinkStatus, PeerStatus, Status } from '../status.js';
import * as words from '../words.js';
import { type Cell, billCells, byId, element, fillTable } from './page.js';

const MAX_PEERS = 5;

function rowsOf(peer: PeerStatus, link: LinkStatus, { now, peers }: Status, isStale: boolean): Cell[][] {
  const { name, state, lossy, only, quota } = link;
  const rank = state === 'down' ? 0 : state === 'suspect' || lossy || link.on_trial ? 1 : 4;
  const isInUse = name === peer.link;
  const title = element(isInUse ? 'strong' : 'span', peers.length > 1 ? `${name} (${peer.name})` : name);
  return [
    [
      [title, isInUse ? `In use ${words.formatChoice(peer, now)}` : null],
      [
        isStale
          ? element('span', 'unknown', 'state')
          : element('span', words.formatLinkState(link), `state rank-${rank}`),
      ],
      link.round_trip_ms === null ? '-' : words.formatMs(link.round_trip_ms),
      words.formatBytes(link.tx.wire_bytes),
      words.formatBytes(link.rx.wire_bytes),
      ...billCells(link),
    ],
    [
      [
        '',
        link.fault,
        `${words.formatLinkPath(link)}; ${words.formatLinkSettings(link)}`,
        only.length > 0 ? `Only: ${words.formatOnly(only)}` : null,
        quota && `Quota: ${words.formatQuota(quota)}`,
      ],
    ],
  ];
}

/** `found` are the peers that the search has left, in their order. */
export function showLinks(status: Status, found: readonly PeerStatus[], isStale: boolean): void {
  const peers = found.filter(({ links }) => links.length > 0);
  byId('links-section').hidden = peers.length === 0;
  const rows = peers
    .slice(0, MAX_PEERS)
    .flatMap((peer) => peer.links.flatMap((link) => rowsOf(peer, link, status, isStale)));
  if (peers.length > MAX_PEERS)
    rows.push([`and those of ${peers.length - MAX_PEERS} more; search for a peer to see its links`]);
  const headings = ['Link', 'State', 'Round trip', 'Wire sent', 'Wire received'];
  fillTable('links', status.this_month ? [...headings, 'Wire this month'] : headings, rows, '');
}
