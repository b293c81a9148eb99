/**
 * A lane's part in roaming: it finds keyed peers by place, sends notices, and passes what the door admits to
 * the gateway, which runs the exchange.
 */
import { copy } from '../bytes.js';
import type { Batch } from '../io/batch.js';
import { RateLimiter } from '../session/roaming/rate-limiter.js';
import { NOTICE, type Type } from '../session/roaming/messages.js';
import type { Peer, PeerTable } from './peer-table.js';
import { Verdict } from '../stats/verdict.js';
import { Courier } from './courier.js';
import type { LaneContext } from './worker-context.js';

function blankPlace(size: number): { remote: Uint8Array; port: number; local: Uint8Array } {
  return { remote: new Uint8Array(size), port: 0, local: new Uint8Array(size) };
}

export class Doorway {
  private readonly door: RateLimiter;
  private readonly courier: Courier;
  private readonly ipv4 = blankPlace(4);
  private readonly ipv6 = blankPlace(16);
  /** Where the datagram in hand came from. */
  private from = this.ipv4;

  constructor(
    private readonly lane: LaneContext,
    readonly peers: PeerTable,
  ) {
    this.door = new RateLimiter(peers.identifiers);
    this.courier = new Courier(lane);
  }

  /** Takes a datagram in hand, for the other methods. Returns the keyed peer that is at its place. */
  locate(batch: Batch, slot: number, addressBytes: number): Peer | undefined {
    const from = (this.from = addressBytes === 4 ? this.ipv4 : this.ipv6);
    copy(batch.bytes, batch.remoteAt(slot), batch.remoteAt(slot) + addressBytes, from.remote, 0);
    copy(batch.bytes, batch.localAt(slot), batch.localAt(slot) + addressBytes, from.local, 0);
    from.port = batch.port(slot);
    return this.peers.keyedAt(from);
  }

  /** Returns the reason, if it is to be counted as a stranger's. */
  takeMessage(
    type: Type,
    bytes: Uint8Array,
    start: number,
    end: number,
    holder: Peer | undefined,
  ): Verdict | undefined {
    const { lane, from } = this;
    const errand = this.door.sort(type, bytes, start, from, holder?.identifier, lane.now);
    if (errand === 'notify') this.courier.send(NOTICE, from);
    if (errand === 'pass') {
      const place = { remote: from.remote.slice(), port: from.port, local: from.local.slice() };
      lane.events.knocked?.(bytes.slice(start, end), place);
    }
    if (holder) lane.counters.countOverhead(holder.tallies.rx, holder.overheadBytes + end - start);
    return holder || errand === 'pass' ? undefined : Verdict.unknown_source;
  }

  /** The datagram was from no peer, or was of no use to the one that it was `takenFor`. It may be a site's that has moved. */
  notify(length: number, takenFor: Peer | undefined): void {
    const { door, from } = this;
    const { now } = this.lane;
    if (length < NOTICE.length) return;
    const elsewhere = takenFor?.path?.port !== from.port;
    const roams = takenFor?.identifier !== undefined && takenFor.policy.endpoint === undefined;
    if (elsewhere ? door.answersStranger(from, now) : roams && door.doubtsPeer(from, now))
      this.courier.send(NOTICE, from);
  }
}
