import { type Arena, copy } from '../bytes.js';
import type { Addon } from '../native/addon.js';

// The words of a slot: `Slot` in native/addon.h.
const START = 0;
const LENGTH = 1;
const ERROR = 2;
const PORT = 3;
const TRAFFIC_CLASS = 4;
const SECONDS = 5;
const NANOSECONDS = 6;
const OVERFLOWS = 7;
const REMOTE = 8;
const LOCAL = 12;
const SEGMENT_BYTES = 16;
const SLOT_WORDS = 17;
const SLOT_BYTES = 4 * SLOT_WORDS;
const CACHE_LINE_BYTES = 64;

/** Hands out the parts of one arena. Copies within an arena are the cheapest, so a thread has just one. */
export class Space {
  private used = 0;

  constructor(readonly arena: Arena) {}

  /** Returns where the part starts. */
  take(bytes: number): number {
    const start = this.used;
    this.used += Math.ceil(bytes / CACHE_LINE_BYTES) * CACHE_LINE_BYTES;
    if (this.used > this.arena.length)
      throw new RangeError(`an arena of ${this.arena.length} bytes is too small`);
    return start;
  }

  words(count: number): Int32Array {
    return new Int32Array(this.arena.buffer, this.take(4 * count), count);
  }
}

/** Packets that cross to or from the kernel in one call: room for their bytes, and a slot describing each. */
export class Batch {
  readonly bytes: Arena;
  readonly slots: Int32Array;
  readonly roomStart: number;
  readonly roomEnd: number;
  count = 0;
  private readonly slotsAt: number;

  constructor(
    space: Space,
    readonly capacity: number,
    roomBytes: number,
  ) {
    this.bytes = space.arena;
    this.slots = space.words(capacity * SLOT_WORDS);
    this.slotsAt = this.slots.byteOffset;
    this.roomStart = space.take(roomBytes);
    this.roomEnd = this.roomStart + roomBytes;
  }

  start(slot: number): number {
    return this.slots[slot * SLOT_WORDS + START];
  }

  end(slot: number): number {
    return this.start(slot) + this.slots[slot * SLOT_WORDS + LENGTH];
  }

  /** The errno with which the kernel refused the packet, or 0. */
  error(slot: number): number {
    return this.slots[slot * SLOT_WORDS + ERROR];
  }

  setError(slot: number, errno: number): void {
    this.slots[slot * SLOT_WORDS + ERROR] = errno;
  }

  port(slot: number): number {
    return this.slots[slot * SLOT_WORDS + PORT];
  }

  trafficClass(slot: number): number {
    return this.slots[slot * SLOT_WORDS + TRAFFIC_CLASS];
  }

  /** How many packets the socket had dropped when it took this one. It wraps. */
  overflows(slot: number): number {
    return this.slots[slot * SLOT_WORDS + OVERFLOWS];
  }

  /** The size of the UDP datagrams that GRO has joined in the slot, of which the last may be shorter; or 0. */
  segmentBytes(slot: number): number {
    return this.slots[slot * SLOT_WORDS + SEGMENT_BYTES];
  }

  /** Where in `bytes` the other end's address is. */
  remoteAt(slot: number): number {
    return this.slotsAt + slot * SLOT_BYTES + 4 * REMOTE;
  }

  /** Where in `bytes` our own address is: the one that a UDP datagram reached, or is to leave from. */
  localAt(slot: number): number {
    return this.slotsAt + slot * SLOT_BYTES + 4 * LOCAL;
  }

  arrivedBefore(slot: number, other: Batch, otherSlot: number): boolean {
    const a = slot * SLOT_WORDS;
    const b = otherSlot * SLOT_WORDS;
    const seconds = (this.slots[a + SECONDS] - other.slots[b + SECONDS]) | 0;
    return seconds === 0 ? this.slots[a + NANOSECONDS] < other.slots[b + NANOSECONDS] : seconds < 0;
  }

  /** Where the next packet is to be written. */
  get free(): number {
    return this.count === 0 ? this.roomStart : this.end(this.count - 1);
  }

  fits(bytes: number): boolean {
    return this.count < this.capacity && this.free + bytes <= this.roomEnd;
  }

  /** Adds the packet that was written at `free`, and returns its slot. */
  add(length: number): number {
    const at = this.count * SLOT_WORDS;
    this.slots[at + START] = this.free;
    this.slots[at + LENGTH] = length;
    return this.count++;
  }

  /** Fills the batch from a socket, and returns the count. `ipv6Protocol` is a raw IPv6 socket's, or else 0. */
  receive(addon: Addon, fd: number, ipv6Protocol: number, most = this.capacity): number {
    const { bytes, slots, roomStart, roomEnd } = this;
    return addon.receivePackets(fd, bytes, slots, most, bytes, roomStart, roomEnd, ipv6Protocol);
  }

  /** Points the slot at other bytes. The rest of what it says stays. */
  move(slot: number, start: number, end: number): void {
    this.slots[slot * SLOT_WORDS + START] = start;
    this.slots[slot * SLOT_WORDS + LENGTH] = end - start;
  }

  address(slot: number, remote: Uint8Array, local: Uint8Array, port: number, trafficClass: number): void {
    copy(remote, 0, remote.length, this.bytes, this.remoteAt(slot));
    copy(local, 0, local.length, this.bytes, this.localAt(slot));
    this.slots[slot * SLOT_WORDS + PORT] = port;
    this.slots[slot * SLOT_WORDS + TRAFFIC_CLASS] = trafficClass;
  }

  /** Adds a copy of another batch's packet, with all that its slot says. */
  addCopy(other: Batch, otherSlot: number): void {
    copy(other.bytes, other.start(otherSlot), other.end(otherSlot), this.bytes, this.free);
    const slot = this.add(other.end(otherSlot) - other.start(otherSlot));
    for (let word = PORT; word < SLOT_WORDS; word++) {
      this.slots[slot * SLOT_WORDS + word] = other.slots[otherSlot * SLOT_WORDS + word];
    }
  }
}
