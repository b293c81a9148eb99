/**
 * Works out from a capture which earlier packets each packet had to wait for. There are two at most: the packet
 * that it answers, and the one that its sender sent before it.
 *
 * - A TCP segment answers the latest data, SYN or FIN that it is the first to acknowledge.
 * - Any other packet answers the latest of its flow that came the other way, if no packet has answered that yet.
 * - A flow's first packet answers the latest that came from the same host, as a program that connects anew for
 *   each request does.
 * - Bare acknowledgements, echo replies and RTP draw no answer.
 */
import { read16, read32 } from '../bytes.js';
import type { Packet } from '../wire/packet.js';
import { ICMP, ICMPV6, UDP } from '../wire/protocol.js';
import * as rtp from '../wire/rtp.js';
import * as tcp from '../wire/tcp.js';
import * as udp from '../wire/udp.js';
import { type Pace, Rhythm } from './rhythm.js';

/** A table remembers at least this many of the latest flows, and at most twice as many. */
const MIN_FLOWS = 2048;
/** Of a direction's packets that await an answer, the oldest are forgotten past this many. */
const MAX_UNANSWERED = 64;
const MAX_RTP_GAP = 16;
const ECHO_REPLIES: Record<number, number | undefined> = { [ICMP]: 0, [ICMPV6]: 129 };

export interface Causes<T> {
  readonly answered: T | undefined;
  readonly previous: T | undefined;
  readonly pace: Pace;
  /** Shared by the flow's packets that go this way, for the caller to keep. */
  readonly answers: { quickestMs: number };
}

/** One direction of a flow, or of all that passes between two hosts. */
class Direction<T> {
  last: T | undefined = undefined;
  /** Oldest first. `end` is the TCP acknowledgement number that covers the packet. */
  readonly unanswered: { item: T; end: number }[] = [];
  readonly answers = { quickestMs: Infinity };
  readonly rhythm = new Rhythm();
  /** When it last sent a packet that draws an answer. */
  spokeAt = -Infinity;
  rtpSource = -1;
  rtpSequence = 0;

  expectAnswer(item: T, end: number, limit: number): void {
    if (this.unanswered.push({ item, end }) > limit) this.unanswered.shift();
  }

  /** Returns the latest packet that an answer covers, and forgets those up to it. With no number it covers all. */
  answer(acknowledgement?: number): T | undefined {
    const { unanswered } = this;
    const isCovered = ({ end }: { end: number }): boolean => (((acknowledgement ?? end) - end) | 0) >= 0;
    return unanswered.splice(0, unanswered.findLastIndex(isCovered) + 1).at(-1)?.item;
  }
}

/** Pairs of directions by a hash. Those that go unused while a generation fills are forgotten. */
class Table<T> {
  private young = new Map<number, Direction<T>[]>();
  private old = new Map<number, Direction<T>[]>();

  get(key: number): Direction<T>[] {
    let pair = this.young.get(key);
    if (pair) return pair;
    pair = this.old.get(key) ?? [new Direction(), new Direction()];
    if (this.young.size === MIN_FLOWS)
      [this.old, this.young] = [this.young, new Map<number, Direction<T>[]>()];
    this.young.set(key, pair);
    return pair;
  }
}

/** Tells which end sent a packet, by which of its two addresses is the lower. */
export function senderOf(packet: Packet): number {
  return compareAddresses(packet) > 0 ? 1 : 0;
}

function compareAddresses({ bytes, sourceAt, destinationAt, addressBytes }: Packet): number {
  let i = 0;
  while (i < addressBytes - 1 && bytes[sourceAt + i] === bytes[destinationAt + i]) i++;
  return bytes[sourceAt + i] - bytes[destinationAt + i];
}

const mix = (hash: number, word: number): number => Math.imul(hash ^ (hash >>> 15) ^ word, 0x9e3779b1);

/** A hash of the two addresses, taking the source first if `direction` is 0. */
function hashOfHosts({ bytes, sourceAt, destinationAt, addressBytes }: Packet, direction: number): number {
  let hash = 0;
  for (const at of direction === 0 ? [sourceAt, destinationAt] : [destinationAt, sourceAt])
    for (let i = 0; i < addressBytes; i += 4) hash = mix(hash, read32(bytes, at + i));
  return hash;
}

/** Whether the packet carries on an RTP stream, by its source and a sequence number a little higher. */
function continuesRtp<T>({ bytes, protocol, transportStart, end }: Packet, own: Direction<T>): boolean {
  const at = transportStart + udp.HEADER_BYTES;
  if (protocol !== UDP || !rtp.mayStartAt(bytes, at, end)) return false;
  const [source, sequence] = [read32(bytes, at + rtp.SOURCE), read16(bytes, at + rtp.SEQUENCE)];
  const continues = source === own.rtpSource && ((sequence - own.rtpSequence - 1) & 0xffff) < MAX_RTP_GAP;
  [own.rtpSource, own.rtpSequence] = [source, sequence];
  return continues;
}

/** `T` is whatever stands for a packet to the caller. */
export class CauseFinder<T> {
  private readonly flows = new Table<T>();
  private readonly hosts = new Table<T>();

  /** Takes the capture's packets in order. */
  add(packet: Packet, now: number, item: T): Causes<T> {
    const { bytes, protocol, transportStart, sourcePort, destinationPort } = packet;
    // On a loopback device both ends have one address.
    const direction = (compareAddresses(packet) || sourcePort - destinationPort) > 0 ? 1 : 0;
    const ports =
      direction === 0 ? (sourcePort << 16) ^ destinationPort : (destinationPort << 16) ^ sourcePort;
    const hostsKey = hashOfHosts(packet, direction);
    const hosts = this.hosts.get(hostsKey);
    const flow = this.flows.get(mix(mix(hostsKey, ports), protocol));
    const [own, other] = [flow[direction], flow[1 - direction]];

    let answered: T | undefined;
    let draws: boolean;
    const dataAt = tcp.dataStart(packet);
    if (dataAt >= 0) {
      const length = packet.end - dataAt + Number(tcp.hasAnyFlag(packet, tcp.SYN | tcp.FIN));
      if (tcp.hasAnyFlag(packet, tcp.ACK))
        answered = other.answer(read32(bytes, transportStart + tcp.ACKNOWLEDGEMENT));
      draws = length > 0;
      if (draws)
        own.expectAnswer(item, read32(bytes, transportStart + tcp.SEQUENCE) + length, MAX_UNANSWERED);
    } else {
      const isStream = continuesRtp(packet, own);
      if (!isStream) answered = other.answer();
      draws = !isStream && bytes[transportStart] !== ECHO_REPLIES[protocol];
      if (draws) own.expectAnswer(item, 0, 1);
    }

    let previous = own.last;
    if (previous === undefined && other.last === undefined) {
      answered = hosts[1 - direction].answer();
      previous = hosts[direction].last;
      hosts[direction].last = item;
    }
    own.last = item;
    let pace: Pace;
    if (draws) {
      hosts[direction].expectAnswer(item, 0, 1);
      if (other.spokeAt > own.spokeAt) pace = own.rhythm.add(now, other.spokeAt);
      own.spokeAt = now;
    }
    return { answered, previous, pace, answers: own.answers };
  }
}
