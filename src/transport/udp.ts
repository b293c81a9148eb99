/** Each payload is one UDP datagram, with no header of ours. The kernel writes the headers, and fragments. */
import { copy, write16 } from '../bytes.js';
import type { Route } from '../path/path.js';
import { versionOf } from '../wire/address.js';
import { sum } from '../wire/checksum.js';
import * as ip from '../wire/ip.js';
import * as ipv6 from '../wire/ipv6.js';
import type { Packet } from '../wire/packet.js';
import { UDP } from '../wire/protocol.js';
import * as udp from '../wire/udp.js';
import { sendFragments, unfragmentedBytes } from './fragmenter.js';
import {
  type Datagram,
  type Transport,
  type TransportContext,
  UNLABELLED,
  followsRoute,
} from './transport.js';

/** The size of the IP and UDP headers of a datagram to or from this address. */
export function udpOverheadBytes(remote: Uint8Array): number {
  return ip.headerBytes(versionOf(remote)) + udp.HEADER_BYTES;
}

export class UdpTransport implements Transport {
  readonly bytes: Uint8Array;
  /** Where the payload that is being written starts. */
  private at = 0;

  /** After `keepaliveMs` without sending, a keepalive holds a NAT's mapping open; 0 for never. */
  constructor(
    private readonly context: TransportContext,
    private readonly listenPort: number,
    private readonly keepaliveMs: number,
  ) {
    this.bytes = context.buffer.bytes;
  }

  get mtu(): number {
    const { route, mtu } = this.context.path;
    return route?.mtu ? mtu - udpOverheadBytes(route.remote) : 0;
  }

  get wakeAt(): number {
    return this.keepaliveMs > 0 && this.mtu > 0
      ? this.context.path.liveness.sentAt + this.keepaliveMs
      : Infinity;
  }

  reserve(dontFragment: boolean): number {
    const { route } = this.context.path;
    return route?.mtu ? (this.at = this.context.buffer.reserve('udp', route, dontFragment)) : -1;
  }

  commit(length: number, _protocol: number, trafficClass: number): void {
    const { remote, mtu } = this.context.path.route as Route;
    const wholeBytes = udpOverheadBytes(remote) + length;
    const pathMtu = this.context.path.mtu;
    if (wholeBytes <= pathMtu) return this.context.transmit(length, trafficClass, wholeBytes, 1, true);
    if (pathMtu < mtu) return this.fragment(length, trafficClass);
    const headerBytes =
      ip.headerBytes(versionOf(remote)) + (remote.length === 16 ? ipv6.FRAGMENT_HEADER_BYTES : 0);
    const fragments = Math.ceil((udp.HEADER_BYTES + length) / ((mtu - headerBytes) & ~7));
    const wireBytes = fragments * headerBytes + udp.HEADER_BYTES + length;
    this.context.transmit(length, trafficClass, wireBytes, fragments, true);
  }

  unwrap(datagram: Datagram): boolean {
    datagram.protocol = UNLABELLED;
    datagram.wireBytes = udpOverheadBytes(datagram.from.remote) + datagram.end - datagram.start;
    return true;
  }

  isLooped(packet: Packet): boolean {
    return (
      packet.protocol === UDP && packet.sourcePort === this.ownPort && followsRoute(packet, this.context.path)
    );
  }

  tick(): void {
    this.context.sendKeepalive();
  }

  private get ownPort(): number {
    return this.context.path.route?.localPort || this.listenPort;
  }

  /** The kernel does not know an MTU that probes found, and would make fragments that are too large. */
  private fragment(length: number, trafficClass: number): void {
    const { local, remote, port } = this.context.path.route as Route;
    const headerBytes = udpOverheadBytes(remote);
    const udpAt = headerBytes - udp.HEADER_BYTES;
    ip.emit(unfragmentedBytes, 0, local, remote, UDP, trafficClass);
    copy(this.bytes, this.at, this.at + length, unfragmentedBytes, headerBytes);
    ip.seal(unfragmentedBytes, 0, headerBytes + length);
    write16(unfragmentedBytes, udpAt, this.ownPort);
    write16(unfragmentedBytes, udpAt + 2, port);
    const pseudo = sum(local, 0, local.length) + sum(remote, 0, remote.length) + UDP;
    udp.seal(unfragmentedBytes, udpAt, headerBytes + length, pseudo);
    sendFragments(this.context, headerBytes + length);
  }
}
