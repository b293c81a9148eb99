/** The demo without a kernel: the content goes as UDP packets out through the packet path and back in. */
import { write16 } from '../../bytes.js';
import { CoderPool } from '../../codec/index.js';
import { Inbound } from '../../tunnel/inbound.js';
import { Outbound } from '../../tunnel/outbound.js';
import { Peer, PeerTable } from '../../tunnel/peer.js';
import { defaultAssociation, policyOf } from '../../tunnel/settings.js';
import { isDrop } from '../../tunnel/verdict.js';
import * as ipv4 from '../../wire/ipv4.js';
import { Packet } from '../../wire/packet.js';
import { UDP } from '../../wire/protocol.js';
import * as udp from '../../wire/udp.js';
import { FETCHES, type Fetch, LINK_MBITS, type Measurement, contentOf } from './plan.js';

const LINK_MTU = 1500;
const HEADER_BYTES = ipv4.HEADER_BYTES + udp.HEADER_BYTES;
const PAYLOAD_BYTES = LINK_MTU - ipv4.HEADER_BYTES - HEADER_BYTES;

function datagram(payload: Uint8Array): Buffer {
  const bytes = Buffer.concat([new Uint8Array(HEADER_BYTES), payload]);
  ipv4.emit(bytes, 0, Uint8Array.of(198, 51, 100, 2), Uint8Array.of(198, 51, 100, 1), UDP, 0);
  write16(bytes, ipv4.HEADER_BYTES + udp.LENGTH, udp.HEADER_BYTES + payload.length);
  ipv4.seal(bytes, 0, bytes.length);
  return bytes;
}

function carry({ content, codec }: Fetch): Measurement {
  // The peer is its own far end, so one object serves for both.
  const address = Uint8Array.of(192, 0, 2, 1);
  const peer = new Peer(policyOf({ send: codec && defaultAssociation(codec) }), new CoderPool());
  peer.follow({ remote: address, local: address, port: 0, mtu: LINK_MTU });
  const [outbound, inbound] = [new Outbound(), new Inbound(new PeerTable([peer]), 0)];
  const [packet, outer, body] = [new Packet(), new Uint8Array(LINK_MTU), contentOf(content)];

  let [innerBytes, wireBytes] = [0, 0];
  for (let at = 0; at < body.length; at += PAYLOAD_BYTES) {
    const sent = datagram(body.subarray(at, at + PAYLOAD_BYTES));
    packet.parse(sent, 0, sent.length);
    outbound.encapsulate(peer, packet, outer, 0);
    const verdict = inbound.fromIp(outer, 0, outbound.length);
    const { bytes, start, end } = inbound.packet;
    if (isDrop(verdict) || !sent.equals(bytes.subarray(start, end)))
      throw new Error('a packet did not arrive intact');
    innerBytes += sent.length;
    wireBytes += codec ? outbound.length : sent.length;
  }
  return { seconds: (8 * wireBytes) / (LINK_MBITS * 1e6), innerBytes, wireBytes };
}

export function inMemory(): Measurement[] {
  return FETCHES.map(carry);
}
