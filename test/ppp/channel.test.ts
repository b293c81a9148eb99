import { expect, test } from 'vitest';
import { PppChannel } from '../../src/channel/ppp/channel.js';
import { Deframer, ESCAPE_ALL, stuff } from '../../src/channel/ppp/hdlc.js';
import { Path } from '../../src/path/path.js';
import { Verdict } from '../../src/stats/verdict.js';
import { noise } from '../support/data.js';
import { join, sized } from '../support/packets.js';
import { contentOf, parsed } from '../support/pair.js';
import { LCP, REQUEST, message } from '../support/ppp-peer.js';
import { linkEnd, linkSettings } from '../support/ppp.js';

/** A channel on a serial line, with a bare link at the far end. */
function onLine(settings) {
  const line = { logged: [], delivered: [], flying: [] };
  const far = linkEnd('b', settings, (frame) => line.flying.push(frame));
  const deframer = new Deframer(2000, { accm: () => 0, take: (frame) => far.take(Buffer.from(frame)) });
  const bytes = Buffer.alloc(4000);
  const context = {
    codecs: { policy: { exclude: [] } },
    path: new Path(),
    mtu: 1500,
    writer: {
      bytes,
      mtu: Infinity,
      reserve: () => 0,
      commit: (length) => deframer.push(bytes.subarray(0, length)),
    },
    deliver(packet, outcome) {
      line.delivered.push(contentOf(packet));
      line.verdict = Verdict[outcome];
    },
    dropInbound: (reason) => (line.verdict = Verdict[reason]),
    countSent() {},
    countOverhead() {},
    log: (level, _, text) => level !== 'debug' && line.logged.push(text),
    warn: (text) => line.logged.push(text),
    channelChanged() {},
  };
  const all = linkSettings('a', settings);
  const channel = new PppChannel(context, all, { echoMs: () => all.echoMs, wordKey: (key) => `<${key}>` });
  line.put = (...frames) => {
    for (line.flying.push(...frames); line.flying.length > 0;) {
      const stuffed = stuff(line.flying.shift(), ESCAPE_ALL);
      channel.receive({ bytes: stuffed, start: 0, end: stuffed.length }, 0);
    }
  };
  channel.refresh(0);
  return { line, far, channel };
}

test.each([1496, 1497, 1500])(
  'in extended mode, an incompressible packet of %i bytes crosses each way',
  (size) => {
    const { line, far, channel } = onLine({ compression: ['lzs'], lzs: { check: 'extended' } });
    const packet = sized(size, noise);
    line.put();
    line.put(join('ff03 00fd 8000 0021', packet)); // as RFC 1974, section 5.2, has a peer send it
    channel.send(parsed(packet), 0, false);
    expect(line.verdict).toBe('compressed');
    expect(line.delivered).toEqual([packet]);
    expect(far.delivered).toEqual([packet]);
  },
);

test('the log tells once that the link is up, and once that it is down', () => {
  const { line, channel } = onLine();
  line.put();
  channel.close(0);
  expect(line.logged).toEqual(['the PPP link is up', 'the PPP link is down']);
});

test('an idle link sleeps until its next echo', () => {
  for (const [echoMs, wakeAt] of [
    [10_000, 10_000],
    [0, Infinity],
  ]) {
    const { line, channel } = onLine({ echoMs });
    line.put();
    expect(channel.wakeAt).toBe(wakeAt);
  }
});

test('a problem is logged once, with its keys as the user gives them, and ends when the link comes up', () => {
  const { line, channel } = onLine();
  const held = line.flying.splice(0);
  line.put(...[1, 2].map((id) => message(LCP, REQUEST, 90 + id, '0304c023')));
  const { kind, cause, remedy } = channel.status().problem;
  expect(kind).toBe('ppp_authentication');
  expect(line.logged).toEqual([`${cause}; ${remedy}`]);
  expect(remedy).toContain('set <ppp.auth.name> and');
  line.put(...held);
  expect(channel.status()).toMatchObject({ link: { state: 'up' }, problem: undefined });
});
