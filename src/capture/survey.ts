/** Detects what makes a capture unrepresentative, and so how far its figures can be trusted. */
import { read16, read32 } from '../bytes.js';
import { DEFAULT_UDP_PORT } from '../config/config.js';
import * as ip from '../wire/ip.js';
import * as ipv4 from '../wire/ipv4.js';
import type { Packet } from '../wire/packet.js';
import { IPCOMP, PROTOCOL_NUMBERS, UDP, isTunnelled } from '../wire/protocol.js';
import * as udp from '../wire/udp.js';
import { type FrameCounters, ENCRYPTED_LINK_REMEDY } from './packets.js';

/** These keys are part of `analyze --json`. */
export interface Caveat {
  kind: string;
  cause: string;
  remedy: string;
  /** Whether the caveat leaves too little evidence for a verdict. */
  decisive: boolean;
}

const MIN_PACKETS = 50;
const ENOUGH_PACKETS = 200;
const MIN_ROUND_TRIPS = 10;
/** Shares of a capture: a caveat is reported from the first, and may be decisive from the second. */
const NOTABLE_SHARE = 0.1;
const DECISIVE_SHARE = 0.5;

const IPSEC_PORT = 4500;
const OPENVPN_PORT = 1194;
const WIREGUARD_DATA = 0x04000000;

type Encapsulation = 'gateway' | 'ipInIp' | 'vpn';

function encapsulationOf(packet: Packet): Encapsulation | undefined {
  const { bytes, protocol, transportStart, end, sourcePort, destinationPort } = packet;
  const hasPort = (port: number): boolean => sourcePort === port || destinationPort === port;
  if (protocol === IPCOMP) return 'gateway';
  if (isTunnelled(protocol)) return 'ipInIp';
  if (protocol === PROTOCOL_NUMBERS.esp || hasPort(OPENVPN_PORT)) return 'vpn';
  if (protocol !== UDP || sourcePort < 0) return undefined;
  if (hasPort(DEFAULT_UDP_PORT)) return 'gateway';

  const at = transportStart + udp.HEADER_BYTES;
  if (end - at < ipv4.HEADER_BYTES) return undefined;
  if (hasPort(IPSEC_PORT) || read32(bytes, at) === WIREGUARD_DATA) return 'vpn';
  if (isTunnelled(bytes[at]) && bytes[at + 1] === 0) return 'gateway';
  const version = bytes[at] >> 4;
  return (version === 4 || version === 6) && ip.statedLength(bytes, at) === end - at ? 'ipInIp' : undefined;
}

/** Past any transport header, and long enough that zeros are no accident. */
const BLANK_FROM = 60;
const MIN_BLANK_BYTES = 32;

function isBlank({ bytes, transportStart, end }: Packet): boolean {
  let at = transportStart + BLANK_FROM;
  if (end - at < MIN_BLANK_BYTES) return false;
  while (at < end && bytes[at] === bytes[end - 1]) at++;
  return at === end;
}

/** A forwarded packet is seen again at once, with only its outermost fields changed. */
const DUPLICATE_WITHIN_MS = 2;
const DUPLICATE_WITHIN_PACKETS = 16;
const HASHED_TAIL_BYTES = 20;

function hashOf({ bytes, start, end, length, version }: Packet): number {
  let hash = length ^ (version === 4 ? read16(bytes, start + ipv4.IDENTIFICATION) << 16 : 0);
  for (let at = end - HASHED_TAIL_BYTES; at < end; at += 4)
    hash = Math.imul(hash ^ (hash >>> 15) ^ read32(bytes, at), 0x9e3779b1);
  return hash;
}

const percent = (share: number): string => `${Math.round(100 * share)}%`;

function noIp(frames: number): Caveat {
  return {
    kind: 'no_ip',
    cause: `${frames === 1 ? 'its one frame holds no' : `none of its ${frames} frames holds`} IP, so either the interface carries other protocols or the file names the wrong link type`,
    remedy: 'capture on the interface that has the IP address, or correct the type with "editcap -T"',
    decisive: true,
  };
}

export class Survey {
  private packets = 0;
  private bytes = 0;
  private readonly wrappedBytes: Record<Encapsulation, number> = { gateway: 0, ipInIp: 0, vpn: 0 };
  private blankBytes = 0;
  private duplicates = 0;
  private lastMs = 0;
  private readonly recent: { hash: number; atMs: number }[] = [];

