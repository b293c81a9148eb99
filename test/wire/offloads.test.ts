import { describe, expect, test } from 'vitest';
import { Merger } from '../../src/wire/merge.js';
import { Packet } from '../../src/wire/packet.js';
import { Segmenter } from '../../src/wire/segment.js';
import { finishChecksum } from '../../src/wire/virtio.js';
import { cut, noise } from '../support/data.js';
import { join, tcp } from '../support/packets.js';
import { contentOf, parsed } from '../support/pair.js';

const DATA = noise(3500);
const [FIN, PSH, ACK, CWR] = [0x01, 0x08, 0x10, 0x80];

function split(whole, partial) {
  const [segmenter, segment, segments] = [new Segmenter(), new Packet(), []];
  segmenter.begin(parsed(whole), whole.length, 1000, partial);
  while (segmenter.take(segment)) segments.push(contentOf(segment));
  return segments;
}

describe.each([4, 6])('IPv%i', (version) => {
  const fields = { version, tcpOptions: '0101080a 00000001 00000002', seq: 0xfffffc00, id: 65534 };
  const segment = (data, i, more) =>
    tcp(data, { ...fields, id: 65534 + i, seq: (fields.seq + 1000 * i) >>> 0, ...more });
  const segments = cut(DATA, 1000).map((data, i) =>
    segment(data, i, { tcpFlags: i === 3 ? ACK | PSH : ACK }),
  );

  function merge(packets) {
    const [merger, target] = [new Merger(), Buffer.alloc(70_000)];
    merger.begin(parsed(packets[0]), target, 0);
    const taken = packets.slice(1).map((each) => merger.append(parsed(each)));
    merger.finish();
    return { taken, frame: target.subarray(0, merger.end) };
  }

  test('a super-packet splits as a network card would split it', () => {
    const flags = [ACK | CWR, ACK, ACK, ACK | PSH | FIN];
    expect(split(tcp(DATA, { ...fields, tcpFlags: ACK | CWR | PSH | FIN }), false)).toEqual(
      cut(DATA, 1000).map((data, i) => segment(data, i, { tcpFlags: flags[i] })),
    );
  });

  test('segments merge into a super-packet that splits into the same segments', () => {
    const { taken, frame } = merge(segments);
    expect(taken).toEqual([true, true, true]);
    expect(frame[0]).toBe(1);
    expect(frame[1]).toEqual(version === 4 ? 1 : 4);
    expect(split(Buffer.from(frame.subarray(10)), true)).toEqual(segments);
    expect(finishChecksum(frame, 0, frame.length)).toBe(true);
    expect(frame.subarray(10)).toEqual(tcp(DATA, { ...fields, tcpFlags: ACK | PSH }));
  });

  test.each([
    ['a bad checksum', () => segments[1].with(-1, segments[1].at(-1) ^ 1)],
    ['a gap', () => segments[2]],
    ['another port', () => segment(noise(1000), 1, { sport: 1 })],
    ['another acknowledgement', () => segment(noise(1000), 1, { ack: 2 })],
    ['another window', () => segment(noise(1000), 1, { window: 1 })],
    ['a congestion mark', () => segment(noise(1000), 1, { tos: 3 })],
    ['another timestamp', () => segment(noise(1000), 1, { tcpOptions: '0101080a 00000002 00000002' })],
    ['FIN', () => segment(noise(1000), 1, { tcpFlags: ACK | FIN })],
    ['more data than the first', () => segment(noise(1001), 1)],
  ])('a segment with %s is not merged', (_, make) => {
    expect(merge([segments[0], make()])).toEqual({
      taken: [false],
      frame: join(Buffer.alloc(10), segments[0]),
    });
  });

  test('nothing is merged onto a first segment with a bad checksum, or past 65,535 bytes', () => {
    expect(merge([segments[0].with(-1, segments[0].at(-1) ^ 1), segments[1]]).taken).toEqual([false]);
    expect(merge(Array.from({ length: 67 }, (_, i) => segment(noise(1000), i))).taken.indexOf(false)).toBe(
      64,
    );
  });
});
