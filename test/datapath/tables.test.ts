import fc from 'fast-check';
import { expect, test } from 'vitest';
import { PrefixTable } from '../../src/datapath/prefix-table.js';
import { MAX_SERVICES, ServiceTable, mergeServices, serviceOf } from '../../src/stats/services.js';
import { ip, tcp, udp } from '../support/packets.js';
import { parsed } from '../support/pair.js';

test('the longest prefix wins', () => {
  const address = fc
    .constantFrom(4, 16)
    .chain((size) =>
      fc
        .array(fc.constantFrom(0, 0, 0, 0x80, 0x81), { minLength: size, maxLength: size })
        .map((bytes) => Uint8Array.from(bytes)),
    );
  const prefix = address.chain((bytes) =>
    fc.nat(8 * bytes.length).map((length) => ({ address: bytes, length })),
  );
  const bits = (bytes, count) =>
    `${bytes.length}:${[...bytes]
      .map((byte) => byte.toString(2).padStart(8, '0'))
      .join('')
      .slice(0, count)}`;
  fc.assert(
    fc.property(fc.array(prefix, { maxLength: 40, size: 'max' }), address, (prefixes, bytes) => {
      const lengths = prefixes
        .filter((each) => bits(each.address, each.length) === bits(bytes, each.length))
        .map(({ length }) => length);
      const table = new PrefixTable(prefixes.map((each) => [each, each.length]));
      expect(table.find(bytes, 0, bytes.length)).toBe(lengths.length > 0 ? Math.max(...lengths) : undefined);
    }),
    { numRuns: 1000 },
  );
});

test('a port scan neither grows the table of services nor pushes out the big ones', () => {
  const table = new ServiceTable();
  const count = (packet, bytes) => table.count(serviceOf(parsed(packet)), bytes, bytes / 2);
  const none = Buffer.alloc(0);
  count(tcp(none, { sport: 443, dport: 50_000 }), 90_000);
  count(ip(47, none), 80_000);
  for (let dport = 1; dport <= 5000; dport++) count(udp(none, { dport }), 40);
  expect(table.rows().length).toBeLessThanOrEqual(MAX_SERVICES + 1);
  expect(mergeServices(table.rows(), 3)).toEqual([
    { service: 'other', packets: 5000, innerBytes: 200_000, wireBytes: 100_000 },
    { service: 'tcp/443', packets: 1, innerBytes: 90_000, wireBytes: 45_000 },
    { service: 'gre', packets: 1, innerBytes: 80_000, wireBytes: 40_000 },
  ]);
});
