/**
 * Carrier `ip`, over raw sockets.
 *
 *     tunnel mode       | outer IP header, protocol 108, 4 or 41 | payload |
 *     transport mode    | payload, which is itself an IP packet            |
 */
import { copy, write16 } from '../bytes.js';
import type { Route } from '../path/path.js';
import { versionOf } from '../wire/address.js';
import * as ip from '../wire/ip.js';
import * as ipv4 from '../wire/ipv4.js';
import { Packet } from '../wire/packet.js';
import { IPCOMP, isTunnelled } from '../wire/protocol.js';
import { sendFragments, unfragmentedBytes } from './fragmenter.js';
import type { LoopDetector } from './loop-detector.js';
import { type Datagram, type Transport, type TransportContext, followsRoute } from './transport.js';

/** A thread's transports share it, since each uses it within one call. */
const outer = new Packet();

/** Sends whole IP packets as they are, as transport mode needs. */
export class RawIpTransport implements Transport {
  readonly bytes: Uint8Array;
  readonly wakeAt = Infinity;
  /** Where the packet that is being written starts. */
  protected at = 0;

  constructor(
    protected readonly context: TransportContext,
    private readonly loops: LoopDetector,
  ) {
    this.bytes = context.buffer.bytes;
  }

  get mtu(): number {
    return this.context.path.mtu;
  }

  reserve(dontFragment: boolean): number {
    const { route } = this.context.path;
    return route?.mtu ? (this.at = this.context.buffer.reserve('raw', route, dontFragment)) : -1;
  }

  commit(length: number, _protocol: number, _trafficClass: number): void {
    const { context, bytes, at } = this;
    if (length <= context.path.mtu) return context.transmit(length, 0, length, 1, true);
    copy(bytes, at, at + length, unfragmentedBytes, 0);
    sendFragments(context, length);
  }

  unwrap(datagram: Datagram): boolean {
    if (!outer.parse(datagram.bytes, datagram.start, datagram.end)) return false;
    datagram.protocol = outer.protocol;
    datagram.trafficClass = outer.trafficClass;
    datagram.wireBytes = outer.length;
    return true;
  }

  isLooped(packet: Packet, now: number): boolean {
    const compressed = packet.protocol === IPCOMP && followsRoute(packet, this.context.path);
    return compressed || this.loops.cameBack(packet, now);
  }
}

/** Puts an outer IP header before each payload. */
export class IpTunnelTransport extends RawIpTransport {
  private dontFragment = false;

  override get mtu(): number {
    return super.mtu && super.mtu - this.headerBytes;
  }

  private get headerBytes(): number {
    return ip.headerBytes(versionOf((this.context.path.route as Route).remote));
  }

  override reserve(dontFragment: boolean): number {
    this.dontFragment = dontFragment;
    return super.reserve(dontFragment) < 0 ? -1 : this.at + this.headerBytes;
  }

  /** DSCP and ECN are copied together, which is RFC 6040's normal mode; DF is copied as RFC 2003 asks. */
  override commit(payloadBytes: number, protocol: number, trafficClass: number): void {
    const { bytes, at } = this;
    const { local, remote } = this.context.path.route as Route;
    const length = this.headerBytes + payloadBytes;
    ip.emit(bytes, at, local, remote, protocol, trafficClass);
    if (remote.length === 4 && this.dontFragment) write16(bytes, at + ipv4.FRAGMENTATION, ipv4.DONT_FRAGMENT);
    ip.seal(bytes, at, length);
    super.commit(length, protocol, trafficClass);
  }

  override unwrap(datagram: Datagram): boolean {
    if (!super.unwrap(datagram)) return false;
    datagram.start = outer.transportStart;
    return true;
  }

  override isLooped(packet: Packet): boolean {
    const { protocol } = packet;
    return (protocol === IPCOMP || isTunnelled(protocol)) && followsRoute(packet, this.context.path);
  }
}
