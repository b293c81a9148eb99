import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { StacCompressor, StacDecompressor } from '../../src/index.js';
import { anyBytes, damaged } from '../support/arbitrary.js';
import { noise, prose } from '../support/data.js';
import { referenceDecode } from '../support/lzs-reference.js';
import { join } from '../support/packets.js';

const packet = (i, size = 300) => ({ protocol: 0x21, data: prose(size, i) });
const ends = (options) => [new StacCompressor(options), new StacDecompressor(options)];
const plainOf = ({ data }) => join('0021', data);
const requests = (receiver, now = 0) =>
  receiver.resetRequests(now).map(({ identifier, data }) => [identifier, Buffer.from(data).toString('hex')]);

test('the exchange of RFC 1974, section 2.5.3.3.1', () => {
  const [sender, receiver] = ends({ firstIdentifier: 200 });
  const HISTORY = join('0001');
  const send = (sequence) => {
    const sent = sender.compress(packet(sequence));
    expect(sent.data[0]).toBe(sequence);
    return sent;
  };
  const forwards = (sequence) => expect(receiver.decompress(send(sequence))).toEqual(packet(sequence));
  const discards = (sequence) => expect(receiver.decompress(send(sequence))).toBeUndefined();
  const resets = (identifier) => {
    expect(sender.reset(HISTORY)).toBe(true);
    receiver.acknowledge({ identifier, data: HISTORY });
  };

  for (let sequence = 1; sequence <= 102; sequence++) forwards(sequence);
  send(103); // lost
  discards(104);
  expect(requests(receiver, 0)).toEqual([[200, '0001']]); // lost
  discards(105);
  expect(requests(receiver, 10)).toEqual([]);
  expect(requests(receiver, 1000)).toEqual([[200, '0001']]);
  send(106); // lost
  resets(200);
  discards(107);
  expect(requests(receiver, 1010)).toEqual([[201, '0001']]);
  discards(108);
  receiver.acknowledge({ identifier: 200, data: HISTORY }); // not in the RFC: a late Ack changes nothing
  discards(109);
  resets(201);
  forwards(110);
  forwards(111);
  expect(requests(receiver, 99_000)).toEqual([]);
});

describe('the packet format', () => {
  test.each([
    [0, ''],
    [1, ''],
    [2, '02'],
    [255, 'ff'],
    [256, '0100'],
    [65535, 'ffff'],
  ])('with %i histories, the last has the number "%s"', (histories, number) => {
    const [sender, receiver] = ends({ histories });
    const sent = sender.compress(packet(1), histories - 1);
    const header = join(number, '01');
    expect(sent.protocol).toEqual(0xfd);
    expect(sent.data.subarray(0, header.length)).toEqual(header);
    expect(referenceDecode(join(sent.data.subarray(header.length), '00'))).toEqual(plainOf(packet(1)));
    expect(receiver.decompress(sent)).toEqual(packet(1));
  });

  // "123456789" is the usual check string: its protocol field is 0x31, and its FCS-16 is 0x906e.
  test.each([
    ['none', ''],
    ['lcb', 'ce'],
    ['crc', '6e90'],
  ])('check mode %s gives "%s"', (check, value) => {
    const sender = new StacCompressor({ check, shortProtocol: true });
    const data = check === 'none' ? Buffer.alloc(99) : Buffer.from('23456789');
    const sent = sender.compress({ protocol: 0x31, data });
    expect(sent.data.toString('hex', 0, value.length / 2)).toBe(value);
    expect(referenceDecode(join(sent.data.subarray(value.length / 2), '00'))).toEqual(join('31', data));
  });

  test('an independent decoder follows the history, and the sequence number wraps', () => {
    const [sender, receiver] = ends();
    let history = Buffer.alloc(0);
    for (let i = 1; i <= 300; i++) {
      const sent = sender.compress(packet(i % 9, 100));
      expect(sent.data[0]).toEqual(i % 256);
      expect(referenceDecode(join(sent.data.subarray(1), '00'), history)).toEqual(
        plainOf(packet(i % 9, 100)),
      );
      expect(receiver.decompress(sent)).toEqual(packet(i % 9, 100));
      if (i > 9) expect(sent.data.length).toBeLessThan(60);
      history = join(history, plainOf(packet(i % 9, 100))).subarray(-2048);
    }
  });

  test('a trailing zero is deleted and inserted; padding and protocol 0xFB are accepted', () => {
    const [sender, receiver] = ends({ histories: 0 });
    for (let i = 0; i < 40; i++) {
      const sent = sender.compress(packet(i));
      expect(sent.data.at(-1)).not.toBe(0);
      expect(receiver.decompress(sent)).toEqual(packet(i));
      expect(receiver.decompress({ protocol: 0xfb, data: join(sent.data, '00ffff') })).toEqual(packet(i));
    }
  });

  test.each([0xc021, 0x8021, 0x80fd])('control protocol %i is never compressed', (protocol) => {
    const control = { protocol, data: Buffer.alloc(200) };
    expect(new StacCompressor().compress(control)).toBe(control);
  });
});

