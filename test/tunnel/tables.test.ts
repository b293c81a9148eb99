import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Governor } from '../../src/tunnel/governor.js';
import { PrefixTable } from '../../src/tunnel/prefix-table.js';
import { MAX_SERVICES, ServiceTable, mergeServices, serviceOf } from '../../src/tunnel/services.js';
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

describe('level auto', () => {
  /** Returns a function that runs batches, one a millisecond, and gives the effort after them. */
  function governed(link) {
    const governor = new Governor(() => link.busy);
    let now = 0;
    return (ms, load, backlogged = false) => {
      for (const end = now + ms; now < end; now++) {
        governor.review(now);
        governor.noteBusy(load, backlogged);
      }
      return governor.effort();
    };
  }

  test('steps down to plain when it falls behind, and back up to best when idle', () => {
    const run = governed({ busy: false });
    expect([run(4000, 1, true), run(4000, 0.5), run(4000, 0.1)]).toEqual([0, 2, 3]);
  });

  test('leaves best as soon as a burst has cost ten milliseconds', () => {
    const run = governed({ busy: true });
    expect([run(4000, 0.1), run(9, 1, true), run(2, 1, true)]).toEqual([3, 3, 2]);
  });

  test('keeps compressing while the link is the bottleneck, and through a lull in its queue', () => {
    const link = { busy: true };
    const run = governed(link);
    expect(run(4000, 1, true)).toBe(2);
    link.busy = false;
    expect([run(200, 1, true), run(300, 1, true)]).toEqual([2, 0]);
  });

  test.each([
    [true, 2],
    [false, 0],
  ])('200 ms after a stall, with the link busy: %s, the effort is %i', (busy, effort) => {
    const link = { busy: false };
    const run = governed(link);
    expect(run(400, 1, true)).toBe(0);
    link.busy = busy;
    expect(run(200, 0.4)).toBe(effort);
  });
});
