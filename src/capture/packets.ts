/** From frames to the IP packets that crossed a link, with a count of what was left out and why. */
import { InputError } from '../errors.js';
import * as ip from '../wire/ip.js';
import * as ipv4 from '../wire/ipv4.js';
import * as ipv6 from '../wire/ipv6.js';
import { Packet } from '../wire/packet.js';
import { HOP_BY_HOP, TCP } from '../wire/protocol.js';
import { Segmenter } from '../wire/segment.js';
import { dataStart } from '../wire/tcp.js';
import type { Frame } from './formats.js';
import { ETHERNET, FINDERS, RAW_IP, isBareIp, linkTypeName } from './link.js';
import type { Link } from './link/headers.js';

export const DEFAULT_CAPTURE_MTU = 1500;
const MAX_UNKNOWN_TYPES = 16;
const MAX_REORDER_MS = 1000;

/** These keys are part of `analyze --json`. */
export class FrameCounters {
  frames = 0;
  /** Frames that hold IP, including truncated and malformed packets. */
  ip_packets = 0;
  /** Those of them that claim to be Ethernet, but have no link header. */
  bare_ip_frames = 0;
  non_ip_frames = 0;
  /** Wi-Fi and MACsec frames that may hold IP. */
  encrypted_frames = 0;
  unknown_link_frames = 0;
  unknown_link_types: number[] = [];
  /** Cut by the snap length. */
  truncated_packets = 0;
  /** The original length of the truncated packets. */
  truncated_bytes = 0;
  malformed_packets = 0;
  /** Oversized TCP frames that were split to the MTU. */
  split_packets = 0;
}

export class PacketFinder {
  readonly counters = new FrameCounters();
  readonly packet = new Packet();
  /** The current frame's time, counted from the first frame's. It never runs backwards. */
  nowMs = 0;
  /** Whether the current frame claims to be Ethernet, but holds bare IP. */
  isBare = false;
  private lastFrameMs: number | undefined;
  private firstSecond: number | undefined;
  /** Where the packet ends; past `packet.end` if it is too long for its length field. */
  private end = 0;
  private readonly segmenter = new Segmenter();

  constructor(private readonly mtu = DEFAULT_CAPTURE_MTU) {}

  /** If the frame holds one whole IP packet and no other, parses it into `packet`. */
  find(frame: Frame): Link | undefined {
    const link = this.locate(frame);
    return link && !link.aggregate && this.parse(frame, link.start) ? link : undefined;
  }

  /** Visits the packets as the link carried them: a frame that offloading left oversized is split. */
  each(frame: Frame, visit: (packet: Packet, nowMs: number) => void): void {
    const { packet, segmenter } = this;
    const link = this.locate(frame);
    for (const start of link ? (link.aggregate ?? [link.start]) : []) {
      if (!this.parse(frame, start)) return;
      const segmentBytes = this.mtu - (dataStart(packet) - packet.start);
      if (packet.length <= this.mtu || !segmenter.begin(packet, this.end, segmentBytes, false)) {
        visit(packet, this.nowMs);
      } else {
        this.counters.split_packets++;
        while (segmenter.take(packet)) visit(packet, this.nowMs);
      }
    }
  }

  private locate(frame: Frame): Link | undefined {
    const { counters } = this;
    counters.frames++;
    this.advanceClock(frame);
    this.isBare = frame.linkType === ETHERNET && isBareIp(frame.bytes, frame.originalLength);
    if (this.isBare) counters.bare_ip_frames++;
    const finder = FINDERS.get(this.isBare ? RAW_IP : frame.linkType);
    if (finder === undefined) {
      const types = counters.unknown_link_types;
      if (types.length < MAX_UNKNOWN_TYPES && !types.includes(frame.linkType)) types.push(frame.linkType);
      return void counters.unknown_link_frames++;
    }
    const link = finder(frame.bytes, 0);
    if (link === undefined) return void counters.non_ip_frames++;
    if (link === 'encrypted') return void counters.encrypted_frames++;
    counters.ip_packets++;
    return link;
  }

