import { expect, test } from 'vitest';
import { Ranking } from '../../src/billing/breakdowns.js';
import { difference, patched } from '../../src/monitor/patch.js';
import { serviceOf } from '../../src/stats/services.js';
import { UsageCounter } from '../../src/stats/usage.js';
import { storeTotals } from '../support/books.js';
import { ipcomp, scratch } from '../support/cli.js';
import { udp } from '../support/packets.js';
import { parsed } from '../support/pair.js';
import fc from 'fast-check';

const FORMULA = '=HYPERLINK("x"),1';

/** Runs `ipcomp usage` on the stored totals of March 2026. */
async function usageOf() {
  const file = scratch();
  await storeTotals(file(''), (add, totals) => {
    add('2026-02-28', 'b', [9, 9, 9, 9]);
    add('2026-03-01', 'b', [4000, 1000, 2000, 1000, 100, 0, 2000, 3000]);
    add('2026-03-02', FORMULA, [9000, 3000, 0, 0]);
    for (const [kind, name, innerBytes, wireBytes] of [
      ['hosts', '10.2.0.7', 1000, 400],
      ['hosts', '10.2.0.9', 5000, 1500],
      ['services', 'tcp/443', 6000, 1900],
    ])
      totals.addUsage('2026-03-01', { peer: 'b', kind, name, innerBytes, wireBytes }, 2);
  });
  return (...args) => ipcomp(['usage', '--state-dir', file(''), '--period', '2026-03', ...args]);
}

test('with no gateway, usage reads the stored totals, and each list adds up', async () => {
  const usage = await usageOf();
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
  expect(usage('b').stdout).toContain(
    '1.00 kB (33%) less than WireGuard; beside no tunnel, saved 4.00 kB (67%)',
  );
  expect(usage('--csv').stdout).toContain('\nbeside_wireguard,b,,,2000,1000\n');
  expect(usage('c')).toMatchObject({ code: 2, stderr: expect.stringContaining('there is no peer "c"') });
});

test('in CSV, a name that starts like a formula stays text', async () => {
  expect((await usageOf())('--csv').stdout).toContain(`\npeer,"'=HYPERLINK(""x""),1",,9000,3000,6000\n`);
});

test('a scan of 300,000 addresses leaves the heavy hosts their bytes, in a bounded table', () => {
  const counter = new UsageCounter();
  const hosts = new Ranking();
  const packet = parsed(udp(Buffer.alloc(0)));
  const count = (address, bytes) => {
    packet.bytes.writeUInt32BE(address, packet.destinationAt);
    counter.count(counter.slotsOf({ peer: 0, hosts: 'remote' }, packet, 1, true), bytes, bytes);
  };
  for (let second = 0; second <= 10; second++) {
    for (let i = 0; second > 0 && i < 30_000; i++) count(0x0b000000 + 30_000 * second + i, 60);
    for (let i = 0; i < 50; i++) count(0x0a000001 + (i % 5), 1000);
    for (const { name, innerBytes, wireBytes } of counter.take().hosts)
      hosts.add(name, innerBytes, wireBytes);
  }
  expect(hosts.largest.slice(0, 5).sort()).toEqual(
    [1, 2, 3, 4, 5].map((i) => [`10.0.0.${i}`, 110_000, 110_000]),
  );
  expect(hosts.rows.size).toBeLessThanOrEqual(256);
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