  add(packet: Packet, nowMs: number): void {
    const [encapsulation, hash] = [encapsulationOf(packet), hashOf(packet)];
    if (encapsulation) this.wrappedBytes[encapsulation] += packet.length;
    if (isBlank(packet)) this.blankBytes += packet.length;
    if (this.recent.some((each) => each.hash === hash && nowMs - each.atMs <= DUPLICATE_WITHIN_MS))
      this.duplicates++;
    this.recent[this.packets++ % DUPLICATE_WITHIN_PACKETS] = { hash, atMs: nowMs };
    this.bytes += packet.length;
    this.lastMs = nowMs;
  }

  get meanPacketBytes(): number {
    return this.bytes / this.packets;
  }

  /** History refers only to what was sent a round trip ago, so its figures depend on the capture's times. */
  timingCaveats(roundTripMs: number): Caveat[] {
    if (this.packets < MIN_PACKETS || this.lastMs > MIN_ROUND_TRIPS * roundTripMs) return [];
    const cause = `it lasts ${Math.round(this.lastMs)} ms, too few round trips to judge by, which understates history and overstates a hold`;
    const remedy = 'capture for a minute or more, on the slow link itself';
    return [{ kind: 'brief', cause, remedy, decisive: false }];
  }

  /** Returns the caveats, the decisive ones first. */
  caveats(counters: FrameCounters): Caveat[] {
    const found: Caveat[] = [];
    const note = (kind: string, share: number, decisiveFrom: number, what: string, remedy: string): void => {
      if (share >= NOTABLE_SHARE)
        found.push({ kind, cause: `${percent(share)} of ${what}`, remedy, decisive: share >= decisiveFrom });
    };
    const { truncated_bytes: cut, encrypted_frames: encrypted, ip_packets: frames } = counters;
    const { gateway, ipInIp, vpn } = this.wrappedBytes;

    // What a snap length leaves whole is the shortest packets, which are no fair sample.
    note(
      'truncated',
      cut / (cut + this.bytes),
      NOTABLE_SHARE,
      'its bytes are in packets cut by the snap length, which are left out',
      'capture whole packets, with "tcpdump -s 0"',
    );
    note(
      'malformed',
      counters.malformed_packets / frames,
      DECISIVE_SHARE,
      'its packets are malformed, or were cut short afterwards',
      'use the capture as tcpdump wrote it',
    );
    note(
      'encrypted_link',
      encrypted / (encrypted + frames),
      DECISIVE_SHARE,
      'its data frames are encrypted by the link',
      ENCRYPTED_LINK_REMEDY,
    );
    if (gateway > NOTABLE_SHARE * ipInIp) {
      note(
        'tunnel',
        (gateway + ipInIp) / this.bytes,
        DECISIVE_SHARE,
        "its bytes are a tunnel's own outer packets, which are already compressed",
        'capture on the inner side, as with "tcpdump -i ipcomp0", or restore them with "ipcomp decode"',
      );
    } else {
      note(
        'tunnel',
        ipInIp / this.bytes,
        Infinity,
        "its bytes are already a tunnel's outer packets, with IP inside IP",
        'capture on the inner side, or unwrap them with "ipcomp decode"',
      );
    }
    note(
      'vpn',
      vpn / this.bytes,
      DECISIVE_SHARE,
      'its bytes are the encrypted packets of a VPN, which hide what could be saved',
      'capture inside the VPN, as with "tcpdump -i wg0", which is where the gateway would run',
    );
    note(
      'duplicates',
      this.duplicates / this.packets,
      Infinity,
      'its packets repeat the one just before, which flatters history and PPP',
      'capture on one interface, not on "any" or a mirror of both sides',
    );
    if (this.blankBytes >= DECISIVE_SHARE * this.bytes)
      note(
        'blank',
        this.blankBytes / this.bytes,
        Infinity,
        'its bytes are in packets filled with one value, as test tools and anonymisers leave them',
        'capture real traffic',
      );
    if (frames === 0 && counters.non_ip_frames > 0) found.push(noIp(counters.non_ip_frames));
    if (this.packets < ENOUGH_PACKETS && !found.some(({ decisive }) => decisive))
      found.push(this.fewPackets());
    return found.sort((a, b) => Number(b.decisive) - Number(a.decisive));
  }

  private fewPackets(): Caveat {
    const { packets } = this;
    const decisive = packets < MIN_PACKETS;
    const count =
      packets === 0 ? 'no whole IP packets' : `only ${packets} whole IP packet${packets === 1 ? '' : 's'}`;
    return {
      kind: 'few_packets',
      cause: `it has ${count}${packets === 0 ? '' : decisive ? ', too few to judge by' : ', so the figures are rough'}`,
      remedy: 'capture a few thousand of the usual traffic, as with "tcpdump -c 20000"',
      decisive,
    };
  }
}
