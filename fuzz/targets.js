// Fuzz targets for every decoder and parser. fuzz/run says how to run them.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { Decoder } from '../dist/capture/decoder.js';
import { PacketFinder } from '../dist/capture/packets.js';
import { FrameSplitter } from '../dist/capture/reader.js';
import { dictionaryOf, parseDictionary } from '../dist/codec/dictionary.js';
import { CoderPool, createCoder } from '../dist/codec/index.js';
import { loadConfig } from '../dist/config/load.js';
import { yamlSource } from '../dist/config/yaml-source.js';
import { InputError } from '../dist/errors.js';
import { createCodec, createDatagramCodec } from '../dist/index.js';
import { Deframer } from '../dist/ppp/hdlc.js';
import { PppLink } from '../dist/ppp/link.js';
import { Inbound } from '../dist/tunnel/inbound.js';
import { Peer, PeerTable } from '../dist/tunnel/peer.js';
import { WELL_KNOWN_ASSOCIATIONS, policyOf } from '../dist/tunnel/settings.js';
import { isDrop } from '../dist/tunnel/verdict.js';
import { Merger } from '../dist/wire/merge.js';
import { clampMss } from '../dist/wire/tcp.js';
import { prose } from '../test/support/data.js';
import { referenceDecode } from '../test/support/lzs-reference.js';
import { ip, ipcomp, join, pcap, tcp } from '../test/support/packets.js';

const [packed, plain] = [Buffer.alloc(1 << 17), Buffer.alloc(1 << 17)];
const pieces = (data) =>
  data
    .toString('latin1')
    .split('|')
    .map((piece) => Buffer.from(piece, 'latin1'));

function unless(expected, job) {
  try {
    return job();
  } catch (error) {
    if (!expected(error)) throw error;
  }
}

const lzs = createCodec('lzs');
const dictionary = dictionaryOf(prose(4000));
const coders = ['lzs', 'deflate'].flatMap((codec) =>
  ['fast', 'default', 'best'].flatMap((level) => [
    createCoder(codec, level),
    createCoder(codec, level, dictionary),
  ]),
);

export function codecs(data) {
  const expected = unless(
    (error) => /no end|bad offset/.test(error.message),
    () => referenceDecode(data),
  );
  const length = lzs.decompress(data, plain);
  assert.deepEqual(length < 0 ? undefined : plain.subarray(0, length), expected);
  const coder = coders[data.length % coders.length];
  coder.decompress(data, 0, data.length, plain, 0, 3000);
  const written = coder.compress(data, 0, data.length, packed, 0, packed.length);
  assert.deepEqual(plain.subarray(0, coder.decompress(packed, 0, written, plain, 0, data.length)), data);
  unless(
    (error) => /dictionary/.test(error.message),
    () => parseDictionary(data),
  );
}

const datagrams = createDatagramCodec('lzs', { threshold: 0 });
const peers = [
  ['tunnel', [198, 51, 100, 1]],
  ['transport', [198, 51, 100, 3]],
].map(([mode, remote], i) =>
  new Peer(policyOf({ mode, ...(i ? { allowedIps: [] } : {}) }), new CoderPool()).follow({
    remote: Uint8Array.from(remote),
    local: new Uint8Array(4),
    port: 0,
    mtu: 1500,
  }),
);
const inbound = new Inbound(new PeerTable(peers), 10108);

export function packets(data) {
  const written = datagrams.compress(data, packed);
  if (written >= 0 && written < data.length)
    assert.equal(datagrams.decompress(packed.subarray(0, written), plain), data.length);
  const merger = new Merger();
  for (const piece of pieces(data)) {
    for (const take of [
      () => inbound.fromIp(piece, 0, piece.length),
      () => inbound.fromUdp(peers[0], 3, piece, 0, piece.length),
    ]) {
      if (isDrop(take())) continue;
      clampMss(inbound.packet, 600);
      if (!merger.append(inbound.packet)) merger.begin(inbound.packet, plain, 0);
    }
  }
  merger.finish();
}

export function captures(data) {
  const finder = new PacketFinder(576);
  const decoder = new Decoder(
    { associations: [WELL_KNOWN_ASSOCIATIONS[1]], peers: new Map(), udpPorts: [10108] },
    () => {},
  );
  const frame = (each) => {
    decoder.add(each);
    finder.each(each, (packet) => assert.ok(packet.end <= each.bytes.length));
  };
  unless(
    (error) => error instanceof InputError,
    () => new FrameSplitter({ frame }).push(data),
  );
  decoder.finish();
}

/** Two links negotiate, and between their frames the input's pieces arrive at one of them. */
export async function ppp(data) {
  await new Promise(setImmediate); // the addon's streams are freed from the event loop
  const check = ['sequence', 'extended', 'crc'][data.length % 3];
  const compression = data.length % 2 ? ['lzs', 'deflate'] : ['deflate', 'lzs'];
  const settings = {
    mru: 1500,
    accm: 0,
    ordered: false,
    echoMs: 1000,
    ipv4: true,
    ipv6: true,
    compression,
    level: 'fast',
    deflate: { window: 9 },
    lzs: { histories: 1, check },
  };
  const flying = [];
  const links = [1, 0].map(
    (other) =>
      new PppLink(settings, {
        transmit: (frame) => flying.push([other, frame]),
        warn() {},
        changed() {},
        random: (size) => Buffer.alloc(size, 1 + other),
      }),
  );
  const settle = (now) => {
    for (let count = 0; flying.length > 0; count++) {
      assert.ok(count < 2000, 'the two ends never stop answering each other');
      const [to, frame] = flying.shift();
      links[to].receive(frame, now);
    }
  };
  for (const link of links) link.start(0);
  pieces(data).forEach((piece, i) => {
    settle(500 * i);
    links[0].receive(piece, 500 * i);
    for (const link of links) link.tick(500 * i);
  });
  new Deframer(100, { accm: () => 0xa0000, take: (frame) => frame && links[0].receive(frame, 0) }).push(data);
}

export function config(data) {
  writeFileSync('.cache/fuzz/input.yaml', data);
  unless(
    (error) => error instanceof InputError,
    () => loadConfig(yamlSource('.cache/fuzz/input.yaml')),
  );
}

const segment = tcp(prose(700), { tcpOptions: '020405b4' });
/** Something valid for each target to start from. */
export const SEEDS = {
  codecs: [prose(200), join('209088381c21e25c1580')],
  packets: [
    ip(108, ipcomp(4, segment)),
    segment,
    tcp(prose(99), { version: 6, extensions: [[0, '010400000000']] }),
  ],
  captures: [
    pcap([segment, ip(108, join('04000003 209088381c21e25c1580'), { flags: 0x2000 })]),
    pcap([join(Buffer.alloc(12), '8100 0001 0800', segment)], 1),
  ],
  ppp: [
    join('ff03c021 0105000a 05060a0b0c0d 7c 80fd 01070009 1105000103 7c fd01 2090c000 7c 80fd 0e010006 0001'),
  ],
  config: [
    Buffer.from(
      'peers:\n  - &a { name: b, endpoint: "[::1]:5", carrier: udp, allowed_ips: 10.0.0.0/8, send: { cpi: 300 }, exclude: { port: 1-2 } }\n',
    ),
  ],
};
