/**
 * A peer's transport is its last stage on the way out, and its first on the way in. It adds and removes the
 * outer headers, knows their size, and decides when a keepalive is due. It does not look into payloads.
 */
import { equal } from '../bytes.js';
import type { Endpoint } from '../path/endpoint.js';
import type { Path } from '../path/path.js';
import type { Verdict } from '../stats/verdict.js';
import { MAX_PACKET_BYTES } from '../wire/ip.js';
import type { Packet } from '../wire/packet.js';

/** Room for the largest payload with its headers. */
export const MAX_OUTER_BYTES = MAX_PACKET_BYTES + 80;

/** In place of a protocol number: a UDP payload, whose first byte must say what it is. */
export const UNLABELLED = -1;
/** In place of a protocol number: bytes from a serial line, cut at no particular place. */
export const BYTE_STREAM = -2;

/** What came from the peer, with the outer headers removed. Its bytes are valid only during the call. */
export interface Payload {
  bytes: Uint8Array;
  start: number;
  end: number;
  /** The IP protocol number that the outer header gave it, UNLABELLED or BYTE_STREAM. */
  protocol: number;
  trafficClass: number;
  /** Its size on the link, with all headers. */
  wireBytes: number;
  /** Set by a private session: how many packets the peer sent after this one, up to the newest that has come. */
  lateBy?: number;
}

/** What a socket received. Each stage narrows it in place, so a packet costs no object. */
export interface Datagram extends Payload {
  from: Endpoint;
}

export function newDatagram(bytes: Uint8Array, protocol: number): Datagram {
  const from = { remote: new Uint8Array(0), port: 0, local: new Uint8Array(0) };
  return {
    bytes,
    start: 0,
    end: bytes.length,
    protocol,
    trafficClass: 0,
    wireBytes: bytes.length,
    lateBy: 0,
    from,
  };
}

/** Takes a stage's outbound payloads. Each is written in place, between a `reserve` and a `commit`. */
export interface PayloadWriter {
  readonly bytes: Uint8Array;
  /** The largest payload that crosses in one piece; 0 while the peer is unreachable. */
  readonly mtu: number;
  /** Whether only the peer's gateway can read the payloads, which therefore need not look like IPComp to others. */
  readonly isPrivate?: boolean;
  /** Returns where in `bytes` to write a payload of any size, or -1 if the peer is unreachable. */
  reserve(dontFragment: boolean): number;
  /** `protocol` is the payload's IP protocol number, for a transport that has a field for it. */
  commit(length: number, protocol: number, trafficClass: number): void;
}

export interface Transport extends PayloadWriter {
  /** When `tick` is next due; Infinity for never. */
  readonly wakeAt: number;
  /** Narrows the datagram to its payload. Returns false if it ends within its headers. */
  unwrap(datagram: Datagram): boolean;
  /** Whether a packet from the TUN device is one of our own outer packets, which the host has routed back. */
  isLooped(packet: Packet, now: number): boolean;
  tick?(now: number): void;
  /** The bytes that a serial line has yet to send. */
  backlog?(): number;
  close?(): void;
}

export type SocketKind = 'raw' | 'udp';

/** The worker's batch of outer packets. */
export interface OuterBuffer {
  readonly bytes: Uint8Array;
  /** Returns where in `bytes` to write the next packet, with MAX_OUTER_BYTES of room. */
  reserve(kind: SocketKind, to: Endpoint, dontFragment: boolean): number;
}

/** What a transport needs of its link. */
export interface TransportContext {
  readonly path: Path;
  readonly buffer: OuterBuffer;
  /**
   * Sends what was written to the buffer. It crosses the link as `packets` IP packets of `wireBytes` in all.
   * `last` is false for a fragment that more will follow.
   */
  transmit(length: number, trafficClass: number, wireBytes: number, packets: number, last: boolean): void;
  /** Counts a payload that did not go through the buffer: as sent, or as dropped for the reason given. */
  countDirect(wireBytes: number, dropped?: Verdict): void;
  sendKeepalive(): void;
}

/** Whether the packet goes from our outer address to the peer's. */
export function followsRoute(
  { bytes, sourceAt, destinationAt, addressBytes }: Packet,
  { route }: Path,
): boolean {
  return (
    route?.remote.length === addressBytes &&
    equal(bytes, destinationAt, route.remote, 0, addressBytes) &&
    equal(bytes, sourceAt, route.local, 0, addressBytes)
  );
}