test('a packet that would expand past the MRU goes native, and the history is cleared', () => {
  const [sender, receiver] = ends({ mru: 100 });
  receiver.decompress(sender.compress(packet(1, 90)));
  const random = { protocol: 0x21, data: noise(99) };
  expect(sender.compress(random)).toBe(random);
  const next = sender.compress(packet(1, 90));
  expect(next.data[0]).toBe(2);
  expect(referenceDecode(join(next.data.subarray(1), '00'))).toEqual(plainOf(packet(1, 90)));
  expect(receiver.decompress(next)).toEqual(packet(1, 90));
});

test('when most packets expand, it stops sending them compressed', () => {
  const sender = new StacCompressor();
  const protocols = Array.from(
    { length: 640 },
    (_, i) => sender.compress({ protocol: 0x21, data: noise(60, i) }).protocol,
  );
  expect(protocols.filter((protocol) => protocol === 0xfd)).toHaveLength(80);
});

test.each([{ histories: 0 }, { check: 'none' }])('with %o, each packet stands alone', (options) => {
  const [sender, receiver] = ends(options);
  sender.compress(packet(1)); // lost
  expect(receiver.decompress(sender.compress(packet(1)))).toEqual(packet(1));
});

test('a loss stalls only its own history', () => {
  const [sender, receiver] = ends({ histories: 300 });
  sender.compress(packet(1), 258); // lost
  expect(receiver.decompress(sender.compress(packet(1), 258))).toBeUndefined();
  expect(receiver.decompress(sender.compress(packet(2), 7))).toEqual(packet(2));
  const [request] = receiver.resetRequests(0);
  expect(join(request.data)).toEqual(join('0103'));
  sender.reset(request.data);
  receiver.acknowledge(request);
  expect(receiver.decompress(sender.compress(packet(1), 258))).toEqual(packet(1));
  expect(sender.compress(packet(2), 7).data.length).toBeLessThan(40);
});

test.each(['lcb', 'crc'])('a wrong %s is a receive failure', (check) => {
  const [sender, receiver] = ends({ check });
  const { data } = sender.compress(packet(1));
  expect(receiver.decompress({ protocol: 0xfd, data: data.with(0, data[0] ^ 1) })).toBeUndefined();
  expect(requests(receiver)).toEqual([[1, '0001']]);
});

describe('extended mode', () => {
  test('the header has the flushed and compressed bits, and a count that wraps at 4,096', () => {
    const [sender, receiver] = ends({ check: 'extended', shortProtocol: true });
    const sent = Array.from({ length: 4098 }, () => sender.compress(packet(1, 60)));
    expect([0, 1, 4095, 4096].map((i) => sent[i].data.toString('hex', 0, 2))).toEqual([
      'a000',
      '2001',
      '2fff',
      '2000',
    ]);
    expect(referenceDecode(sent[0].data.subarray(2))).toEqual(plainOf(packet(1, 60))); // with no zero deleted
    expect(sent.every((each) => receiver.decompress(each))).toBe(true);
  });

  test('a packet that would expand goes uncompressed and flushed', () => {
    const [sender, receiver] = ends({ check: 'extended' });
    const random = { protocol: 0x21, data: noise(200) };
    const sent = sender.compress(random);
    expect(sent.data).toEqual(join('8000', plainOf(random)));
    expect(receiver.decompress(sent)).toEqual(random);
  });

  test('a loss draws a Reset-Request with no data, and is mended by the flushed bit', () => {
    const [sender, receiver] = ends({ check: 'extended' });
    sender.compress(packet(1)); // lost
    expect(receiver.decompress(sender.compress(packet(1)))).toBeUndefined();
    expect(requests(receiver)).toEqual([[1, '']]);
    expect(sender.reset(join())).toBe(false);
    const sent = sender.compress(packet(1));
    expect(sent.data.toString('hex', 0, 2)).toBe('a002');
    expect(receiver.decompress(sent)).toEqual(packet(1));
    expect(requests(receiver, 99_000)).toEqual([]);
  });
});

test.each(['none', 'lcb', 'crc', 'sequence', 'extended'])(
  'after arbitrary bytes, check mode %s recovers',
  (check) => {
    fc.assert(
      fc.property(
        fc.oneof(anyBytes(), damaged(new StacCompressor({ check }).compress(packet(1)).data)),
        (data) => {
          const [sender, receiver] = ends({ check });
          receiver.decompress({ protocol: 0xfd, data });
          receiver.decompress(sender.compress(packet(2)));
          for (const request of receiver.resetRequests(0))
            if (sender.reset(request.data)) receiver.acknowledge(request);
          expect(receiver.decompress(sender.compress(packet(3)))).toEqual(packet(3));
        },
      ),
    );
  },
);
