/** Reads how each named link's counts grow, for the stored totals. */
import type { Link } from '../datapath/link/link.js';
import type { Peer } from '../datapath/peer/peer.js';
import type { LinkRow } from '../monitor/link-totals.js';
import { DAY_MS } from '../monitor/period.js';
import { type Bytes, NO_BYTES, combine } from '../stats/peer-counters.js';

interface Reading {
  readonly peer: Peer;
  readonly bytes: Bytes;
  readonly resetDay: number;
}

export function bytesOf({ bytes }: Link): Bytes {
  return [bytes[0], bytes[1], bytes[2], bytes[3]];
}

export class LinkGrowth {
  /** By object, since a link may gain its name late, and a new link may take an old one's. */
  private readings = new Map<Link, Reading>();

  /** Returns what each link has carried since the last call, with those that have been removed meanwhile. */
  take(peers: readonly Peer[]): LinkRow[] {
    const before = this.readings;
    const rows: LinkRow[] = [];
    const read = (link: Link, peer: Peer): Reading => {
      const last = before.get(link);
      const [bytes, resetDay] = [bytesOf(link), resetDayOf(peer, link, last?.resetDay)];
      const growth = combine(bytes, last?.bytes ?? NO_BYTES, (now, then) => now - then);
      if (link.config.name && (growth.some(Boolean) || resetDay !== (last?.resetDay ?? resetDay)))
        rows.push({ peer: peer.config.name, link: link.config.name, resetDay, bytes: growth });
      return { peer, bytes, resetDay };
    };
    const present = new Map(peers.flatMap((peer) => peer.links.all.map((link) => [link, peer] as const)));
    for (const [link, { peer }] of before) if (!present.has(link)) read(link, peer);
    this.readings = new Map([...present].map(([link, peer]) => [link, read(link, peer)]));
    return rows;
  }
}

/** That of the link's quota in our file, or else in the peer's file, or else of the peer's own quota. */
function resetDayOf(peer: Peer, { config, allowance }: Link, known = 1): number {
  const resetsOn = allowance.peersQuota?.resetsOn;
  if (config.quota || resetsOn === undefined) return (config.quota ?? peer.config.quota)?.resetDay ?? 1;
  // The peer tells only the date, and a short month's last day also stands for the days that it lacks.
  const day = Number(resetsOn.slice(-2));
  const isLast = new Date(Date.parse(resetsOn) + DAY_MS).getUTCDate() === 1;
  return day >= 1 && day <= 31 ? Math.max(day, isLast ? known : 1) : 1;
}
