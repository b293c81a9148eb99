import { execFileSync } from 'node:child_process';
import { closeSync, fstatSync, readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { allocate } from '../src/bytes.js';
import { Batch, Space } from '../src/io/batch.js';
import { optionalAddon as addon } from '../src/native/addon.js';
import { cut, noise, seeded } from './support/data.js';

const withAddon = test.skipIf(!addon && !process.env.CI);
const [bytes, none] = [new Uint8Array(100), new Uint8Array(0)];

withAddon.each([
  [-1, 10],
  [10, 9],
  [0, 101],
  [2 ** 31 - 1, 2 ** 31 - 1],
])('the range %i to %i is refused before any memory is touched', (start, end) => {
  const deflater = addon.createDeflater(6, 11, none);
  expect(() => addon.deflateBlock(deflater, bytes, start, end, bytes, 0, 100)).toThrow(
    'a range within the array',
  );
  expect(() => addon.deflateBlock(deflater, bytes, 0, 100, bytes, start, end)).toThrow(
    'a range within the array',
  );
});

withAddon('discarded streams are collected, as when a PPP peer negotiates again and again', async () => {
  const before = process.memoryUsage.rss();
  for (let i = 0; i < 4000; i++) {
    addon.createDeflater(6, 15, none);
    if (i % 10 === 0) await new Promise(setImmediate);
  }
  expect(process.memoryUsage.rss() - before).toBeLessThan(100e6); // kept, they come to several times that
});

withAddon('a slot outside its batch, or more slots than there are, is refused', () => {
  const slot = (start, length) => Int32Array.of(start, length, ...Array(15).fill(0));
  for (const [slots, count] of [
    [slot(90, 11), 1],
    [slot(-1, 5), 1],
    [slot(5, -1), 1],
    [slot(0, 5), 2],
    [slot(0, 5), -1],
  ]) {
    expect(() => addon.writePackets(-1, bytes, slots, count)).toThrow('slots within the batch');
  }
});

withAddon('a handle of another kind, or a name too long, is refused', () => {
  for (const handle of [addon.createInflater(), {}, undefined]) {
    expect(() => addon.deflateBlock(handle, bytes, 0, 9, bytes, 9, 99)).toThrow('a handle of the right kind');
  }
  expect(() => addon.openTun('a'.repeat(16), 1, true)).toThrow('a string that fits');
});

withAddon('with core dumps off, the kernel takes the process for one that it must not dump', () => {
  // The files of such a process under /proc belong to root's group.
  const script = `import { statSync } from 'node:fs';
    import { requireAddon } from './dist/native/addon.js';
    const group = () => statSync('/proc/self/environ').gid;
    const before = group();
    requireAddon().disableCoreDumps();
    process.stdout.write(String(group() !== before));`;
  const options = { encoding: 'utf8', gid: process.getuid() === 0 ? 65534 : undefined };
  expect(execFileSync(process.execPath, ['--input-type=module', '-e', script], options)).toBe('true');
});

withAddon('datagrams that are sent as segments arrive as they were written, each at its own port', () => {
  const random = seeded(1);
  const [sender, ...receivers] = [0, 1, 2].map(() => addon.openUdpSocket(4, 0, 0));
  onTestFinished(() => [sender, ...receivers].forEach((fd) => closeSync(fd)));
  expect(addon.setUdpOffloads(receivers[0], true)).toBe(1);
  const space = new Space(allocate(6 << 20));
  const [out, into] = [new Batch(space, 128, 1 << 20), new Batch(space, 64, 64 * 67_000)];
  const LOOPBACK = Uint8Array.of(127, 0, 0, 1);
  const ports = receivers.map((fd) => {
    const { ino } = fstatSync(fd);
    const line = readFileSync('/proc/net/udp', 'utf8')
      .split('\n')
      .find((each) => each.includes(` ${ino} `));
    return parseInt(/:(\w{4}) /.exec(line)[1], 16);
  });

  let joined = 0;
  for (let round = 0; round < 40; round++) {
    const sent = [[], []];
    out.count = 0;
    for (let i = 0, [length, to] = [1400, 0]; i < 70; i++) {
      // The first round has more of one size than one message can hold.
      if (round > 0 && random() < 0.2) length = [0, 1, 500, 1399, 1400][Math.floor(5 * random())];
      if (round > 0 && random() < 0.1) to = 1 - to;
      const payload = noise(length, `${round} ${i}`);
      out.bytes.set(payload, out.free);
      out.address(out.add(length), LOOPBACK, LOOPBACK, ports[to], 0);
      sent[to].push(payload.toString('hex'));
    }
    addon.sendPackets(sender, 4, out.bytes, out.slots, out.count, true, true);
    const arrived = receivers.map((fd) => {
      const payloads = [];
      for (let count; (count = into.receive(addon, fd, 0)) > 0;)
        for (let slot = 0; slot < count; slot++) {
          const whole = Buffer.from(into.bytes.subarray(into.start(slot), into.end(slot)));
          const size = into.segmentBytes(slot);
          joined += Number(size > 0);
          payloads.push(...(size > 0 ? cut(whole, size) : [whole]).map((each) => each.toString('hex')));
        }
      return payloads;
    });
    expect(arrived).toEqual(sent);
  }
  expect(joined).toBeGreaterThan(40);
});
