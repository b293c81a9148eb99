/** The way in: find the peer, restore the packet, check its source, carry over the congestion mark. */
import { equal } from '../bytes.js';
import { propagateEcn } from '../wire/ecn.js';
import { Packet } from '../wire/packet.js';
import { IPCOMP, UDP } from '../wire/protocol.js';
import { seemsUnfinished } from '../wire/resplit.js';
import type { Peer, PeerTable } from './peer-table.js';
import { Decompressor, isTunnelled } from '../channel/decompressor.js';
import { Verdict, isDrop } from '../stats/verdict.js';

/** Carrier `udp` has no header: a first byte of 4 or 41 starts IPComp's, and 0x4_ or 0x6_ a plain packet. */
export function startsIpcomp(firstByte: number): boolean {
  return isTunnelled(firstByte);
}

/** The whole payload of a UDP keepalive, as in RFC 3948. */
export const KEEPALIVE = 0xff;

export class Inbound extends Decompressor {
  /** The last outer packet of carrier `ip`, and its sender if that is known. */
  readonly outer = new Packet();
  peer: Peer | undefined;

  constructor(
    public peers: PeerTable,
    private readonly listenPort: number,
  ) {
    super();
  }

  /** Takes a whole outer packet of protocol 108, 4 or 41. Unless it is dropped, `packet` is the inner one. */
  fromIp(bytes: Uint8Array, start: number, end: number): Verdict {
    return this.identify(bytes, start, end) ?? this.fromOuter(this.peer as Peer);
  }

  /** The first half of `fromIp`: sets `outer` and `peer`, or returns the reason why not. */
  identify(bytes: Uint8Array, start: number, end: number): Verdict | undefined {
    this.peer = undefined;
    if (!this.outer.parse(bytes, start, end)) return Verdict.truncated;
    this.peer = this.peers.senderOf(this.outer);
    return this.peer === undefined ? Verdict.unknown_source : undefined;
  }

  /** The second half. */
  fromOuter(peer: Peer): Verdict {
    const { outer } = this;
    const { bytes, end } = outer;
    if (peer.policy.mode === 'transport') {
      if (outer.protocol !== IPCOMP) return Verdict.wrong_mode;
      const verdict = this.rebuild(peer.acceptors, outer);
      return !isDrop(verdict) && isTunnelled(this.packet.protocol) ? Verdict.wrong_mode : verdict;
    }
    if (outer.protocol === IPCOMP) {
      return this.admit(
        peer,
        outer.trafficClass,
        this.unwrap(peer.acceptors, bytes, outer.transportStart, end),
      );
    }
    const whole = this.take(outer.protocol, bytes, outer.transportStart, end);
    if (!whole) return Verdict.bad_inner;
    const { packet } = this;
    const merged = packet.protocol === UDP && seemsUnfinished(packet) && !packet.checksumsHold();
    return this.admit(peer, outer.trafficClass, merged ? Verdict.merged : Verdict.plain);
  }

  /** Takes the payload of a UDP datagram from the peer. */
  fromUdp(peer: Peer, trafficClass: number, bytes: Uint8Array, start: number, end: number): Verdict {
    if (start === end) return Verdict.truncated;
    if (startsIpcomp(bytes[start]))
      return this.admit(peer, trafficClass, this.unwrap(peer.acceptors, bytes, start, end));
    return this.fromLink(peer, trafficClass, Verdict.plain, bytes, start, end);
  }

  /** Takes an inner packet that is already restored. */
  fromLink(
    peer: Peer,
    trafficClass: number,
    outcome: Verdict,
    bytes: Uint8Array,
    start: number,
    end: number,
  ): Verdict {
    return this.admit(peer, trafficClass, this.packet.parse(bytes, start, end) ? outcome : Verdict.bad_inner);
  }

  private admit(peer: Peer, outerTrafficClass: number, verdict: Verdict): Verdict {
    if (isDrop(verdict)) return verdict;
    if (this.peers.behind(this.packet) !== peer) return Verdict.forbidden_source;
    if (this.wouldComeBack(peer)) return Verdict.nested;
    return propagateEcn(outerTrafficClass, this.packet) ? verdict : Verdict.congestion;
  }

  /** A tunnel packet from the peer's own endpoint would reach our sockets, and be decompressed again. */
  private wouldComeBack({ path }: Peer): boolean {
    const { bytes, protocol, destinationPort, sourceAt, addressBytes } = this.packet;
    const ours =
      protocol === UDP ? destinationPort === this.listenPort : protocol === IPCOMP || isTunnelled(protocol);
    return (
      ours && path?.remote.length === addressBytes && equal(bytes, sourceAt, path.remote, 0, addressBytes)
    );
  }
}
