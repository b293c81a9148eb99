import { createSocket } from 'node:dgram';
import { Resolver } from 'node:dns/promises';
import { once } from 'node:events';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { parseAnswer, writeQuery } from '../../src/wire/dns.js';
import { join } from '../support/packets.js';

const QUESTION = { id: 0x1234, name: 'hub.example.net', version: 4 };

/** An alias, and then two addresses of its target. Each name ends in a pointer. */
const answerTo = (query) =>
  join(
    query.subarray(0, 2),
    '8180 0001 0003 0000 0000',
    query.subarray(12, query.indexOf(0, 12) + 5),
    'c00c 0005 0001 0000003c 0005 026777 c010',
    'c02d 0001 0001 0000003c 0004 c0000201',
    '026777 c010 0001 0001 0000003c 0004 c0000202',
  );
const ANSWER = answerTo(writeQuery(QUESTION));

test("a query is the same as Node's resolver sends, and an answer reads as it does there", async () => {
  const server = createSocket('udp4').bind(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const resolver = new Resolver();
  resolver.setServers([`127.0.0.1:${server.address().port}`]);
  const theirs = resolver.resolve4(QUESTION.name);
  const [query, from] = await once(server, 'message');
  server.send(answerTo(query), from.port, from.address);

  const ours = Buffer.from(writeQuery({ ...QUESTION, id: query.readUInt16BE(0) }));
  const withoutOptions = (bytes) => join(bytes.subarray(0, 10), bytes.subarray(12, ours.length));
  expect(withoutOptions(ours)).toEqual(withoutOptions(query));
  expect(parseAnswer(ANSWER, QUESTION).map((each) => each.join('.'))).toEqual(await theirs);
});

test('what answers another question is no answer', () => {
  for (const other of [{ id: 1 }, { name: 'hub.example.org' }, { version: 6 }])
    expect(parseAnswer(ANSWER, { ...QUESTION, ...other })).toBeUndefined();
  expect(parseAnswer(writeQuery(QUESTION), QUESTION)).toBeUndefined();
});

test('an answer that is cut short or damaged gives whole addresses or none', () => {
  const place = fc.integer({ min: 0, max: ANSWER.length - 1 });
  fc.assert(
    fc.property(place, fc.integer({ min: 0, max: 255 }), place, (at, byte, cut) => {
      const damaged = Uint8Array.from(ANSWER).with(at, byte);
      for (const message of [damaged, damaged.subarray(0, cut)])
        expect((parseAnswer(message, QUESTION) ?? []).filter(({ length }) => length !== 4)).toEqual([]);
    }),
    { numRuns: 500 },
  );
});
