/**
 * Reads a group of sockets as one, in order of arrival.
 *
 * A flow's compressed packets arrive on one raw socket and its plain ones on another; read in turn, they
 * would be reordered, which TCP takes for loss. So the sockets' batches are merged by the kernel's
 * timestamps. A packet is safe to pass on once every other socket either holds a later one, or was seen
 * empty after that packet was read. The rest wait in their batch for the next call.
 *
 * A packet that the kernel has merged is handed over as the packets that crossed the link.
 *
 * All the state is in the space that it is given, so threads that share the space share the receiver.
 */
import { requireAddon } from '../native/addon.js';
import { MAX_PACKET_BYTES } from '../wire/ip.js';
import { IPCOMP } from '../wire/protocol.js';
import { MAX_HEADER_BYTES, MAX_PIECES, Resplitter } from '../wire/resplit.js';
import { TABLE_WORDS } from '../wire/segment-sizes.js';
import { Batch, type Space } from './batch.js';
import { RAW_PROTOCOLS, type SocketGroup } from './sockets.js';
import { Tap } from './tap.js';
import type { DatagramSink } from './worker-io.js';

const BATCH_PACKETS = 32;
/** Each may hold dozens of datagrams, and the other direction must not wait long for its turn. */
const MERGED_PACKETS = 8;
/** The addon's headroom, then any packet. Pages that no packet reaches take no memory. */
const SLOT_ROOM_BYTES = 1024 + MAX_PACKET_BYTES + 65;
const MAX_READ = RAW_PROTOCOLS.length * BATCH_PACKETS;

/** The most that one `receive` hands over. */
export const MAX_RECEIVED_PACKETS = MAX_READ * MAX_PIECES;
export const MAX_RECEIVED_BYTES = MAX_READ * SLOT_ROOM_BYTES + MAX_RECEIVED_PACKETS * MAX_HEADER_BYTES;

export class Receiver {
  private readonly addon = requireAddon();
  private readonly batches: Batch[];
  /** For each socket: the packets in its batch, and how many were handed over. */
  private readonly held: Int32Array;
  private readonly taken: Int32Array;
  private readonly resplitter: Resplitter;
  /** Whether the last batch had UDP datagrams that were merged. */
  private isMerging = false;
  private tapFd = -1;
  private fds = new Int32Array(0);

  constructor(space: Space, sockets: number) {
    this.batches = Array.from(
      { length: sockets },
      () => new Batch(space, BATCH_PACKETS, BATCH_PACKETS * SLOT_ROOM_BYTES),
    );
    this.held = space.words(sockets);
    this.taken = space.words(sockets);
    const tap = new Tap(space);
    this.resplitter = new Resplitter(space.words(TABLE_WORDS), (outer, inner) =>
      tap.segmentSizeOf(this.tapFd, outer, inner),
    );
  }

  /** `ready` is the index of a socket that has something to read. */
  receive(group: SocketGroup, ready: number, sink: DatagramSink): void {
    const { batches, held, taken } = this;
    if (this.fds[0] !== group.receivers[0]) this.fds = Int32Array.from(group.receivers);
    this.tapFd = group.tap;

    let readable = 1 << ready;
    if (!this.refill(group, readable, sink) || batches.length > 1) {
      do readable = this.addon.readable(this.fds);
      while (this.refill(group, readable, sink));
    }

    for (let next = this.earliest(); next >= 0; next = this.earliest()) {
      this.handOver(group, next, taken[next]++, sink);
      // What that socket has not yielded yet may be earlier than what the others hold. It will call again.
      if (taken[next] === held[next] && readable & (1 << next)) return;
    }
  }

  private handOver(group: SocketGroup, socket: number, slot: number, sink: DatagramSink): void {
    const { resplitter } = this;
    const batch = this.batches[socket];
    if (batch.segmentBytes(slot) > 0) return this.handOverSegments(group, batch, slot, sink);
    const plain = group.kind === 'raw' && RAW_PROTOCOLS[socket] !== IPCOMP;
    if (!plain || !resplitter.begin(batch.bytes, batch.start(slot), batch.end(slot)))
      return sink.take(group.kind, group.version, batch, slot, group.localPort);
    while (resplitter.take()) {
      batch.move(slot, resplitter.start, resplitter.end);
      sink.take(group.kind, group.version, batch, slot);
    }
  }

  private handOverSegments(group: SocketGroup, batch: Batch, slot: number, sink: DatagramSink): void {
    const size = batch.segmentBytes(slot);
    for (let at = batch.start(slot), end = batch.end(slot); at < end; at += size) {
      batch.move(slot, at, Math.min(at + size, end));
      sink.take(group.kind, group.version, batch, slot, group.localPort);
    }
    this.isMerging = true;
  }

  /** Reads those of the readable sockets whose batches are used up. Returns whether any gave packets. */
  private refill({ kind, version, overflows }: SocketGroup, readable: number, sink: DatagramSink): boolean {
    let any = false;
    for (let i = 0; i < this.batches.length; i++) {
      if ((readable & (1 << i)) === 0 || this.taken[i] < this.held[i]) continue;
      const batch = this.batches[i];
      const protocol = kind === 'raw' && version === 6 ? RAW_PROTOCOLS[i] : 0;
      const count = batch.receive(
        this.addon,
        this.fds[i],
        protocol,
        this.isMerging ? MERGED_PACKETS : BATCH_PACKETS,
      );
      this.isMerging = false;
      this.held[i] = count;
      this.taken[i] = 0;
      if (count === 0) continue;
      any = true;
      const dropped = (batch.overflows(count - 1) - overflows[i]) | 0;
      overflows[i] += dropped;
      if (dropped > 0) sink.overflowed(dropped);
    }
    return any;
  }

  private earliest(): number {
    const { batches, held, taken } = this;
    let first = -1;
    for (let i = 0; i < batches.length; i++) {
      if (taken[i] === held[i]) continue;
      if (first < 0 || batches[i].arrivedBefore(taken[i], batches[first], taken[first])) first = i;
    }
    return first;
  }
}
