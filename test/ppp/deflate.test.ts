import { constants, inflateRawSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { PppDeflateCompressor, PppDeflateDecompressor, StacCompressor } from '../../src/index.js';
import { DATA, calgary, cut, noise, prose } from '../support/data.js';
import { join } from '../support/packets.js';

const packet = (data) => ({ protocol: 0x21, data });
const ends = (options) => [new PppDeflateCompressor(options), new PppDeflateDecompressor()];
const inflate = (sent, options) =>
  inflateRawSync(Buffer.concat(sent.map(({ data }) => join(data.subarray(2), '0000ffff'))), {
    finishFlush: constants.Z_SYNC_FLUSH,
    ...options,
  });

test('packets are one stream, with a short protocol field and without the flush marker', () => {
  const [sender] = ends();
  const sent = [1, 2, 3].map((i) => sender.compress(packet(prose(300, i))));
  expect(sent.map(({ protocol, data }) => [protocol, data.readUInt16BE(0)])).toEqual([
    [0xfd, 0],
    [0xfd, 1],
    [0xfd, 2],
  ]);
  expect(inflate(sent)).toEqual(Buffer.concat([1, 2, 3].map((i) => join('21', prose(300, i)))));
});

test('the window that was granted is kept to', () => {
  const send = (window) =>
    cut(Buffer.alloc(9000, prose(1500)), 500).map((data) =>
      (senders[window] ??= new PppDeflateCompressor({ window })).compress(packet(data)),
    );
  const senders = {};
  expect(inflate(send(10), { windowBits: 10, chunkSize: 64 })).toHaveLength(9018);
  expect(() => inflate(send(15), { windowBits: 10, chunkSize: 64 })).toThrow('too far');
});

test('an incompressible packet goes native, and is in both histories', () => {
  const [sender, receiver] = ends();
  const random = packet(noise(1000));
  expect(receiver.decompress(sender.compress(random))).toBe(random);
  const again = sender.compress(random);
  expect(again.data.readUInt16BE(0)).toBe(1);
  expect(again.data.length).toBeLessThan(40);
  expect(receiver.decompress(again)).toEqual(random);
});

test('nothing is compressed against a packet that bypassed', () => {
  const [sender, receiver] = ends();
  const secret = packet(prose(300));
  sender.bypass(secret);
  receiver.decompress(secret);
  const next = sender.compress(secret);
  expect(inflate([next])).toEqual(join('21', secret.data));
  expect(receiver.decompress(next)).toEqual(secret);
});

test('control protocols are neither compressed nor counted', () => {
  const [sender, receiver] = ends();
  const control = { protocol: 0x8021, data: Buffer.alloc(200) };
  expect(receiver.decompress(sender.compress(control))).toBe(control);
  expect(sender.compress(packet(prose(300))).data.readUInt16BE(0)).toBe(0);
});

test('the sequence number wraps', () => {
  const [sender, receiver] = ends({ level: 'fast' });
  const same = packet(Buffer.alloc(40));
  for (let i = 0; i < 65536; i++) receiver.decompress(sender.compress(same));
  const sent = sender.compress(same);
  expect(sent.data.readUInt16BE(0)).toBe(0);
  expect(receiver.decompress({ ...sent, protocol: 0xfb })).toEqual(same);
});

test('after a loss it discards until the Reset-Ack, and asks no faster than the round trip', () => {
  const [sender, receiver] = ends();
  const text = packet(prose(300));
  sender.compress(text); // lost
  const asked = [];
  for (let now = 0; now < 2000; now += 10) {
    expect(receiver.decompress(sender.compress(text))).toBeUndefined();
    for (const { identifier } of receiver.resetRequests(now, 300)) asked.push([now, identifier]);
  }
  expect(asked).toEqual([
    [0, 1],
    [600, 1],
    [1800, 1],
  ]);
  // Each request that arrives resets the sender, and each of its Acks the receiver.
  for (let acks = 0; acks < 2; acks++) {
    expect(sender.reset()).toBe(true);
    receiver.acknowledge({ identifier: 1 });
    const sent = sender.compress(text);
    expect(sent.data.readUInt16BE(0)).toBe(0);
    expect(receiver.decompress(sent)).toEqual(text);
  }
});

test.skipIf(!DATA).each([
  [PppDeflateCompressor, 2.8],
  [StacCompressor, 2.15],
])('with history, %o reaches %f on Calgary', (Compressor, expected) => {
  const [corpus, sender] = [calgary(), new Compressor()];
  const sent = cut(corpus, 1400).reduce(
    (total, data) => total + sender.compress(packet(data)).data.length,
    0,
  );
  expect(corpus.length / sent).toBeGreaterThanOrEqual(expected);
});
