// Fuzz targets for every decoder and parser. fuzz/run says how to run them.
import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { Decoder } from '#gateway/capture/decoder.js';
import { PacketFinder } from '#gateway/capture/packets.js';
import { FrameSplitter } from '#gateway/capture/reader.js';
import { dictionaryOf, parseDictionary } from '#gateway/codec/dictionary.js';
import { CoderPool, createCoder } from '#gateway/codec/index.js';
import { loadConfig } from '#gateway/config/load.js';
import { yamlSource } from '#gateway/config/yaml-source.js';
import { InputError } from '#gateway/errors.js';
import { frame } from '#gateway/channel/history/decoder.js';
import { SHORT_CHECK, lengthen, shorten } from '#gateway/channel/history/format.js';
import { PAYLOAD_AT, last, space } from '#gateway/codec/words/deflate-reader.js';
import { MAY_CONTINUE, UNKNOWN } from '#gateway/codec/words/edges.js';
import { WORD_CODECS, lastTable } from '#gateway/codec/words/index.js';
import { MAX_PAYLOAD_BYTES, Window, windowOf } from '#gateway/codec/words/window.js';
import { allocate } from '#gateway/bytes.js';
import { createCodec, createDatagramCodec } from '#gateway/index.js';
import { Deframer } from '#gateway/channel/ppp/hdlc.js';
import { PppLink } from '#gateway/channel/ppp/link.js';
import { VjDecompressor } from '#gateway/channel/ppp/van-jacobson.js';
import { SimulatedPair } from '#gateway/datapath/simulated-pair.js';
import { WELL_KNOWN_ASSOCIATIONS } from '#gateway/channel/policy.js';
import { Merger } from '#gateway/wire/merge.js';
import { Packet } from '#gateway/wire/packet.js';
import { clampMss } from '#gateway/wire/tcp.js';
import { prose } from '../test/support/data.js';
import { encrypted, keyOf } from '../test/support/encryption.js';
import { inflateBare } from '../test/support/history-reference.js';
import { settledPair } from '../test/support/history.js';
import { referenceDecode } from '../test/support/lzs-reference.js';
import { twoSites } from '../test/support/network.js';
import { be16, be32, ip, ipcomp, join, pcap, tcp, udp } from '../test/support/packets.js';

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
let merger;
/** A worker for each kind of transport. What they deliver is clamped and merged, as on its way to the TUN device. */
const workers = [{ carrier: 'ip' }, { mode: 'transport' }, { carrier: 'udp' }].map((settings) =>
  new SimulatedPair(new CoderPool(), {
    mtu: 1500,
    random: () => 1,
    delays: () => [],
    delivered(_, packet) {
      clampMss(packet, 600);
      if (!merger.append(packet)) merger.begin(packet, plain, 0);
    },
  }).startEnd(0, settings),
);

export function packets(data) {
  const written = datagrams.compress(data, packed);
  if (written >= 0 && written < data.length)
    assert.equal(datagrams.decompress(packed.subarray(0, written), plain), data.length);
  merger = new Merger();
  for (const bytes of pieces(data).filter(({ length }) => length <= 65535)) {
    for (const { io, peers } of workers) {
      const [{ config, path }] = peers.all;
      io.arrive({ ...path.route, kind: config.carrier === 'udp' ? 'udp' : 'raw', bytes, trafficClass: 3 });
    }
  }
  merger.finish();
}

/** A site and its hub, which holds a plain peer's key too, so that every kind of message is parsed. */
function encryptedPair() {
  const net = twoSites({ peer: { ...encrypted(), history: 'full' }, b: { endpoint: undefined } });
  const plain = { name: 'plain', carrier: 'udp', key: keyOf(2), allowed_ips: '10.9.0.1' };
  net.b.reload({ ...net.b.entries, peers: [...net.b.entries.peers, plain] });
  return net;
}

/** The input's pieces arrive at the hub: as they are, with a right MAC, and encrypted as the site's payloads. */
export function encryption(data) {
  const net = encryptedPair();
  const { worker, peer } = net.a;
  net.a.send(udp(prose(99)));
  const [sample] = net.wait(100).wire;
  const all = pieces(data).filter(({ length }) => length <= 1400);
  net.forget();
  for (const piece of all)
    for (const bytes of [
      piece,
      peer.session.shared.all[0].sign(piece[0] ?? 0, piece.subarray(1), Buffer.of()),
    ])
      for (const port of [10108, 9]) net.deliver({ ...sample, bytes, source: { ...sample.source, port } });
  assert.deepEqual(
    [net.wait(100).b.delivered, net.b.peer.path.route.port, net.b.peer.session.ready],
    [[], 10108, true],
  );
  for (const piece of all)
    worker.run(() => {
      peer.session.writer.bytes.set(piece, peer.session.writer.reserve(false));
      peer.session.writer.commit(piece.length, 0, 0);
    });
  net.wait(1000);
}

