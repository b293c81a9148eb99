import { existsSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { FINDERS } from '../../src/capture/link.js';
import { PacketFinder } from '../../src/capture/packets.js';
import { ipcomp, scratch } from '../support/cli.js';
import { noise, prose } from '../support/data.js';
import { LINKS, V4, V6, WIFI, aggregate } from '../support/links.js';
import { be16, join, pcap } from '../support/packets.js';
import { contentOf } from '../support/pair.js';

function read(linkType, ...frames) {
  const [finder, packets] = [new PacketFinder(), []];
  for (const bytes of frames) {
    const frame = { linkType, bytes, originalLength: bytes.length, seconds: 0, nanoseconds: 0 };
    finder.each(frame, (packet) => packets.push(contentOf(packet)));
  }
  return { packets, ...finder.counters };
}

test.each(LINKS)('%s', (_, linkType, wrap) => {
  expect(read(linkType, wrap(V4), wrap(V6)).packets).toEqual([V4, V6]);
});

test('Cisco HDLC is read in a capture of link type PPP', () => {
  expect(read(9, join('0f000800', V4), join('8f0086dd', V6), join('ff030021', V4)).packets).toEqual([
    V4,
    V6,
    V4,
  ]);
});

test('bare IP is read in a capture of link type Ethernet, and a MAC address that resembles it is not mistaken', () => {
  const resembling = join('4400', be16(14 + V4.length), Buffer.alloc(8), '0800', V4);
  expect(read(1, V4, V6, resembling)).toMatchObject({ packets: [V4, V6, V4], bare_ip_frames: 2 });
});

test('a Wi-Fi aggregate gives each of its packets', () => {
  expect(read(105, aggregate(V4, V6, V4))).toMatchObject({ ip_packets: 1, packets: [V4, V6, V4] });
});

test('beacons and null frames are not IP, and protected frames are counted apart', () => {
  const frames = ['8000', '4801', '0841'].map((control) => join(control, WIFI, noise(40)));
  expect(read(105, ...frames)).toMatchObject({ non_ip_frames: 2, encrypted_frames: 1, ip_packets: 0 });
});

test('no frame, however cut or filled, throws or loops', () => {
  for (const [, linkType, wrap] of LINKS) {
    const frame = wrap(V4);
    const cuts = Array.from(frame, (_, length) => frame.subarray(0, length));
    expect(read(linkType, ...cuts).frames).toBe(cuts.length);
  }
  for (const linkType of FINDERS.keys())
    expect(read(linkType, Buffer.alloc(99), Buffer.alloc(99, 0xff), noise(99, linkType)).frames).toBe(3);
});

test('times count from the first frame, and outlast disorder and a clock that is set back', () => {
  const [finder, times] = [new PacketFinder(), []];
  for (const ms of [9000, 9020, 9015, 9030, 1000, 1005]) {
    const time = { seconds: 1_700_000_000 + Math.floor(ms / 1000), nanoseconds: (ms % 1000) * 1e6 };
    finder.each({ linkType: 101, bytes: V4, originalLength: V4.length, ...time }, (_, nowMs) =>
      times.push(nowMs),
    );
  }
  expect(times).toEqual([0, 20, 20, 30, 30, 35]);
});

describe('a capture in which nothing can be read', () => {
  test.each([
    ['analyze', pcap([prose(60)], 220), /link type \(220, USB\) cannot be read; capture on the interface/],
    ['decode', pcap([prose(60)], 147), /link type \(147\) cannot be read/],
    ['train', pcap([join('0841', WIFI, noise(40))], 105), /encrypted by the link.*not in monitor mode/],
  ])('is refused by %s, with the remedy', (command, input, message) => {
    const out = scratch()('out');
    const rest = { analyze: [], decode: [out], train: ['-o', out] }[command];
    expect(ipcomp([command, '-', ...rest], { input })).toMatchObject({
      code: 2,
      stderr: expect.stringMatching(message),
    });
    expect(existsSync(out)).toBe(false);
  });
});
