// Prints the bytes that the built packet path allocates for each packet, once it is optimised.
import { allocate } from '../../dist/bytes.js';
import { CoderPool } from '../../dist/codec/index.js';
import { Inbound } from '../../dist/datapath/inbound.js';
import { Compressor } from '../../dist/channel/compressor.js';
import { Peer, PeerTable } from '../../dist/datapath/peer-table.js';
import { defaultAssociation, policyOf } from '../../dist/channel/policy.js';
import { isDrop } from '../../dist/stats/verdict.js';
import { Packet } from '../../dist/wire/packet.js';
import { noise, prose } from './data.js';
import { bytesOf, tcp } from './packets.js';

const PACKETS = 20_000;
const address = Uint8Array.from(bytesOf('192.0.2.1'));
const peer = new Peer(policyOf({ send: defaultAssociation(process.argv[2]) }), new CoderPool());
peer.follow({ remote: address, local: address, port: 0, mtu: 1500 });
const [outbound, inbound, packet, arena] = [
  new Compressor(),
  new Inbound(new PeerTable([peer]), 0),
  new Packet(),
  allocate(8192),
];
arena.set(tcp(prose(400)), 0);
arena.set(tcp(noise(400), { dport: 443 }), 1024);

function carry() {
  const before = process.memoryUsage().heapUsed;
  for (let i = 0; i < PACKETS; i++) {
    packet.parse(arena, 1024 * (i & 1), 1024 * (i & 1) + 440);
    outbound.encapsulate(peer, packet, arena, 4096);
    if (isDrop(inbound.fromIp(arena, 4096, 4096 + outbound.length))) throw new Error('a packet was dropped');
  }
  return (process.memoryUsage().heapUsed - before) / PACKETS;
}

for (let i = 0; i < 3; i++) carry();
console.log(carry());
