/**
 * Tunnel mode of RFC 3173: each packet is compressed alone, and nothing is remembered.
 *
 *     compressed    | IPComp header | the inner packet, compressed |      protocol 108
 *     plain         | the inner packet |                                  protocol 4 or 41
 *
 * Where the transport carries no protocol number, the first byte tells the two apart: 4 or 41 starts an IPComp
 * header, and 0x4_ or 0x6_ an IP packet.
 */
import { Verdict, isDrop } from '../../stats/verdict.js';
import { type Payload, UNLABELLED } from '../../transport/transport.js';
import type { Packet } from '../../wire/packet.js';
import { IPCOMP, IPV4, IPV6, UDP, isTunnelled } from '../../wire/protocol.js';
import { hasPartialChecksum } from '../../wire/resplit.js';
import type { Channel, ChannelContext } from '../channel.js';
import { forbidsFragmenting, sizeLimit } from '../compressor.js';

export class TunnelModeChannel implements Channel {
  readonly wakeAt = Infinity;

  constructor(protected readonly context: ChannelContext) {}

  send(inner: Packet): Verdict | undefined {
    const { context } = this;
    const { writer, mtu } = context;
    const at = writer.reserve(forbidsFragmenting(inner));
    if (at < 0) return Verdict.unreachable;
    // The size is judged before compressing, so that a size which passes once passes always.
    if (inner.length > mtu && inner.length > sizeLimit(inner, mtu)) return Verdict.too_big;
    const outcome = this.encode(inner, writer.bytes, at);
    const protocol = outcome === Verdict.compressed ? IPCOMP : inner.version === 4 ? IPV4 : IPV6;
    context.countSent(inner, outcome);
    writer.commit(context.compressor.length, protocol, inner.trafficClass);
    return undefined;
  }

  receive(payload: Payload): void {
    const { context } = this;
    const verdict = this.decode(payload);
    const { packet, cpi } = context.decompressor;
    if (isDrop(verdict)) context.dropInbound(verdict, cpi);
    else if (context.deliver(packet, verdict, payload.trafficClass, payload.wireBytes))
      context.confirmSender();
  }

  protected encode(inner: Packet, target: Uint8Array, at: number): Verdict {
    return this.context.compressor.tunnelMode(this.context.codecs, inner, target, at);
  }

  /** Unless the verdict is a drop, the inner packet is in `decompressor.packet`. */
  protected decode({ bytes, start, end, protocol }: Payload): Verdict {
    const { decompressor, codecs } = this.context;
    const { packet } = decompressor;
    if (protocol === UNLABELLED && start === end) return Verdict.truncated;
    if (protocol === UNLABELLED ? isTunnelled(bytes[start]) : protocol === IPCOMP)
      return decompressor.tunnelMode(codecs.acceptors, bytes, start, end);
    if (protocol === UNLABELLED) return packet.parse(bytes, start, end) ? Verdict.plain : Verdict.bad_inner;
    if (!decompressor.plain(protocol, bytes, start, end)) return Verdict.bad_inner;
    const merged = packet.protocol === UDP && hasPartialChecksum(packet) && !packet.checksumsValid();
    return merged ? Verdict.merged : Verdict.plain;
  }
}
