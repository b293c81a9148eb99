/** From the TUN device to a peer: picks the peer, drops what has looped, and clamps TCP's MSS. */
import type { PacketSink } from '../io/worker-io.js';
import { Verdict } from '../stats/verdict.js';
import { isRedirect } from '../wire/icmp.js';
import type { Packet } from '../wire/packet.js';
import { ICMPV6 } from '../wire/protocol.js';
import { clampMss } from '../wire/tcp.js';
import type { PeerTable } from './peer-table.js';
import type { WorkerContext } from './worker-context.js';

export class OutboundRouter implements PacketSink {
  constructor(private readonly worker: { readonly peers: PeerTable } & WorkerContext) {}

  take(inner: Packet): void {
    const { config, drops, peers, now } = this.worker;
    if (isLinkLocalMulticast(inner)) return;
    const peer = peers.toward(inner);
    // A hub's kernel sends redirects, since both peers are on one device.
    if (isRedirect(inner) && peer?.config.mode !== 'transport') return;
    if (peer === undefined) return drops.record(peer, 'tx', Verdict.no_peer, 1, inner);
    if (peer.link.transport.isLooped(inner, now)) return peer.dropOutbound(Verdict.looped, 1);
    if (config.interface.clampMss && peer.mtu > 0) clampMss(inner, peer.mtu);
    this.worker.localHosts.sent(inner);
    peer.send(inner);
  }

  takeMalformed(): void {
    this.worker.drops.record(undefined, 'tx', Verdict.bad_inner);
  }
}

/** The kernel's own multicast reports and solicitations are for the device, not for any peer. */
function isLinkLocalMulticast({ bytes, protocol, destinationAt }: Packet): boolean {
  return protocol === ICMPV6 && bytes[destinationAt] === 0xff && bytes[destinationAt + 1] === 0x02;
}
