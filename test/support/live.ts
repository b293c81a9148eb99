import { existsSync } from 'node:fs';
import { test as base, expect, onTestFinished } from 'vitest';
import { sha256 } from './data.js';
import { GRO, Lab, canMakeLabs, jitter, until } from './lab.js';
import { payloadOf, protocolOf } from './packets.js';
import { INNER, sites, startGateways } from './sites.js';

/** Skipped where there are no namespaces or TUN devices, except in CI, where that is a failure. */
export const test = process.env.CI || canMakeLabs() ? base : base.skip;

if (!GRO)
  console.warn(
    'The links have GRO off, unlike real cards, and its tests are skipped: they need root and ethtool.',
  );

export function newLab() {
  const lab = new Lab();
  onTestFinished(() => lab.close());
  return lab;
}

export const network = (options) => sites(newLab(), options);
export const tunnel = async ({ wire, ...options } = {}) => startGateways(await network({ wire }), options);

let nextPort = 8000;

/** Sends the content from a to b over TCP, and back, and checks both by hash. */
export async function transfer({ a, b }, content, to = INNER[4].to, from = undefined) {
  const port = nextPort++;
  await jitter();
  await b.call('serve', port, content);
  expect(await a.call('exchange', to, port, content, from)).toBe(sha256(content));
  expect(await b.call('take', `tcp${port}`)).toEqual([sha256(content)]);
}

/** What has crossed the router's wire since the last look. */
export async function wire({ router }) {
  const packets = await router.call('take', 'wire');
  const count = (protocol) => packets.filter((packet) => protocolOf(packet) === protocol).length;
  return { packets, count, bytes: packets.reduce((total, { length }) => total + length, 0) };
}

export function pppUp({ ga, gb }) {
  return Promise.all([ga, gb].map((gateway) => gateway.process.says('the PPP link is up')));
}

/** Joins two ptys, and returns the keys of a peer on each. */
export async function cable({ lab }) {
  const devices = [lab.nextId++, lab.nextId++].map((id) => `${lab.folder}/tty-${id}`);
  lab.spawn(
    'socat',
    devices.map((device) => `pty,link=${device},raw,echo=0`),
  );
  await until(() => devices.every((device) => existsSync(device)));
  return devices.map((device) => (ppp) => ({
    endpoint: undefined,
    carrier: 'ppp',
    ppp: { device, speed: 921_600, ...ppp },
  }));
}

export function historyActive({ ga, gb }) {
  return until(async () => (await ga.peer()).history.active && (await gb.peer()).history.active);
}

/** For an outer IPv4 packet on the router's wire. */
export const isFromA = (packet) => packet[12] === 192;

export function isHistoryFrame(packet) {
  const at = protocolOf(packet) === 17 ? 10 : 2;
  return payloadOf(packet).toString('hex', at, at + 2) === 'ff48';
}
