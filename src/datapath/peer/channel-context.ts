/** What the channel is given of its peer. Inner packets are counted here, and those that it restores are checked. */
import { equal } from '../../bytes.js';
import type { ChannelContext } from '../../channel/channel.js';
import type { PeerCodecs } from '../../channel/policy.js';
import type { Log } from '../../health/log-limiter.js';
import { sameAddress } from '../../path/endpoint.js';
import type { Path } from '../../path/path.js';
import { countOnLink } from '../../stats/peer-counters.js';
import { serviceOf } from '../../stats/services.js';
import { Verdict } from '../../stats/verdict.js';
import { TokenBucket } from '../../token-bucket.js';
import type { PayloadWriter } from '../../transport/transport.js';
import { propagateEcn } from '../../wire/ecn.js';
import type { Packet } from '../../wire/packet.js';
import { ICMP, ICMPV6, IPCOMP, UDP, isTunnelled } from '../../wire/protocol.js';
import { clampMss } from '../../wire/tcp.js';
import type { Link } from '../link/link.js';
import { InboundContext } from './stage-contexts.js';

export class PeerChannelContext extends InboundContext implements ChannelContext {
  readonly compressor = this.worker.compressor;
  readonly decompressor = this.worker.decompressor;
  readonly log: Log = this.peer.log;
  /** Each of these errors costs the link a packet. */
  private refusals: TokenBucket | undefined = undefined;

  get path(): Path {
    return this.peer.link.path;
  }

  get codecs(): PeerCodecs {
    return this.peer.codecs;
  }

  get writer(): PayloadWriter {
    return this.peer.session.writer;
  }

  get mtu(): number {
    return this.peer.mtu;
  }

  countSent(inner: Packet, outcome: Verdict): void {
    const { sender, counters, now } = this.worker;
    const { link, usage, config } = this.peer;
    const service = serviceOf(inner);
    const slots = counters.usage ? counters.usage.slotsOf(usage, inner, service, true) : 0;
    sender.addInner(outcome, service, inner.length, slots);
    // In transport mode, answers that come plain do not pass through the gateway.
    link.path.liveness.sentInner(service, inner.length, config.mode === 'tunnel', now);
    link.lastInner = inner;
  }

  dropOutbound(reason: Verdict, packets: number): void {
    this.peer.dropOutbound(reason, packets);
  }

  deliver(inner: Packet, outcome: Verdict, trafficClass: number, wireBytes: number): boolean {
    const { counters, config, io, now, drops } = this.worker;
    const { peer } = this;
    const link = peer.links.arrival;
    const { prober, path, pace } = link;
    // An answer to a probe may come from any address of the peer's, so this goes before the checks.
    if ((inner.protocol === ICMP || inner.protocol === ICMPV6) && prober?.receive(inner, now)) {
      this.countOverhead(wireBytes);
      return true;
    }
    const service = serviceOf(inner);
    path.liveness.receivedInner(service, now);
    const dropped = peer.config.mode === 'tunnel' ? this.checkInner(inner, trafficClass) : undefined;
    if (dropped !== undefined) {
      counters.usage?.count(counters.usage.slotsOf(peer.usage, inner, service, false), 0, wireBytes);
      drops.record(peer, 'rx', dropped, 1, inner);
      return false;
    }
    link.heartbeat?.heardTraffic(now);
    const refusal = this.refusalOf(inner, link);
    const slots = counters.usage ? counters.usage.slotsOf(peer.usage, inner, service, false) : 0;
    path.liveness.heard(now);
    if (refusal !== undefined) {
      counters.countRefused(peer.counters.rx, wireBytes, slots);
      countOnLink(link.bytes, 'rx', 0, wireBytes);
      drops.record(peer, 'rx', refusal);
      return true;
    }
    counters.count(peer.counters, 'rx', outcome, service, inner.length, wireBytes, slots);
    countOnLink(link.bytes, 'rx', inner.length, wireBytes);
    if (config.interface.clampMss && peer.mtu > 0) clampMss(inner, peer.mtu);
    if (pace) path.rtt.tcp.received(inner, now);
    if (prober && prober.discovery.watchedSize > 0) prober.discovery.received(inner, now);
    this.worker.localHosts.received(inner);
    io.tun.write(inner);
    return true;
  }

  channelChanged(): void {
    this.peer.mtuChanged();
  }

  warn(message: string): void {
    this.peer.warn(message);
  }

  /** Why a sound packet may not cross, if it may not. */
  private refusalOf(inner: Packet, link: Link): Verdict | undefined {
    const { config, links, quota } = this.peer;
    if (link.allowance.only?.admits(inner, false) === false) {
      // A peer that has been told our `only` refuses such packets itself.
      if (!config.encrypt || links.limits.isIgnored) this.tellSender(inner);
      return Verdict.not_allowed;
    }
    if (config.isolate && this.isForIsolatedPeer(inner)) {
      this.tellSender(inner);
      return Verdict.isolated;
    }
    return quota.admits(link, inner, false) ? undefined : Verdict.over_quota;
  }

  private isForIsolatedPeer(inner: Packet): boolean {
    const { peers, config } = this.worker;
    const to = peers.toward(inner);
    if (to === undefined || to === this.peer || !to.config.isolate) return false;
    const destination = inner.bytes.subarray(inner.destinationAt, inner.destinationAt + inner.addressBytes);
    return !config.interface.addresses.some(({ address }) => sameAddress(address, destination));
  }

  private tellSender(inner: Packet): void {
    const { peer, worker } = this;
    const error = (this.refusals ??= new TokenBucket(2, 10)).take(worker.now) && worker.prohibit(inner);
    if (error) peer.sendLater(error);
  }

  /** Checks a tunnelled packet's source, and gives it the outer header's congestion mark. */
  private checkInner(inner: Packet, outerTrafficClass: number): Verdict | undefined {
    const { peers, config } = this.worker;
    const { bytes, protocol, sourceAt, addressBytes } = inner;
    const remote = this.path.route?.remote;
    if (peers.behind(inner) !== this.peer) return Verdict.forbidden_source;
    // An outer packet from the peer's own endpoint would reach our sockets, and be decompressed again.
    const isOuter =
      protocol === UDP
        ? inner.destinationPort === config.interface.listenPort
        : protocol === IPCOMP || isTunnelled(protocol);
    if (isOuter && remote?.length === addressBytes && equal(bytes, sourceAt, remote, 0, addressBytes))
      return Verdict.nested;
    return propagateEcn(outerTrafficClass, inner) ? undefined : Verdict.congestion;
  }
}
