import { expect, test } from 'vitest';
import { Totals } from '../../src/monitor/totals.js';
import { difference, patched } from '../../src/monitor/patch.js';
import { serviceOf } from '../../src/stats/services.js';
import { UsageCounter } from '../../src/stats/usage.js';
import { ipcomp, scratch } from '../support/cli.js';
import { udp } from '../support/packets.js';
import { parsed } from '../support/pair.js';
import fc from 'fast-check';

const FORMULA = '=HYPERLINK("x"),1';

/** Runs `ipcomp usage` on the stored totals of March 2026. */
function usageOf() {
  const totals = new Totals('2026-02-01T00:00:00.000Z');
  totals.add('2026-02-28', 'b', [9, 9, 9, 9]);
  totals.add('2026-03-01', 'b', [4000, 1000, 2000, 1000]);
  totals.add('2026-03-02', FORMULA, [9000, 3000, 0, 0]);
  const march = Object.assign(totals.breakdowns.open('b', '2026-03-01', 1), { ownBytes: 100 });
  totals.breakdowns.add(march.hosts, '10.2.0.7', 1000, 400);
  totals.breakdowns.add(march.hosts, '10.2.0.9', 5000, 1500);
  totals.breakdowns.add(march.services, 'tcp/443', 6000, 1900);
  const file = scratch();
  file('totals-ipcomp0.json', `\ufeff${totals.format()}`); // as an editor may save it
  return (...args) => ipcomp(['usage', '--state-dir', file(''), '--period', '2026-03', ...args]);
}

test('with no gateway, usage reads the stored totals, and each list adds up', () => {
  const usage = usageOf();
  const report = JSON.parse(usage('--json').stdout);
  const rows = (list) => report[list].map(({ name, wire_bytes: wire }) => `${name} ${wire}`);
  expect(report).toMatchObject({
    from: '2026-03-01',
    to: '2026-03-31',
    total: { wire_bytes: 5000, saved_bytes: 10_000 },
  });
  expect(['days', 'peers', 'hosts', 'services'].map(rows)).toEqual([
    ['2026-03-01 2000', '2026-03-02 3000'],
    [`${FORMULA} 3000`, 'b 2000'],
    ['(other) 3000', '10.2.0.9 1500', '10.2.0.7 400', '(tunnel) 100'],
    ['(other) 3000', 'tcp/443 1900', '(tunnel) 100'],
  ]);
  expect(usage('b').stdout).toMatch(
    /2\.00 kB on the wire[^]*10\.2\.0\.9 +1\.50 kB +75\.0%[^]*\(tunnel\): keepalives/,
  );
  expect(usage('c')).toMatchObject({ code: 2, stderr: expect.stringContaining('there is no peer "c"') });
});

test('in CSV, a name that starts like a formula stays text', () => {
  expect(usageOf()('--csv').stdout).toContain(`\npeer,"'=HYPERLINK(""x""),1",,9000,3000,6000\n`);
});

test('a scan of 300,000 addresses leaves the heavy hosts their bytes, in a bounded table', () => {
  const counter = new UsageCounter();
  const { breakdowns } = new Totals('2026-03-01T00:00:00.000Z');
  const { hosts } = breakdowns.open('b', '2026-03-01', 1);
  const packet = parsed(udp(Buffer.alloc(0)));
  const count = (address, bytes) => {
    packet.bytes.writeUInt32BE(address, packet.destinationAt);
    counter.count(counter.slotsOf({ peer: 0, hosts: 'remote' }, packet, 1, true), bytes, bytes);
  };
  for (let second = 0; second <= 10; second++) {
    for (let i = 0; second > 0 && i < 30_000; i++) count(0x0b000000 + 30_000 * second + i, 60);
    for (let i = 0; i < 50; i++) count(0x0a000001 + (i % 5), 1000);
    for (const { name, innerBytes, wireBytes } of counter.take().hosts)
      breakdowns.add(hosts, name, innerBytes, wireBytes);
  }
  expect([1, 2, 3, 4, 5].map((i) => hosts.get(`10.0.0.${i}`)?.[1])).toEqual(Array(5).fill(110_000));
  expect(hosts.size).toBeLessThanOrEqual(256);
});

test("the dashboard's patches turn any document into any other", () => {
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom(null, 1, 'a'),
      fc.array(tie('value'), { maxLength: 2 }),
      fc.dictionary(fc.constantFrom('x', '0'), tie('value')),
    ),
  }));
  const sent = (each) => JSON.parse(JSON.stringify({ each })).each;
  fc.assert(
    fc.property(
      value,
      value,
      (before, after) =>
        void expect(patched(sent(before), sent(difference(before, after)))).toEqual(sent(after)),
    ),
  );
});

test('each packet is counted under its own peer, host and service, in any order and across a take', () => {
  const policies = [0, 1].map((peer) => ({ peer, hosts: 'remote' }));
  const small = fc.integer({ min: 0, max: 1 });
  const hosts = ['10.2.0.1', '10.2.0.2', 'a02:1::'];
  fc.assert(
    fc.property(fc.array(fc.array(fc.tuple(small, fc.constantFrom(...hosts), small))), (seconds) => {
      const counter = new UsageCounter();
      for (const packets of seconds) {
        const expected = {};
        for (const [peer, to, port] of packets) {
          const packet = parsed(udp(Buffer.alloc(0), { from: to, to, dport: port }));
          counter.count(counter.slotsOf(policies[peer], packet, serviceOf(packet), true), 1, 1);
          for (const name of [to, `udp/${port}`])
            expected[`${peer} ${name}`] = (expected[`${peer} ${name}`] ?? 0) + 1;
        }
        const rows = Object.values(counter.take()).flat();
        expect(Object.fromEntries(rows.map((row) => [`${row.peer} ${row.name}`, row.wireBytes]))).toEqual(
          expected,
        );
      }
    }),
  );
});
