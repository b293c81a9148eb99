/**
 * Asks the kernel what it did to a packet that seems merged. A raw socket is not told, but a packet socket is,
 * in a virtio header. So one listens beside the raw sockets, and its filter passes just the heads of the packets
 * in question: those of protocol 4 or 41 that are longer than Ethernet allows, or whose inner checksum field
 * holds the sum of the pseudo-header.
 */
import { equal } from '../bytes.js';
import { requireAddon } from '../native/addon.js';
import type { IpVersion } from '../wire/address.js';
import * as ip from '../wire/ip.js';
import * as ipv4 from '../wire/ipv4.js';
import * as ipv6 from '../wire/ipv6.js';
import type { Packet } from '../wire/packet.js';
import { IPV4, IPV6, TCP, UDP } from '../wire/protocol.js';
import { ETHERNET_MTU, UNKNOWN, UNTOUCHED } from '../wire/resplit.js';
import * as tcp from '../wire/tcp.js';
import * as udp from '../wire/udp.js';
import * as virtio from '../wire/virtio.js';
import { Batch, type Space } from './batch.js';

const HEAD_BYTES = 160;
const HEADS = 128;
/** Room for the heads, and for the largest packet, which the addon insists on. */
const ROOM_BYTES = HEADS * (virtio.HEADER_BYTES + HEAD_BYTES) + ip.MAX_PACKET_BYTES + 64;
const MAX_READS = 16;
/** The inner packet follows a link header of some length, and the outer header. */
const MAX_LINK_BYTES = 32;
/** Past the inner IP header, these tell one packet from another. */
const COMPARED_BYTES = 20;

// Classic BPF, from <linux/filter.h>. A jump skips `yes` or `no` instructions.
type Instruction = [code: number, yes: number, no: number, operand: number];
const [LOAD_16, LOAD_8, ADD, ADD_X, MODULO, TO_X, RETURN] = [0x28, 0x30, 0x04, 0x0c, 0x94, 0x07, 0x06];
const [IF_EQUAL, IF_EQUAL_X, IF_ABOVE] = [0x15, 0x1d, 0x25];
const [ETHERTYPE, NETWORK_HEADER] = [-0x1000, -0x100000];
const op = (code: number, operand = 0): Instruction => [code, 0, 0, operand];

const LAYOUTS = {
  4: {
    ethertype: 0x0800,
    protocol: IPV4,
    next: ipv4.PROTOCOL,
    length: ipv4.TOTAL_LENGTH,
    source: ipv4.SOURCE,
  },
  6: {
    ethertype: 0x86dd,
    protocol: IPV6,
    next: ipv6.NEXT_HEADER,
    length: ipv6.PAYLOAD_LENGTH,
    source: ipv6.SOURCE,
  },
};

function ifEqual(load: Instruction, value: number, then: Instruction[]): Instruction[] {
  return [load, [IF_EQUAL, 0, then.length, value], ...then];
}

function passIfSuspect(
  outer: IpVersion,
  inner: IpVersion,
  protocol: number,
  checksumAt: number,
): Instruction[] {
  const { next, length, source } = LAYOUTS[inner];
  const at = NETWORK_HEADER + ip.headerBytes(outer);
  const headerBytes = ip.headerBytes(inner);
  const addressWords = Array.from({ length: (headerBytes - source) / 2 }, (_, i) => at + source + 2 * i);
  const longestSegment = ETHERNET_MTU - ip.headerBytes(outer) - headerBytes;
  return ifEqual(op(LOAD_8, at + next), protocol, [
    op(LOAD_16, at + length),
    op(ADD, inner === 4 ? -headerBytes : 0),
    [IF_ABOVE, 0, 1, longestSegment],
    op(RETURN, HEAD_BYTES),
    op(ADD, protocol),
    ...addressWords.flatMap((word) => [op(TO_X), op(LOAD_16, word), op(ADD_X)]),
    ...[op(MODULO, 0xffff), op(TO_X), op(LOAD_16, at + headerBytes + checksumAt), op(MODULO, 0xffff)],
    [IF_EQUAL_X, 0, 1, 0],
    op(RETURN, HEAD_BYTES),
    op(RETURN, 0),
  ]);
}

/** Returns -1 where the kernel or a sandbox has no packet sockets. */
export function openTap(outer: IpVersion): number {
  const { ethertype, next } = LAYOUTS[outer];
  const tests = ([4, 6] as const).flatMap((inner) =>
    ifEqual(op(LOAD_8, NETWORK_HEADER + next), LAYOUTS[inner].protocol, [
      ...passIfSuspect(outer, inner, TCP, tcp.CHECKSUM),
      ...passIfSuspect(outer, inner, UDP, udp.CHECKSUM),
    ]),
  );
  const program = [...ifEqual(op(LOAD_16, ETHERTYPE), ethertype, tests), op(RETURN, 0)];
  try {
    return requireAddon().openTap(Int32Array.from(program.flat()));
  } catch {
    return -1;
  }
}

/** Keeps all its state in the memory that it is given, as the Receiver does. */
export class Tap {
  private readonly addon = requireAddon();
  private readonly heads: Batch;
  /** The number of heads in the batch, and the slot at which to start searching. */
  private readonly state: Int32Array;

  constructor(space: Space) {
    this.heads = new Batch(space, HEADS, ROOM_BYTES);
    this.state = space.words(2);
  }

  /** Returns the segment size, UNTOUCHED or UNKNOWN. The tap gets each packet before the raw socket does. */
  segmentSizeOf(fd: number, outer: Packet, inner: Packet): number {
    let slot = this.find(outer, inner);
    for (let i = 0; slot < 0 && i < MAX_READS && this.read(fd); i++) slot = this.find(outer, inner);
    if (slot < 0) return UNKNOWN;
    this.state[1] = slot + 1;
    const { bytes } = this.heads;
    const at = this.heads.start(slot);
    this.heads.move(slot, at, at); // emptied, so that it matches only once
    if (bytes[at + virtio.GSO_TYPE] !== virtio.GSO_NONE) return virtio.readField(bytes, at + virtio.GSO_SIZE);
    return bytes[at + virtio.FLAGS] & virtio.NEEDS_CHECKSUM ? inner.length : UNTOUCHED;
  }

  private find(outer: Packet, inner: Packet): number {
    const { heads, state } = this;
    const compared = Math.min(inner.transportStart + COMPARED_BYTES, inner.end) - inner.start;
    for (let i = 0; i < state[0]; i++) {
      const slot = (state[1] + i) % state[0];
      const first = heads.start(slot) + virtio.HEADER_BYTES + inner.start - outer.start;
      const last = Math.min(first + MAX_LINK_BYTES, heads.end(slot) - compared);
      for (let at = first; at <= last; at += 2)
        if (equal(heads.bytes, at, inner.bytes, inner.start, compared)) return slot;
    }
    return -1;
  }

  private read(fd: number): boolean {
    const { bytes, slots, capacity, roomStart, roomEnd } = this.heads;
    try {
      const count =
        fd < 0 ? 0 : this.addon.readPackets(fd, bytes, slots, capacity, bytes, roomStart, roomEnd);
      if (count === 0) return false;
      this.state[0] = count;
      this.state[1] = 0;
    } catch {
      // Before Linux 6.2, the header has no way to describe merged UDP.
    }
    return true;
  }
}
