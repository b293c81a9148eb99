/** The buffers of queued packets. All of a worker's queues share one store, which starts empty. */
import { type Arena, allocate, copy } from '../bytes.js';
import type { Packet } from '../wire/packet.js';

/** Buffers come in powers of two, from this size up. */
const MIN_SIZE_BITS = 8;
/** Buffers that are handed back are kept for reuse up to this total, so a steady load allocates nothing. */
const SPARE_BYTES = 4 << 20;
/** With more than this in use, every queue keeps to its minimum limit. */
const PRESSURE_BYTES = 64 << 20;

/** The bytes that a packet counts for against a limit. A short one takes more memory than its length. */
export function chargeFor(length: number): number {
  return Math.max(length, 1 << MIN_SIZE_BITS);
}

function sizeClass(length: number): number {
  return 32 - Math.clz32(chargeFor(length) - 1) - MIN_SIZE_BITS;
}

/** A copy of a packet, from the start of `bytes`. */
export class QueuedPacket {
  length = 0;
  arrivedAt = -Infinity;
  /** What it is expected to take on the link. */
  wireBytes = 0;
  next: QueuedPacket | undefined = undefined;

  constructor(readonly bytes: Arena) {}
}

export class PacketStore {
  usedBytes = 0;
  private spareBytes = 0;
  /** A free list for each size class. */
  private readonly spare: (QueuedPacket | undefined)[] = [];

  get underPressure(): boolean {
    return this.usedBytes > PRESSURE_BYTES;
  }

  keep({ bytes, start, end, length }: Packet, now: number): QueuedPacket {
    const size = sizeClass(length);
    let stored = this.spare[size];
    if (stored) {
      this.spare[size] = stored.next;
      this.spareBytes -= stored.bytes.length;
    } else {
      stored = new QueuedPacket(allocate(1 << (size + MIN_SIZE_BITS)));
    }
    this.usedBytes += stored.bytes.length;
    copy(bytes, start, end, stored.bytes, 0);
    stored.length = stored.wireBytes = length;
    stored.arrivedAt = now;
    stored.next = undefined;
    return stored;
  }

  release(stored: QueuedPacket): void {
    this.usedBytes -= stored.bytes.length;
    if (this.spareBytes >= SPARE_BYTES) return;
    const size = sizeClass(stored.length);
    this.spareBytes += stored.bytes.length;
    stored.next = this.spare[size];
    this.spare[size] = stored;
  }
}
