import { readFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { PacketFinder } from '../../src/capture/packets.js';
import { FrameSplitter, readCapture } from '../../src/capture/reader.js';
import { InputError } from '../../src/errors.js';
import { anyBytes, damaged } from '../support/arbitrary.js';
import { scratch } from '../support/cli.js';
import { DATA, cut, noise, prose } from '../support/data.js';
import { be16, be32, join, pcap, tcp, udp } from '../support/packets.js';
import { contentOf } from '../support/pair.js';

const [V4, V6] = [4, 6].map((version) => udp(prose(50), { version }));
const MACS = '020000000001 020000000002';

async function read(content) {
  const [finder, packets, times] = [new PacketFinder(), [], []];
  const frame = (each) =>
    times.push([each.seconds, each.nanoseconds]) &&
    finder.each(each, (packet) => packets.push(contentOf(packet)));
  const { warning } = await readCapture(
    typeof content === 'string' ? content : scratch()('capture.txt', content),
    { frame },
  );
  return { packets, times, warning, ...finder.counters };
}

function block(type, ...parts) {
  const body = join(...parts, Buffer.alloc(-join(...parts).length & 3));
  return join(be32(type), be32(12 + body.length), body, be32(12 + body.length));
}
const SECTION = block(0x0a0d0d0a, '1a2b3c4d 00010000 ffffffffffffffff');
const describeLink = (linkType, options = '') => block(1, be16(linkType), '0000 00000000', options);
const enhanced = (index, ticks, bytes) =>
  block(6, be32(index), be32(0), be32(ticks), be32(bytes.length), be32(bytes.length), bytes);
const PCAPNG = join(
  SECTION,
  describeLink(101),
  describeLink(1, '0009 0001 09000000'),
  enhanced(1, 1_000_000_007, join(MACS, '86dd', V6)),
  block(0x0bad, '01'),
  enhanced(0, 2_000_001, V4),
  SECTION,
  describeLink(0),
  block(3, be32(4 + V4.length), '02000000', V4),
);

test.skipIf(!DATA)('every public capture gives the counts that tshark gives', async () => {
  const rows = readFileSync(`${DATA}/captures/expected.tsv`, 'utf8')
    .trim()
    .split('\n')
    .slice(1)
    .map((line) => line.split('\t'));
  expect(rows.length).toBeGreaterThan(0);
  for (const [name, frames, packets] of rows) {
    expect(await read(`${DATA}/captures/${name}`), name).toMatchObject({
      frames: Number(frames),
      ip_packets: Number(packets),
      warning: undefined,
    });
  }
});

test.each([
  ['Ethernet with padding', 1, join(MACS, '0800', V4, '00000000'), V4],
  ['VLAN', 1, join(MACS, '8100 0005 86dd', V6), V6],
  ['QinQ', 1, join(MACS, '88a8 0005 8100 0006 0800', V4), V4],
  ['802.3 with SNAP', 1, join(MACS, '0056 aaaa03000000 0800', V4), V4],
  ['PPPoE', 1, join(MACS, '8864 11000001 0064 0057', V6), V6],
  ['MPLS', 1, join(MACS, '8847 000100ff 000201ff', V4), V4],
  ['PPP', 9, join('ff03 0021', V4), V4],
  ['PPP with its fields compressed', 9, join('57', V6), V6],
  ['PPP with a direction', 204, join('01 0021', V4), V4],
  ['Linux cooked', 113, join('0000 0001 0006 0200000000010000 0800', V4), V4],
  ['Linux cooked v2', 276, join('86dd 0000 00000001 0001 00 06 0200000000010000', V6), V6],
  ['loopback', 0, join('1e000000', V6), V6],
  ["OpenBSD's loopback", 108, join('00000002', V4), V4],
  ['raw IPv6', 229, V6, V6],
])('%s', async (_, linkType, frame, packet) =>
  expect((await read(pcap([frame], linkType))).packets).toEqual([packet]),
);

test('pcapng with several interfaces, resolutions and sections, gzipped', async () => {
  expect(await read(gzipSync(PCAPNG))).toMatchObject({
    packets: [V6, V4, V4],
    times: [
      [1, 7],
      [2, 1000],
      [0, 0],
    ],
  });
});

test('what is left out is counted', async () => {
  const frames = [
    join(MACS, '0806', noise(28)),
    [join(MACS, '0800', V4).subarray(0, 60), 92],
    join(MACS, '0800', V4.subarray(0, 40)),
  ];
  expect(await read(pcap(frames, 1))).toMatchObject({
    frames: 3,
    ip_packets: 2,
    non_ip_frames: 1,
    truncated_packets: 1,
    malformed_packets: 1,
    packets: [],
  });
  expect(await read(pcap([V4], 147))).toMatchObject({ unknown_link_frames: 1, unknown_link_types: [147] });
});

describe.each([
  [4, 1460, 2],
  [6, 1440, 4],
])('an oversized IPv%i frame', (version, mss, lengthAt) => {
  test.each([
    [4000, false],
    [4000, true],
    [100_000, true],
  ])('of %i bytes is split to the MTU (length zero: %s)', async (size, zero) => {
    const frame = tcp(noise(size), { version });
    if (zero) frame.writeUInt16BE(0, lengthAt);
    const segments = cut(noise(size), mss).map((data, i) =>
      tcp(data, { version, id: 1 + i, seq: 1 + mss * i }),
    );
    const { packets, ...counters } = await read(pcap([frame]));
    expect(Buffer.concat(packets).equals(Buffer.concat(segments))).toBe(true);
    expect(counters.ip_packets).toBe(1);
    expect(counters.split_packets).toBe(1);
  });
});

test('a file that ends mid-packet gives what came before, and a warning', async () => {
  const whole = pcap([V4, udp(noise(1000))]);
  for (const bytes of [whole, gzipSync(whole)]) {
    expect(await read(bytes.subarray(0, -100))).toMatchObject({
      packets: [V4],
      warning: expect.stringContaining('ends in the middle of a packet'),
    });
  }
});

test.each([
  [Buffer.alloc(0), 'it is empty'],
  [prose(500), 'not a pcap or pcapng capture'],
  [join('28b52ffd', noise(50)), 'compressed with zstd'],
  [join('1f8b', noise(50)), 'gzip data is damaged'],
  [join(pcap([]), be32(0), be32(0), 'fffffff0 fffffff0'), 'claims a length of 4294967280'],
  [join(SECTION, '00000006 7ffffff0 00000000'), 'claims a length of 2147483632'],
  [join(SECTION, '00000006 00000000 00000000'), 'claims a length of 0'],
  [join(SECTION, enhanced(3, 0, V4)), 'interface 3'],
])('refusal %#', (content, message) => expect(read(content)).rejects.toThrow(message));

test('any bytes, in any pieces, give frames or a clear refusal', () => {
  const samples = [PCAPNG, pcap([join(MACS, '8100 0005 8864 11000001 0064 0021', tcp(noise(20)))], 1)];
  fc.assert(
    fc.property(fc.oneof(anyBytes(), damaged(...samples)), fc.integer({ min: 1, max: 99 }), (bytes, size) => {
      const outcome = (pieces) => {
        const finder = new PacketFinder();
        try {
          const splitter = new FrameSplitter({ frame: (frame) => finder.each(frame, () => {}) });
          for (const piece of pieces) splitter.push(piece);
        } catch (error) {
          expect(error).toBeInstanceOf(InputError);
        }
        return finder.counters;
      };
      expect(outcome(cut(bytes, size))).toEqual(outcome([bytes]));
    }),
    { numRuns: 2000 },
  );
});
