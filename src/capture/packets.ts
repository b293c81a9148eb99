/** From frames to the IP packets that crossed a link, with a count of what was left out and why. */
import * as ip from '../wire/ip.js';
import * as ipv4 from '../wire/ipv4.js';
import * as ipv6 from '../wire/ipv6.js';
import { Packet } from '../wire/packet.js';
import { HOP_BY_HOP, TCP } from '../wire/protocol.js';
import { Segmenter } from '../wire/segment.js';
import { dataStart } from '../wire/tcp.js';
import type { Frame } from './formats.js';
import { FINDERS, type Link } from './link.js';

export const DEFAULT_CAPTURE_MTU = 1500;

/** These keys are part of `analyze --json`. */
export interface Census {
  frames: number;
  /** Frames that hold IP, the truncated and the malformed among them. */
  ip_packets: number;
  non_ip_frames: number;
  unknown_link_frames: number;
  unknown_link_types: number[];
  /** Cut by the snap length. */
  truncated_packets: number;
  malformed_packets: number;
  /** Oversized TCP frames that were split to the MTU. */
  split_packets: number;
}

export class PacketFinder {
  readonly census: Census = {
    frames: 0,
    ip_packets: 0,
    non_ip_frames: 0,
    unknown_link_frames: 0,
    unknown_link_types: [],
    truncated_packets: 0,
    malformed_packets: 0,
    split_packets: 0,
  };
  readonly packet = new Packet();
  /** Where the packet ends; past `packet.end` if it is too long for its length field. */
  private end = 0;
  private readonly segmenter = new Segmenter();

  constructor(private readonly mtu = DEFAULT_CAPTURE_MTU) {}

  /** If the frame holds a whole IP packet, parses it into `packet`. */
  find({ linkType, bytes, originalLength }: Frame): Link | undefined {
    const { census } = this;
    census.frames++;
    const finder = FINDERS.get(linkType);
    if (finder === undefined) {
      if (!census.unknown_link_types.includes(linkType)) census.unknown_link_types.push(linkType);
      return void census.unknown_link_frames++;
    }
    const link = finder(bytes);
    if (link === undefined) return void census.non_ip_frames++;
    census.ip_packets++;

    const { start } = link;
    const cut = originalLength > bytes.length;
    const unstated = lacksLength(bytes, start);
    this.end = unstated ? bytes.length : start + ip.statedLength(bytes, start); // what follows is padding
    if (unstated ? cut : this.end > bytes.length || start + ipv4.HEADER_BYTES > bytes.length) {
      return void census[cut ? 'truncated_packets' : 'malformed_packets']++;
    }
    const length = unstated ? Math.min(this.end - start, ip.MAX_PACKET_BYTES) : this.end - start;
    if (unstated) ip.seal(bytes, start, length);
    return this.packet.parse(bytes, start, start + length) ? link : void census.malformed_packets++;
  }

  /** Visits the packets as the link carried them: a frame that offloading left oversized is split. */
  each(frame: Frame, visit: (packet: Packet) => void): void {
    const { packet, segmenter } = this;
    if (!this.find(frame)) return;
    const segmentBytes = this.mtu - (dataStart(packet) - packet.start);
    if (packet.length <= this.mtu || !segmenter.begin(packet, this.end, segmentBytes, false))
      return visit(packet);
    this.census.split_packets++;
    while (segmenter.take(packet)) visit(packet);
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

/** What a reader of the result should know was not part of it. */
export function censusNotes(census: Census): string[] {
  const notes: [number, string][] = [
    [census.non_ip_frames, 'not IP'],
    [census.unknown_link_frames, `of an unknown link type (${census.unknown_link_types.join(', ')})`],
    [census.truncated_packets, 'cut by the snap length (capture with "tcpdump -s 0")'],
    [census.malformed_packets, 'with a malformed IP header'],
  ];
  return notes
    .filter(([count]) => count > 0)
    .map(([count, what]) => `${count} ${count === 1 ? 'frame' : 'frames'} ${what}`);
}
