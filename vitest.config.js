import { defineConfig } from 'vitest/config';

// Benchmarks share the tests' helpers, and get `#gateway/` from dist/. Under Vitest it is src/, as for the tests themselves.
const resolve = {
  alias: [{ find: /^#gateway\/(.*)\.js$/, replacement: `${import.meta.dirname}/src/$1.ts` }],
};
const project = (name, options) => ({
  resolve,
  test: { name, setupFiles: ['test/support/seed.ts'], ...options },
});
/** These are beside their like, and take too long for `npm test`. */
const LONG = [
  'test/billing/years.test.ts',
  'test/cli/captures.test.ts',
  'test/cli/demo.test.ts',
  'test/datapath/allocations.test.ts',
  'test/encryption/ordeal.test.ts',
  'test/history/guessing-game.test.ts',
  'test/history/traffic.test.ts',
  'test/links/failover.test.ts',
  'test/live/ppp.test.ts',
  'test/live/privacy.test.ts',
];
const slow = { testTimeout: 120_000, hookTimeout: 300_000 };

export default defineConfig({
  test: {
    maxWorkers: 2,
    globalSetup: 'test/support/bundle.js',
    reporters: ['./test/support/skips.js', 'default'],
    projects: [
      project('unit', {
        include: ['test/**/*.test.ts'],
        exclude: ['test/live/**', 'test/interop/**', ...LONG],
        testTimeout: 60_000,
        isolate: false, // a new process for each file would load and compile src/ again each time
      }),
      // Real gateways in network namespaces: needs only iproute2.
      project('live', { include: ['test/live/*.test.ts'], exclude: LONG, ...slow }),
      // The same, for what takes too long for `npm test`: soaks, and earlier releases, which have to be built.
      project('slow', { include: ['test/live/slow/*.test.ts', ...LONG], ...slow, testTimeout: 300_000 }),
      // Against software that we did not write: QEMU, tshark, Docker, Chromium and others.
      project('interop', { include: ['test/interop/**/*.test.ts'], ...slow }),
    ],
  },
});
