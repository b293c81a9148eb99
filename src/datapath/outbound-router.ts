/** From the TUN device to a peer's station: pick the peer, clamp the MSS, answer what is too big. */
import type { PacketSink } from '../io/tun.js';
import { LoopDetector } from './loop-detector.js';
import { sizeLimit } from '../channel/compressor.js';
import type { Peer } from './peer-table.js';
import { Verdict } from '../stats/verdict.js';
import { emitTooBig, isRedirect, mayAnswer } from '../wire/icmp.js';
import { MINIMUM_MTU } from '../wire/ipv6.js';
import { Packet } from '../wire/packet.js';
import { ICMPV6 } from '../wire/protocol.js';
import { clampMss } from '../wire/tcp.js';
import type { LaneContext } from './worker-context.js';
import type { PeerPipeline } from './peer-pipeline.js';

const ICMP_BURST = 20;
const ICMP_PER_MS = 0.1;

export class Departures implements PacketSink {
  private readonly loops = new LoopDetector();
  private readonly icmp = new Packet();
  private readonly icmpBytes = new Uint8Array(MINIMUM_MTU);
  private icmpTokens = ICMP_BURST;
  private icmpAt = 0;

  /** `stations` are by the peer's index. */
  constructor(
    private readonly lane: LaneContext,
    private readonly stations: readonly PeerPipeline[],
  ) {}

  take(inner: Packet): void {
    const { inbound, config, now } = this.lane;
    if (isLinkLocalChatter(inner)) return;
    const peer = inbound.peers.toward(inner);
    // A hub's kernel sends redirects, since both peers are on one device.
    if (isRedirect(inner) && peer?.policy.mode !== 'transport') return;
    if (peer === undefined) return this.drop(peer, inner, Verdict.no_peer);
    if (this.loops.catches(peer, inner, config.interface.listenPort, now))
      return this.drop(peer, inner, Verdict.looped);
    if (config.interface.clampMss && peer.mtu > 0) clampMss(inner, peer.mtu);
    this.stations[peer.index].send(inner);
  }

  takeMalformed(): void {
    this.lane.drops.add(undefined, 'tx', Verdict.bad_inner);
  }

  drop(peer: Peer | undefined, inner: Packet, reason: Verdict): void {
    const { drops } = this.lane;
    if (peer && reason === Verdict.too_big) this.reportMtu(inner, sizeLimit(inner, peer.mtu));
    if (!drops.count(peer, 'tx', reason)) return;
    drops.explain(
      peer,
      'tx',
      reason,
      inner.bytes.slice(inner.destinationAt, inner.destinationAt + inner.addressBytes),
    );
  }

  private reportMtu(offender: Packet, mtu: number): void {
    const { counters, writer } = this.lane;
    this.icmpTokens = Math.min(
      this.icmpTokens + Math.max(counters.now - this.icmpAt, 0) * ICMP_PER_MS,
      ICMP_BURST,
    );
    this.icmpAt = counters.now;
    if (this.icmpTokens < 1 || offender.length <= mtu || !mayAnswer(offender)) return;
    this.icmpTokens--;
    this.icmp.parse(this.icmpBytes, 0, emitTooBig(offender, mtu, this.icmpBytes, 0));
    writer.push(this.icmp);
  }
}

/** The kernel's own multicast reports and solicitations are for the device, not for any peer. */
function isLinkLocalChatter({ bytes, protocol, destinationAt }: Packet): boolean {
  return protocol === ICMPV6 && bytes[destinationAt] === 0xff && bytes[destinationAt + 1] === 0x02;
}
