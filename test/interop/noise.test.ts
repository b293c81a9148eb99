// A peer in Python, written from docs/reference/encryption-format.md alone, is site a. The gateway is site b.
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { test as base, expect } from 'vitest';
import { testWith } from '../support/interop.js';
import { ROOT, until } from '../support/lab.js';
import { network } from '../support/live.js';
import { INNER, OUTER, siteConfig } from '../support/sites.js';

const PYTHON = '/usr/bin/python3';
const hasNoise = spawnSync(PYTHON, ['-c', 'import dissononce']).status === 0;
const test = hasNoise || process.env.CI ? testWith(PYTHON) : base.skip;

const vectors = JSON.parse(readFileSync(`${ROOT}/docs/reference/encryption-vectors.json`, 'utf8'));
const key = Buffer.from(vectors.key, 'hex').toString('base64');
const HUB = { endpoint: undefined };

/** `ask` calls a method of the Python peer, and `start` starts the gateway. */
async function setUp() {
  const { a, b } = await network({ wire: false });
  const python = a.spawn(PYTHON, [`${ROOT}/test/interop/noise_peer.py`, key]);
  const lines = createInterface(python.child.stdout)[Symbol.asyncIterator]();
  await python.says('ready');
  await lines.next();
  const ask = async (...call) => {
    python.child.stdin.write(`${JSON.stringify(call)}\n`);
    const { done, value } = await lines.next();
    if (done) throw new Error(`the peer exited with ${await python.exited}: ${python.stderr}`);
    return JSON.parse(value);
  };
  const start = (peer) =>
    b.gateway(siteConfig('b', { peer: { carrier: 'udp', key, encrypt: true, ...peer } }));
  return { ask, start };
}

/** The kernel behind the gateway answers echoes. One of 1,000 bytes comes back compressed, and a short one plain. */
async function exchange(ask) {
  const echo = (...rest) => ask('echo', INNER[4].from, INNER[4].to, ...rest);
  const text = 'compress me '.repeat(81);
  for (const form of ['long', 'short']) {
    for (const compress of [false, true]) {
      const reply = await echo(text, form, compress);
      expect(reply).toMatchObject({ ipcomp: '04000002', type: 0, text });
      expect(reply.bytes).toBeLessThan(100);
    }
    expect(await echo('hi', form, false)).toEqual({ ipcomp: null, bytes: 30, type: 0, text: 'hi' });
  }
}

test('the peer reproduces the pinned vectors', async () => {
  const made = await (await setUp()).ask('vectors', vectors);
  expect(Object.keys(made)).toHaveLength(7);
  expect(vectors).toMatchObject(made);
});

test('it initiates to a hub and exchanges packets, and a replay is counted', async () => {
  const { ask, start } = await setUp();
  const hub = await start(HUB);
  expect(await ask('initiate', OUTER[4].to)).toEqual({ challenged: [false], calls: 0 });
  await exchange(ask);
  await ask('replay');
  await until(async () => (await hub.peer()).rx.drops.replayed);
  const { rx } = await hub.peer();
  expect(rx.drops).toEqual({ replayed: 1 });
  expect(rx.packets).toMatchObject({ compressed: 2, plain: 4 });
});

test('it is challenged, and gets in with the cookie', async () => {
  const { ask, start } = await setUp();
  await start(HUB);
  expect((await ask('initiate', OUTER[4].to, 5)).challenged).toEqual([false, false, false, true, true]);
  await exchange(ask);
});

test('it responds to a gateway that calls, and sees a close when that stops', async () => {
  const { ask, start } = await setUp();
  const [handshake, gateway] = await Promise.all([ask('respond'), start({})]);
  expect(handshake).toEqual({ calls: 1 });
  await exchange(ask);
  await gateway.process.stop();
  expect(await ask('closed')).toBe(true);
});

test('its query draws a notice from a hub that has restarted', async () => {
  const { ask, start } = await setUp();
  const hub = await start(HUB);
  await ask('initiate', OUTER[4].to);
  await hub.process.stop('SIGKILL');
  await hub.start();
  expect(await ask('query')).toBe(true);
  await ask('initiate', OUTER[4].to);
  await exchange(ask);
  await hub.process.stop();
  expect(await ask('closed')).toBe(true);
});
