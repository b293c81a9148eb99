// A site that saves a little on one reading every ten seconds, and whose link then fails.
import { expect, test } from 'vitest';
import { encrypted } from '../support/encryption.js';
import { twoSites } from '../support/network.js';
import { udp } from '../support/packets.js';

const READING = udp(Buffer.from('temperature=21.5 '.repeat(12)));

test.each([
  ['goes on sending', true],
  ['has nothing to send', false],
])('an outage is not blamed on keepalive, during it or after, where the site %s', (_, sends) => {
  const net = twoSites({
    peer: { ...encrypted(), history: 'full', keepalive: 25 },
    b: { endpoint: undefined },
  });
  const kindsIn = (seconds, isSending = true) => {
    const kinds = new Set();
    for (let second = 0; second < seconds; second++) {
      if (isSending && second % 10 === 0) net.a.send(READING);
      for (const { problems } of net.wait(1000).gateways) for (const { kind } of problems) kinds.add(kind);
    }
    return [...kinds];
  };
  expect(kindsIn(300)).toEqual([]);
  const { fate } = net;
  net.fate = () => [];
  expect(kindsIn(1800, sends)).not.toContain('not_saving');
  net.fate = fate;
  expect(kindsIn(600)).not.toContain('not_saving');
});
