import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { dictionaryOf } from '../../src/codec/dictionary.js';
import { isGreeting } from '../../src/channel/history/format.js';
import { PassiveDecoder } from '../../src/channel/history/passive-decoder.js';
import { defaultAssociation } from '../../src/channel/policy.js';

const epochs = [];
for (const line of readFileSync('docs/reference/history-vectors.jsonl', 'utf8')
  .trim()
  .split('\n')
  .map(JSON.parse)) {
  if (line.epoch) epochs.push({ ...line, messages: [] });
  else epochs.at(-1).messages.push(line);
}

function watch({ dictionary: content, messages }, names = () => ['a', 'b']) {
  const dictionary = content && dictionaryOf(Buffer.from(content, 'hex'));
  const associations = ['deflate', 'lzs'].map((codec) => defaultAssociation(codec, dictionary));
  const passiveDecoder = new PassiveDecoder(associations);
  return messages.map(({ from, message }, i) => {
    const bytes = Buffer.from(message, 'hex');
    const args = [names(i)[from], names(i)[1 - from], bytes, 0, bytes.length];
    if (isGreeting(bytes, 0, bytes.length)) return passiveDecoder.greet(...args) ?? [];
    return passiveDecoder.read(...args)?.map((packet) => Buffer.from(packet).toString('hex'));
  });
}

const packetsOf = (messages) => messages.map(({ packets }) => packets);

test.each(epochs)('version 2 is read as pinned: $epoch', (epoch) => {
  expect(packetsOf(epoch.messages).flat().length).toBeGreaterThan(15);
  expect(watch(epoch)).toEqual(packetsOf(epoch.messages));
  const arrived = epoch.messages.filter(({ lost }) => !lost);
  expect(watch({ ...epoch, messages: arrived })).toEqual(packetsOf(arrived));
});

test('a capture follows a peer that moves, and restores nothing without the greetings', () => {
  const [{ messages }] = epochs;
  expect(watch({ messages }, (i) => [i < 20 ? 'a' : 'elsewhere', 'b'])).toEqual(packetsOf(messages));
  expect(new Set(watch({ messages: messages.slice(10, -1) }))).toEqual(new Set([undefined]));
});
