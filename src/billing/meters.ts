/** Reads how each peer's and each link's counters grow. */
import type { Link } from '../datapath/link/link.js';
import type { Peer } from '../datapath/peer/peer.js';
import { OTHER_ROW } from '../monitor/words.js';
import type { PeerCounters } from '../stats/peer-counters.js';
import { keyOf } from './month.js';
import { addDays, dateOf } from './period.js';
import { Column, type Row, rowOf, wireIn } from './row.js';

/** A site names its links, and may keep renaming them. Those after this many share one account, until a restart. */
export const MAX_LINK_NAMES = 16;
/** WireGuard's keepalives and handshakes on an idle link: 13 MB in 30 days. */
const WIREGUARD_UPKEEP_BYTES_PER_MS = 0.005;

export interface Growth {
  readonly key: string;
  readonly row: Row;
  /** The day of the month on which its billing period starts. */
  readonly resetDay: number;
}

export class Meters {
  /** By the object that counts, since a link may gain its name late, and a new peer may take an old one's. */
  private readonly readings = new WeakMap<object, Row>();
  private readonly peers = new WeakMap<
    Peer,
    { links: readonly Link[]; names: Set<string>; upkeepAt: number }
  >();
  private readonly resetDays = new WeakMap<Link, number>();

  /** Returns what has crossed since the last call. `counters` are the peer's, over all workers. */
  read(peer: Peer, { tx, rx }: PeerCounters, now: number): Growth[] {
    const { config, links, quota } = peer;
    const state = this.peers.get(peer) ?? { links: links.all, names: new Set(), upkeepAt: now };
    // Most of a hub's peers are idle.
    const last = this.readings.get(peer.counters);
    if (last && wireIn(last) === tx.wireBytes + rx.wireBytes && state.links === links.all) return [];
    const row = this.growthOf(peer.counters, [
      ...[tx.innerBytes, tx.wireBytes, rx.innerBytes, rx.wireBytes],
      ...[tx.ownBytes + rx.ownBytes, 0, 0, tx.wireGuardBytes + rx.wireGuardBytes],
    ]);
    [row[Column.overhead]] = this.growthOf(quota, [quota.allowance.gate.overheadBytes]);
    const upkeepBytes = Math.min(
      row[Column.own],
      Math.floor(WIREGUARD_UPKEEP_BYTES_PER_MS * (now - state.upkeepAt)),
    );
    if (upkeepBytes > 0) state.upkeepAt = now;
    row[Column.encrypted] = config.encrypt ? wireIn(row) : 0;
    row[Column.wireGuard] = config.encrypt ? row[Column.wireGuard] + upkeepBytes : 0;

    const growths = [{ key: config.name, row, resetDay: config.quota?.resetDay ?? 1 }];
    // A link that has just been removed is read once more.
    for (const link of state.links === links.all ? links.all : new Set([...state.links, ...links.all])) {
      const { name, quota: own } = link.config;
      if (name === '') continue;
      if (state.names.size < MAX_LINK_NAMES) state.names.add(name);
      growths.push({
        key: keyOf(config.name, own || state.names.has(name) ? name : OTHER_ROW),
        row: this.growthOf(link, [...link.bytes, 0, link.allowance.gate.overheadBytes]),
        resetDay: this.resetDayOf(peer, link),
      });
    }
    this.peers.set(peer, Object.assign(state, { links: links.all }));
    return growths.filter((each) => each.row.some(Boolean));
  }

  private growthOf(counter: object, values: readonly number[]): Row {
    const [reading, last] = [rowOf(values), this.readings.get(counter)];
    this.readings.set(counter, reading);
    return reading.map((value, i) => Math.max(value - (last?.[i] ?? 0), 0));
  }

  /** That of the link's quota in our file, or else in the peer's file, or else of the peer's own quota. */
  private resetDayOf(peer: Peer, link: Link): number {
    const { config, allowance } = link;
    const resetsOn = allowance.peersQuota?.resetsOn;
    if (config.quota || resetsOn === undefined) return (config.quota ?? peer.config.quota)?.resetDay ?? 1;
    // The peer tells only the date, and a short month's last day also stands for the days that it lacks.
    const isLast = dateOf(addDays(resetsOn, 1)) === 1;
    const day = Math.max(dateOf(resetsOn), isLast ? (this.resetDays.get(link) ?? 1) : 1);
    this.resetDays.set(link, day);
    return day;
  }
}
