import { existsSync, readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { readCapture } from '../../src/capture/reader.js';
import { Sampler } from '../../src/capture/sampler.js';
import { sentBytes } from '../../src/capture/training.js';
import { formatDictionary, parseDictionary } from '../../src/codec/dictionary.js';
import { defaultAssociation } from '../../src/channel/policy.js';
import { ipcomp, scratch } from '../support/cli.js';
import { DATA, cut, noise, prose, reading } from '../support/data.js';
import { halvesOf } from '../support/halves.js';
import { dictionaryFor } from '../support/dictionaries.js';
import { be32, ip, join, payloadOf, pcap, sized, tcp, udp } from '../support/packets.js';
import { pair } from '../support/pair.js';
import { OUTER } from '../support/sites.js';

const many = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const analyze = (...args) => JSON.parse(ipcomp(['analyze', '--json', ...args]).stdout);
const total = (packets) => packets.reduce((sum, { length }) => sum + length, 0);
const PEER = 'peers:\n  - name: b\n    endpoint: 203.0.113.2\n    allowed_ips: 198.51.100.2\n';

async function framesOf(file) {
  const frames = [];
  await readCapture(file, { frame: ({ bytes }) => frames.push(Buffer.from(bytes)) });
  return frames;
}

describe('analyze', () => {
  const packets = many(
    300,
    (i) =>
      [
        tcp(prose(1200, i), { seq: 400 * i }),
        tcp(noise(1200, i), { dport: 443 }),
        udp(noise(20, i), { dport: 53 }),
      ][i % 3],
  );

  test('each row is what the packet path sends, headers included', () => {
    const report = analyze(scratch()('in.pcap', pcap(packets)));
    expect(report.frames).toBe(300);
    expect(report.ip_packets).toBe(300);
    expect(report.results.length).toBe(18);
    for (const { codec, level, mode, inner_bytes: inner, wire_bytes: wire } of report.results.filter(
      ({ mode }) => mode === 'tunnel' || mode === 'transport',
    )) {
      const { send } = pair({ mode, level, send: defaultAssociation(codec) });
      expect(inner).toEqual(total(packets));
      expect(wire).toEqual(total(packets.map((each) => send(each).wire)));
    }
    expect(report.services.map(({ service, ratio }) => [service, ratio > 1]).sort()).toEqual([
      ['tcp/443', false],
      ['tcp/80', true],
      ['udp/53', false],
    ]);
    expect(report.sizes.map(({ size, packets }) => [size, packets])).toEqual([
      ['1-64', 100],
      ['1025-1500', 200],
    ]);
  });

  test('reads standard input, and prints lines that are a valid configuration', () => {
    const { code, stdout } = ipcomp(['analyze', '-'], { input: pcap(packets) });
    expect(code).toBe(0);
    expect(stdout).toEqual(
      expect.stringMatching(
        /^Use "history: full" at both ends to save \d+%[^]*With the advised settings:\s+service/,
      ),
    );
    const lines = stdout.split('Put this under the peer:\n\n')[1].split('\n\n')[0];
    expect(ipcomp(['check', '-c', '-'], { input: PEER + lines }).stdout).toContain('history: full');
  });

  test("history is tried under the link's conditions", () => {
    const file = scratch()('in.pcap', pcap(many(300, (i) => udp(reading(i), { id: i }))));
    const [near, far] = [[], ['--rtt', '10s', '--loss', '5%', '--hold', '1s']].map((flags) =>
      analyze(file, ...flags),
    );
    const full = ({ results }) =>
      results.filter(({ history, codec }) => history === 'full' && codec === 'deflate');
    expect([near, far].map((each) => [each.rtt_ms, each.loss, full(each).map((row) => row.hold_ms)])).toEqual(
      [
        [100, 0, [0]],
        [10_000, 0.05, [0, 1000]],
      ],
    );
    expect(full(near)[0].ratio).toBeGreaterThan(Math.max(full(far)[0].ratio, 1.5));
  });

  test('a capture with no packets is said to have none', () => {
    expect(ipcomp(['analyze', '-'], { input: pcap([]) }).stdout).toContain('no whole IP packets');
  });

  test('a capture with frames but no IP is told the cause, and not to capture more', () => {
    const arp = join('ffffffffffff 020000000001 0806', noise(28));
    const { caveats, advice } = analyze(scratch()('in.pcap', pcap(Array(300).fill(arp), 1)));
    expect(caveats.map(({ kind }) => kind)).toEqual(['no_ip']);
    expect(advice).toContain('none of its 300 frames holds IP');
  });

  test("a modem's bare IP is read by every command, though its capture says Ethernet", async () => {
    const file = scratch();
    const inner = many(60, (i) => udp(reading(i), { version: i % 2 ? 4 : 6 }));
    const frames = [ip(4, inner[1], OUTER[4]), ...inner];
    const [input, output] = [file('modem.pcap', pcap(frames, 1)), file('out.pcap', '')];
    const runs = [
      ['analyze', '--json', input],
      ['decode', input, output],
      ['train', input, '-o', file('out.dict', '')],
    ].map((args) => ipcomp(args));
    for (const { code, stderr } of runs) {
      expect(code).toBe(0);
      expect(stderr).toEqual(expect.stringContaining('says Ethernet, but 61 frames hold bare IP'));
    }
    expect(JSON.parse(runs[0].stdout)).toMatchObject({ ip_packets: 61, bare_ip_frames: 61 });
    expect(await framesOf(output)).toEqual(
      [inner[1], ...inner].map((packet) =>
        join(Buffer.alloc(12), packet[0] === 0x45 ? '0800' : '86dd', packet),
      ),
    );
  });

  test.skipIf(!DATA)('TLS is not worth compressing', () => {
    expect(analyze(`${DATA}/captures/tls.pcap`)).toMatchObject({
      worth_compressing: false,
      advice: expect.stringMatching(/not worth compressing: a tunnel's ratio would be 0.98.$/),
    });
  });

  test('packets too short for any header to pay are pointed to a hold', () => {
    const polls = many(300, (i) => udp(noise(10, i)));
    const file = scratch()('in.pcap', pcap(polls));
    for (const flags of [[], ['--encrypt']])
      expect(analyze(file, ...flags).advice).toContain('try "--hold auto"');
    const held = analyze(file, '--hold', 'auto', '--rtt', '200ms');
    expect([held, held.results.at(-1)]).toMatchObject(Array(2).fill({ hold_ms: 10, hold_auto: true }));
  });
});

describe('decode', () => {
  const inner = [udp(prose(600)), udp(prose(600), { version: 6 }), udp(noise(30))];
  const ethernet = (packet) =>
    join('020000000001 020000000002', packet[0] >> 4 === 4 ? '0800' : '86dd', packet);

  test('restores both modes and both carriers, and keeps every other frame', async () => {
    const [file, dictionary] = [scratch(), dictionaryFor('north')];
    file('a.dict', formatDictionary(dictionary));
    const config = `${PEER}    send: { codec: lzs, cpi: 300 }\n    receive: [{ dictionary: a.dict }]\n`;
    const ways = [
      {},
      { outer: 6 },
      { mode: 'transport' },
      { send: { codec: 'lzs', cpi: 300 } },
      { send: defaultAssociation('deflate', dictionary) },
    ];
    const wire = ways.flatMap((way) => inner.map((packet) => pair(way).send(packet).wire));
    wire.push(
      ...inner.map((packet) =>
        udp(pair({ carrier: 'udp' }).send(packet).wire, { ...OUTER[4], dport: 10108 }),
      ),
    );
    const others = [
      join('ffffffffffff 020000000002 0806', noise(28)),
      ethernet(pair({ send: { codec: 'lzs', cpi: 999 } }).send(inner[0]).wire),
    ];

    const { stdout } = ipcomp([
      'decode',
      '-c',
      file('g.yaml', config),
      file('in', pcap([...wire.map(ethernet), ...others], 1)),
      file('out'),
    ]);
    expect(await framesOf(file('out'))).toEqual([...many(6, () => inner.map(ethernet)).flat(), ...others]);
    expect(stdout).toMatch(/1 unknown_cpi[^]*CPI 999/);
  });

  test.each([4, 6])('reassembles IPv%i fragments first, in any order', async (outer) => {
    const [file, big] = [scratch(), sized(8000, prose)];
    const pieces = cut(payloadOf(pair({ outer }).send(big).wire), 800);
    const fragments = pieces.map((piece, i) => {
      const more = Number(i < pieces.length - 1);
      return ip(108, piece, {
        ...OUTER[outer],
        flags: (more << 13) | (100 * i),
        extensions: [[44, join(be32(800 * i + more).subarray(2), '00000007')]],
      });
    });
    const orphan = ip(108, noise(80), { ...OUTER[4], id: 2, flags: 0x2000 });
    ipcomp(['decode', file('in', pcap([orphan, ...fragments.reverse()])), file('out')]);
    expect(await framesOf(file('out'))).toEqual([big, orphan]);
  });

  test('never writes over its input, nor over anything for a refused one', () => {
    const file = scratch();
    const [capture, text] = [file('in', pcap(inner)), file('text', 'precious')];
    expect(ipcomp(['decode', capture, capture]).code).toBe(2);
    expect(ipcomp(['decode', file('bad', prose(99)), text]).code).toBe(2);
    expect(readFileSync(capture)).toEqual(pcap(inner));
    expect(readFileSync(text, 'utf8')).toBe('precious');
  });
});

describe('train', () => {
  const telemetry = pcap(many(1200, (i) => udp(reading(i), { id: i })));

  test('is deterministic, keeps to its size, warns, and prints lines that work', () => {
    const file = scratch();
    const [first] = ['a, b.dict', 'again'].map((name) =>
      ipcomp(['train', file('in', telemetry), '-o', file(name), '--size', '2k']),
    );
    expect(readFileSync(file('a, b.dict'))).toEqual(readFileSync(file('again')));
    expect(parseDictionary(readFileSync(file('again'))).content).toHaveLength(2048);
    expect(first.stderr).toContain('holds pieces of the captured traffic');
    expect(first.stdout).toContain('judged on 240 later ones');
    const lines = first.stdout.slice(first.stdout.indexOf('    send:'));
    expect(ipcomp(['check', '-c', file('g.yaml', PEER + lines)]).stdout).toContain('threshold: 20');
    const ratios = analyze(file('in'), '--dictionary', file('again')).results.filter(
      ({ mode, level }) => mode === 'tunnel' && level === 'default',
    );
    expect(ratios.map(({ dictionary, ratio }) => [dictionary, ratio > 1.5])).toEqual([
      [false, false],
      [false, false],
      [true, true],
      [true, true],
    ]);
  });

  test('says so when there is too little data, or nothing to gain', () => {
    const file = scratch();
    expect(
      ipcomp(['train', file('few', pcap(many(5, (i) => udp(reading(i))))), '-o', file('out')]),
    ).toMatchObject({ code: 2, stderr: expect.stringContaining('too little data') });
    expect(existsSync(file('out'))).toBe(false);
    expect(
      ipcomp(['train', file('random', pcap(many(100, (i) => udp(noise(1200, i))))), '-o', file('out')])
        .stdout,
    ).toContain('nothing to gain');
  });

  test('a long capture is sampled evenly, within the bound', () => {
    const sampler = new Sampler();
    for (let i = 0; i < 200_000; i++) sampler.add(0, Uint8Array.of(i / 50_000));
    const quarters = many(4, (quarter) => sampler.packetsOf(0).filter(([byte]) => byte === quarter).length);
    expect(
      quarters.every((count) => count > 2800 && count <= 4096),
      `${quarters}`,
    ).toBe(true);
  });

  test.skipIf(!DATA).each([
    ['modbus', 1.75],
    ['DnsPackets', 1.75],
    ['smb2', 3.2],
    ['sip', 3.4],
    ['4KHttpRequests', 2.3],
  ])('trained on the first half of %s, the second reaches %f', async (name, expected) => {
    const [file, [earlier, later]] = [scratch(), await halvesOf(name)];
    ipcomp(['train', file('in', pcap(earlier)), '-o', file('out')]);
    expect(
      total(later) / sentBytes(later, 'deflate', parseDictionary(readFileSync(file('out')))),
    ).toBeGreaterThanOrEqual(expected);
  });
});
