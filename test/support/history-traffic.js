// Seeded flows that between them take every form of history's records and payloads.
import { noise, prose, reading } from './data.js';
import { be16, be32, checksum, ip, join, tcp, udp } from './packets.js';

const TEXT = Buffer.from(
  prose(1 << 16)
    .toString()
    .replaceAll('satellite ', 'satellite\n'),
);
const NOISE = noise(1 << 16);
const SYN_OPTIONS = [
  '020405b4 0402080a 00000001 00000000 01030307',
  '020405ac 01030308 01010402',
  '020405a0 01030306 0101080a 00000009 00000000 04020000',
  '02040578 01030302 01030305 01030309 0103030a 020404d2',
];

/** Each gives a flow's next packet. `tools` draws random values, and builds a segment that goes on from the last. */
const MAKERS = {
  http(flow, { below, pick, segment }) {
    if (flow.count % 9 === 0) {
      flow.sport = 32768 + below(28_000);
      return segment(join(), { tcpFlags: pick(2, 0xc2), tcpOptions: pick(...SYN_OPTIONS) });
    }
    const request =
      `GET /api/v1/items/${below(1e6)}?after=${noise(12, flow.count).toString('hex')} HTTP/1.1\r\n` +
      `Host: example.org\r\nAccept-Encoding: gzip, deflate\r\nCookie: id=${flow.source}\r\n\r\n`;
    return segment(Buffer.from(request).subarray(0, pick(undefined, undefined, below(150))));
  },
  bulk: (flow, { part, segment, maxBytes }) => segment(part(TEXT, maxBytes)),
  acks: (flow, { segment }) => segment(join()),
  tls(flow, { below, pick, part, segment, maxBytes }) {
    const body = pick(part(NOISE, 1 + below(90)), part(NOISE, maxBytes - 5), part(TEXT, 80), join());
    return segment(join('170303', be16(pick(body.length, body.length, 16384)), body), { dport: 443 });
  },
  voice(flow, { below, pick, part }) {
    const packets = below(4) ? 1 : pick(2, 3, 40, 900, 0, -1);
    flow.seq += packets;
    flow.clock += below(4) ? 160 * packets : pick(0, 161, 8000, below(3000), below(2 ** 32));
    if (below(60) === 0) flow.source++;
    const first = below(4) ? '8000' : pick('8080', '8065');
    const body = pick(part(NOISE, 20), part(NOISE, 160), Buffer.alloc(160, 0xff), join());
    return udp(join(first, be16(flow.seq), be32(flow.clock), be32(flow.source), body), {
      ...flow,
      dport: 5004,
    });
  },
  readings: (flow) => udp(reading(flow.count), flow),
  polls: (flow, { below, segment }) =>
    segment(
      join(be16(flow.count), '0000 0017 0103 14', ...Array.from({ length: 10 }, () => be16(below(9)))),
      { dport: 502 },
    ),
  // Random bytes, of which a part comes again.
  tokens: (flow, { part }) =>
    udp(join(part(NOISE, 150), NOISE.subarray(0, 60)), { ...flow, sport: 500, dport: 500 }),
  esp: (flow, { below, pick, part }) => ip(50, part(pick(TEXT, NOISE), below(300)), flow),
  fragments(flow, { pick, part }) {
    const extensions = [[44, pick('0001 00000007', '0100 00000007')]];
    return udp(part(TEXT, 248), { ...flow, flags: pick(0x2000, 0x2020, 0x0040), extensions });
  },
  options: (flow, { part, segment }) =>
    segment(part(TEXT, 200), { options: '01010100', extensions: [[0, '010400000000']] }),
  icmp(flow, { pick, part }) {
    const [protocol, error, echo] = flow.version === 4 ? [1, 3, 8] : [58, 1, 128];
    return ip(protocol, join([pick(error, echo), 0], '0000 00000000', udp(part(TEXT, 150), flow)), flow);
  },
};

export const KINDS = Object.keys(MAKERS);

/** Gives a maker of packets in `count` flows, of each kind in turn. No two sides have a flow in common. */
export function traffic(random, { side = 0, count, kinds = KINDS, maxBytes = 1280 }) {
  const below = (limit) => Math.floor(random() * limit);
  const pick = (...choices) => choices[below(choices.length)];
  const part = (bytes, length, from = below(8000)) => bytes.subarray(from, from + length);
  const flows = Array.from({ length: count }, (_, i) => {
    const version = (i + Math.floor(i / kinds.length)) % 3 === 2 ? 6 : 4;
    return {
      ...{ kind: kinds[i % kinds.length], count: 0, version, ttl: pick(64, 64, 9), flow: below(2 ** 20) },
      from: version === 4 ? `10.0.${side}.${i}` : `2001:db8:${side}::${i}`,
      ...{ sport: pick(1024 + i, 40_000 + i, below(65536)), source: below(2 ** 32) },
      ...{ id: 65500, seq: 2 ** 32 - 900, ack: below(2 ** 32), clock: below(2 ** 32) }, // so that they wrap
    };
  });
  return () => {
    const flow = pick(...flows);
    const segment = (payload, fields) => {
      flow.clock += below(50);
      const stamps = flow.ttl === 64 ? join('0101080a', be32(flow.clock), be32(flow.clock - 77)) : '';
      const sack = below(8) ? '' : join('0101050a', be32(flow.ack + 1400), be32(below(2 ** 32)));
      const usual = {
        tcpOptions: join(stamps, sack),
        tcpFlags: pick(16, 24, 24, 17),
        window: pick(500, 503, 60_000),
      };
      const packet = tcp(payload, { ...flow, ...usual, ...fields });
      flow.seq += payload.length + (fields?.tcpFlags ? 1 : 0);
      flow.ack += pick(0, 90);
      return packet;
    };
    const packet = MAKERS[flow.kind](flow, { below, pick, part, segment, maxBytes });
    flow.count++;
    flow.id += pick(1, 1, 2, 9000);
    if (below(20) === 0) packet[8 + below(Math.min(packet.length - 8, 60))] ^= 1 << below(8);
    if (below(4) === 0 && packet[0] === 0x45 && packet[9] === 17) {
      // As a sender leaves them for its network card to finish.
      const pseudo = checksum(join(packet.subarray(12, 20), '0011', packet.subarray(24, 26))) ^ 0xffff;
      packet.writeUInt16BE(0, 10);
      packet.writeUInt16BE(pick(0, pseudo), 26);
    }
    return packet;
  };
}
