import { expect, test } from 'vitest';
import { LogDestination } from '../src/gateway/log.js';

const refusal = (code) => Object.assign(new Error(code), { code });

test('a destination that never answers holds a mebibyte, and the other lines are counted', () => {
  const destination = new LogDestination(() => new Promise(() => {}));
  for (let i = 0; i < 3000; i++) destination.write(`${'x'.repeat(1023)}\n`);
  expect(destination.lostLines).toBe(3000 - 1024);
});

test('a line that a full disk tore is counted, and the next starts on a line of its own', async () => {
  let [file, room, busy] = ['', 6, true];
  const destination = new LogDestination(async (bytes) => {
    if (busy) throw ((busy = false), refusal('EAGAIN'));
    if (room === 0) throw refusal('ENOSPC');
    const bytesWritten = Math.min(room, bytes.length);
    [file, room] = [file + bytes.subarray(0, bytesWritten), room - bytesWritten];
    return { bytesWritten };
  });
  destination.onRecovery = (lines) => destination.write(`lost ${lines}\n`);
  for (const line of ['one\n', 'two\n', 'three\n']) destination.write(line);
  await destination.flush();
  room = 100;
  destination.write('four\n');
  await destination.flush();
  expect(file).toBe('one\ntw\nfour\nlost 2\n');
  expect(destination.lostLines).toBe(2);
});
