/** The channel of RFC 3173: each packet is compressed alone, and nothing is remembered. */
import type { Packet } from '../../wire/packet.js';
import { UDP } from '../../wire/protocol.js';
import type { Arrival, Channel, ChannelHost, ChannelStatus } from '../channel.js';
import { KEEPALIVE } from '../../datapath/inbound.js';
import { outerDontFragment } from '../compressor.js';
import { serviceOf } from '../../stats/services.js';
import { Verdict, isDrop } from '../../stats/verdict.js';

const PLAIN_KEEPALIVE = Uint8Array.of(KEEPALIVE);

export class StatelessChannel implements Channel {
  readonly bundles = false;
  /** When the peer was last sent anything. */
  sentAt = -Infinity;

  /** After `keepaliveMs` of silence, a keepalive holds a NAT's mapping open; 0 for never. */
  constructor(
    private readonly host: ChannelHost,
    private readonly keepaliveMs: number,
  ) {}

  get wakeAt(): number {
    const { outlet, peer } = this.host;
    return this.keepaliveMs > 0 && outlet.reaches(peer) ? this.sentAt + this.keepaliveMs : Infinity;
  }

  send(inner: Packet, now: number): Verdict | undefined {
    const { peer, outlet, outbound } = this.host;
    const at = outlet.reserve(peer, outerDontFragment(inner));
    if (at < 0) return Verdict.unreachable;
    const verdict = outbound.encapsulate(peer, inner, outlet.bytes, at);
    if (isDrop(verdict)) return verdict;
    outlet.load(verdict, serviceOf(inner), inner.length);
    outlet.commit(peer, outbound.length, inner.trafficClass);
    this.sentAt = now;
    return undefined;
  }

  receive(arrival: Arrival): void {
    const { host } = this;
    const { bytes, start, end, wireBytes } = arrival;
    if (arrival.protocol !== UDP) return host.settle(host.inbound.fromOuter(host.peer), wireBytes);
    if (end - start === 1 && bytes[start] === KEEPALIVE) {
      host.countOverhead(wireBytes);
      return arrival.vouch();
    }
    const verdict = host.inbound.fromUdp(host.peer, arrival.trafficClass, bytes, start, end);
    host.settle(verdict, wireBytes);
    if (!isDrop(verdict)) arrival.vouch();
  }

  tick(now: number): void {
    if (now < this.wakeAt) return;
    const { peer, outlet } = this.host;
    const keepalive = peer.namedKeepalive ?? PLAIN_KEEPALIVE;
    outlet.bytes.set(keepalive, outlet.reserve(peer, false));
    outlet.commit(peer, keepalive.length, 0);
    this.sentAt = now;
  }

  refresh(): void {}

  status(): ChannelStatus {
    return {};
  }

  close(): void {}
}