  /** Advances `nowMs`. A short step back is reordering of interfaces; a long one, a new clock or capture. */
  private advanceClock({ seconds, nanoseconds }: Frame): void {
    const frameMs = 1000 * (seconds - (this.firstSecond ??= seconds)) + nanoseconds / 1e6;
    const stepMs = frameMs - (this.lastFrameMs ?? frameMs);
    if (stepMs > 0) this.nowMs += stepMs;
    if (stepMs >= 0 || stepMs < -MAX_REORDER_MS) this.lastFrameMs = frameMs;
  }

  private parse({ bytes, originalLength }: Frame, start: number): boolean {
    const { counters } = this;
    const cut = originalLength > bytes.length;
    const unstated = lacksLength(bytes, start);
    this.end = unstated ? bytes.length : start + ip.statedLength(bytes, start); // what follows is padding
    if (unstated ? cut : this.end > bytes.length || start + ipv4.HEADER_BYTES > bytes.length) {
      counters[cut ? 'truncated_packets' : 'malformed_packets']++;
      if (cut) counters.truncated_bytes += originalLength - start;
      return false;
    }
    const length = unstated ? Math.min(this.end - start, ip.MAX_PACKET_BYTES) : this.end - start;
    if (unstated) ip.seal(bytes, start, length);
    if (this.packet.parse(bytes, start, start + length)) return true;
    counters.malformed_packets++;
    return false;
  }
}

/** Offloading may leave the length as zero, for the network card to fill in. */
function lacksLength(bytes: Uint8Array, start: number): boolean {
  if (bytes[start] >> 4 === 4)
    return ip.statedLength(bytes, start) === 0 && bytes[start + ipv4.PROTOCOL] === TCP;
  const nextHeader = bytes[start + ipv6.NEXT_HEADER];
  return (
    ip.statedLength(bytes, start) === ipv6.HEADER_BYTES && (nextHeader === TCP || nextHeader === HOP_BY_HOP)
  );
}

function linkTypesOf(counters: FrameCounters): string {
  return counters.unknown_link_types.map(linkTypeName).join('; ');
}

export const ENCRYPTED_LINK_REMEDY =
  'capture on an interface that has joined the network, not in monitor mode';

/** Throws if no frame could be read, though some may hold IP. */
export function checkReadable(counters: FrameCounters, name: string): void {
  if (counters.ip_packets > 0) return;
  if (counters.unknown_link_frames > 0) {
    throw new InputError(
      `${name}: its link type (${linkTypesOf(counters)}) cannot be read; capture on the interface that has the IP ` +
        'address, or if Wireshark shows IP in this file, take that out: tshark -r FILE -U IP -w NEW',
    );
  }
  if (counters.encrypted_frames > 0)
    throw new InputError(`${name}: its frames are encrypted by the link; ${ENCRYPTED_LINK_REMEDY}`);
}

/** Says so if frames were read as another link type than the capture gives. */
export function bareIpNote({ bare_ip_frames: count }: FrameCounters): string | undefined {
  if (count === 0) return undefined;
  return `the capture says Ethernet, but ${count} ${count === 1 ? 'frame holds' : 'frames hold'} bare IP, as from a modem, and ${count === 1 ? 'was' : 'were'} read as that`;
}

/** Describes the frames that were left out of the result. */
export function skippedFrameNotes(counters: FrameCounters): string[] {
  const notes: [number, string][] = [
    [counters.non_ip_frames, 'not IP'],
    [counters.encrypted_frames, 'encrypted by the link'],
    [counters.unknown_link_frames, `of an unknown link type (${linkTypesOf(counters)})`],
    [counters.truncated_packets, 'cut by the snap length (capture with "tcpdump -s 0")'],
    [counters.malformed_packets, 'with a malformed IP header'],
  ];
  return notes
    .filter(([count]) => count > 0)
    .map(([count, what]) => `${count} ${count === 1 ? 'frame' : 'frames'} ${what}`);
}