export function captures(data) {
  const finder = new PacketFinder(576);
  const decoder = new Decoder(undefined, undefined, () => {});
  const visit = (each) => {
    decoder.add(each);
    finder.each(each, (packet) => assert.ok(packet.end <= each.bytes.length));
  };
  unless(
    (error) => error instanceof InputError,
    () => new FrameSplitter({ frame: visit }).push(data),
  );
  decoder.finish();
}

/** Two links negotiate, and between their frames the input's pieces arrive at one of them. */
export async function ppp(data) {
  await new Promise(setImmediate); // the addon's streams are freed from the event loop
  const check = ['sequence', 'extended', 'crc'][data.length % 3];
  const compression = data.length % 2 ? ['lzs', 'deflate'] : ['deflate', 'lzs'];
  const method = [undefined, 'pap', 'chap'][(data.length % 7) % 3];
  const settings = {
    mru: 1500,
    accm: 0,
    ordered: data.length % 5 > 1,
    vanJacobson: true,
    auth: method && { name: 'a', secret: 's', require: { method, name: 'a', secret: 's' } },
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

export function vanJacobson(data) {
  const decompressor = new VjDecompressor({ slots: 16, omitSlot: true });
  for (const piece of pieces(data)) {
    const packet = decompressor.decompress({ protocol: piece[0] & 1 ? 0x2f : 0x2d, data: piece.subarray(1) });
    assert.ok(packet === undefined || new Packet().parse(packet, 0, packet.length));
  }
}

const PAST = prose(3000);
const past = { reach: () => (space.set(PAST, PAYLOAD_AT - PAST.length), PAST.length) };
const sources = { window: new Window(), dictionary: windowOf(PAST), gapBytes: 0 };
const coded = allocate(2 * MAX_PAYLOAD_BYTES);

/** The input is read as a bare payload, as independent decoders read it; and is then written as one, and restored. */
export function bare(data) {
  if (data.length < 3) return;
  const [kind, bytes] = [data[0], data.subarray(2)];
  const { tables, restoreBare, compressBare } = WORD_CODECS[kind & 4 ? 'lzs' : 'deflate'];
  const restore = (source, table, length) => {
    const found = restoreBare(source, 0, source.length, table, length, past);
    return found < 0 ? undefined : Buffer.from(space.subarray(PAYLOAD_AT, PAYLOAD_AT + found));
  };
  const restored = restore(bytes, kind % tables, data[1] || -1);
  if (restored) {
    assert.ok(last.codedBytes <= bytes.length);
    const sent = bytes.subarray(0, last.codedBytes);
    // The bits that fill the last byte are not read, and may be anything.
    const expected = unless(
      (error) => error.code === 'Z_DATA_ERROR' && (data[1] > 0 || restored.length === MAX_PAYLOAD_BYTES),
      () => (kind & 4 ? referenceDecode(sent, PAST.subarray(-2047)) : inflateBare(sent, kind % tables, PAST)),
    );
    if (expected) assert.deepEqual(restored, expected.subarray(0, restored.length));
  }

  sources.window.revert();
  sources.window.append(bytes, 0, bytes.length, (kind & MAY_CONTINUE) | (data[1] % (UNKNOWN + 1)));
  const level = ['fast', 'default', 'best'][(kind >> 3) % 3];
  const length = compressBare(sources, level, coded, 0, coded.length, 0, 0);
  assert.deepEqual(restore(coded.subarray(0, length), lastTable.index, -1), bytes);
}

const CHATTER = [0, 1, 2, 3].flatMap((i) => [
  tcp(prose(200, i), { seq: 200 * i, tcpOptions: '0101080a0000000100000002 0101050a0000100000002000' }),
  udp(prose(30, i), { version: 6 }),
  udp(join('8000', be16(i), be32(160 * i), '00000007', Buffer.alloc(20, i)), { dport: 5004 }),
  tcp(join('170303 0014', prose(20, i)), { dport: 443, seq: 25 * i, tcpOptions: '020405b4' }),
]);

/** The same four epochs at every call, each with a history, and with the frames that made it. */
function talked(kind) {
  const pair = settledPair({
    history: kind & 1 ? 'headers' : 'full',
    holdMs: 15,
    send: WELL_KNOWN_ASSOCIATIONS[(kind >> 1) & 1],
  });
  for (const packet of CHATTER) for (const side of [0, 1]) pair.wait(5).send(side, packet);
  return pair.wait(200);
}

const READERS = [0, 1, 2, 3].map((kind) => talked(kind).channel(1).handshake.epoch);

const SHORT = 4;

/**
 * Reading changes nothing, so this needs no new epoch at each call, and is a hundred times quicker. A frame as
 * encryption carries it has a check that chance can pass; what is restored then must still be whole packets.
 */
export function frames(data) {
  const { decoder, receipts } = READERS[data[0] & 3];
  const isShort = data[0] & SHORT;
  const isRead = isShort
    ? decoder.read(packed, 0, lengthen(data, 1, data.length, packed), receipts.newest, SHORT_CHECK)
    : decoder.read(data, 1, data.length, receipts.newest);
  for (let i = 0; isRead && i < frame.contents.count; i++) {
    const packet = frame.restored.subarray(frame.ends[i - 1], frame.ends[i]);
    assert.ok(
      isShort ? new Packet().parse(packet, 0, packet.length) : CHATTER.some((each) => each.equals(packet)),
    );
  }
}

/** Each piece arrives as a message, and then is sent as a packet. Nothing may come out that did not go in. */
export function history(data) {
  const pair = talked(data[0]).forget();
  const packets = [];
  for (const piece of pieces(data.subarray(1))) {
    // Any other first byte starts a stateless packet, which is delivered as it is.
    if (piece[0] >= 0x80 || (piece[0] === 4 && piece[2] === 0xff)) pair.arrive(1, Buffer.from(piece));
    if (piece.length >= 40)
      piece.writeUInt16BE(...(piece[0] >> 4 === 4 ? [piece.length, 2] : [piece.length - 40, 4]));
    if (piece.length <= 1400 && new Packet().parse(piece, 0, piece.length)) packets.push(piece);
  }
  assert.ok(pair.delivered[1].every((packet) => CHATTER.some((each) => each.equals(packet))));
  pair.wait(1000).forget().stream(1, packets, 10).wait(100);
  assert.ok(pair.delivered[0].every((packet) => packets.some((each) => each.equals(packet))));
  assert.equal(pair.delivered[0].length + pair.drops[0].length, packets.length);
}

mkdirSync('.cache/fuzz', { recursive: true });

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
  encryption: [
    join('18 01', prose(49), '7c 19', prose(49), '7c 1a', prose(16), '7c 1b'),
    join('1d', prose(40), '7c 70', prose(30), '7c 01 7c', ipcomp(4, segment), '7c', udp(prose(9))),
  ],
  captures: [
    pcap([segment, ip(108, join('04000003 209088381c21e25c1580'), { flags: 0x2000 })]),
    pcap([join(Buffer.alloc(12), '8100 0001 0800', segment)], 1),
  ],
  ppp: [
    join('ff03c021 0105000a 05060a0b0c0d 7c 80fd 01070009 1105000103 7c fd01 2090c000 7c 80fd 0e010006 0001'),
  ],
  vanJacobson: [join('01', Buffer.from(tcp(prose(9))).fill(0, 9, 10), '7c 00 0f 1234 61')],
  bare: [0, 1, 2, 3, 4].map((kind) => join([kind, 0], prose(60), Buffer.from('Cookie: a\r\n'), 'c000')),
  frames: [0, 1, 2, 3].flatMap((kind) =>
    talked(kind).wire[0].flatMap((each) => [
      join([kind], each),
      join([kind | SHORT], each.subarray(0, shorten(each, 0, each.length))),
    ]),
  ),
  history: [0, 1, 2, 3].flatMap((kind) =>
    [...talked(kind).wire[0], join(CHATTER[0], '7c', CHATTER[1], '7c', CHATTER[2])].map((each) =>
      join([kind], each),
    ),
  ),
  config: [
    Buffer.from(
      'peers:\n  - &a { name: b, endpoint: "[::1]:5", carrier: udp, allowed_ips: 10.0.0.0/8, send: { cpi: 300 }, exclude: { port: 1-2 } }\n',
    ),
  ],
};
