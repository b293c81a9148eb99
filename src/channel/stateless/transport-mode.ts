/**
 * Transport mode of RFC 3173: a packet keeps its own header, so each payload is a whole IP packet. Only the
 * compressed ones reach the peer's gateway; its kernel delivers the plain ones directly.
 */
import { equal } from '../../bytes.js';
import type { Route } from '../../path/path.js';
import { Verdict, isDrop } from '../../stats/verdict.js';
import type { Payload } from '../../transport/transport.js';
import { Packet } from '../../wire/packet.js';
import { IPCOMP, isTunnelled } from '../../wire/protocol.js';
import { TunnelModeChannel } from './tunnel-mode.js';

const received = new Packet();

export class TransportModeChannel extends TunnelModeChannel {
  /** The peer knows us by one address, so it would refuse a compressed packet from any other. */
  protected override encode(packet: Packet, target: Uint8Array, at: number): Verdict {
    const { compressor, codecs, path } = this.context;
    const { local } = path.route as Route;
    return equal(packet.bytes, packet.sourceAt, local, 0, local.length)
      ? compressor.transportMode(codecs, packet, target, at)
      : compressor.plain(packet, target, at);
  }

  protected override decode({ bytes, start, end, protocol }: Payload): Verdict {
    const { decompressor, codecs } = this.context;
    if (protocol !== IPCOMP) return Verdict.wrong_mode;
    received.parse(bytes, start, end);
    const verdict = decompressor.transportMode(codecs.acceptors, received);
    return !isDrop(verdict) && isTunnelled(decompressor.packet.protocol) ? Verdict.wrong_mode : verdict;
  }
}
