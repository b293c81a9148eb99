import { setTimeout as sleep } from 'node:timers/promises';
import { address, integer, network, quote } from '../config/values.js';
import { InputError } from '../errors.js';
import { HOST_KINDS, OUTAGES } from '../health/host.js';
import { keyDiagnosis } from '../health/keys.js';
import { type Diagnosis, type Evidence, diagnose } from '../health/probe.js';
import { type Content, Pinger, smallestEcho } from '../io/pinger.js';
import type { PeerStatus } from '../monitor/status.js';
import { requireAddon } from '../native/addon.js';
import { either } from '../suggest.js';
import { covers, formatAddress, likelyHost, versionOf } from '../wire/address.js';
import type { CliCommand } from './command.js';
import { parsedBy, peerNamed } from './options.js';
import { type StatusAddress, addStatusAddress, fetchStatus, statusUrl } from './status-client.js';
import { Progress, table } from './terminal.js';

const TRIES = 3;
/** Long enough to be compressed, and short enough for any path. */
const MEDIUM_BYTES = 400;

type Options = StatusAddress & { to?: Uint8Array; from?: Uint8Array; timeout: number };

export function define(command: CliCommand): void {
  addStatusAddress(command)
    .summary('find which kinds and sizes of packet get through')
    .description(
      "Ping through a running tunnel with small, compressible and random packets, and name what is wrong. Run it on the gateway's host; it needs NET_RAW.",
    )
    .argument('[peer]', "the peer's name, if there are several")
    .option(
      '--to <address>',
      'the inner address to ping; by default the first host in allowed_ips',
      parsedBy(address),
    )
    .option('--from <address>', 'the inner address to ping from', parsedBy(address))
    .option('--timeout <ms>', 'how long to wait for each answer', parsedBy(integer(10, 600_000)), 1500)
    .examples({
      'is anything wrong?': 'ipcomp probe',
      'a host behind a slow link': 'ipcomp probe branch --to 203.0.113.7 --timeout 5000',
    })
    .action(async (name: string | undefined, options: Options) => {
      const { healthy, text } = await examine(statusUrl(options), name, options);
      console.log(text);
      process.exitCode = healthy ? 0 : 1;
    });
}

async function examine(url: string, asked: string | undefined, options: Options): Promise<Diagnosis> {
  let status = await fetchStatus(url);
  if (asked === undefined && status.peers.length > 1) {
    const names = status.peers.slice(0, 10).map(({ name }) => quote(name));
    throw new InputError(`the gateway has ${status.peers.length} peers; name one, such as ${either(names)}`);
  }
  const { name } = asked === undefined ? status.peers[0] : peerNamed(status.peers, asked);
  const ofHost = (): string[] =>
    status.problems
      .filter(({ kind, peer }) => HOST_KINDS.includes(kind) && (peer ?? name) === name)
      .map(({ cause, remedy }) => `On this host, ${cause}: ${remedy}.`);
  // Without the device and its routes, pings would go out beside the tunnel.
  if (status.problems.some(({ kind }) => OUTAGES.includes(kind)))
    return { healthy: false, text: ofHost().join('\n') };

  const evidence = await probe(async () => peerNamed((status = await fetchStatus(url)).peers, name), options);
  const { healthy, text } = diagnose(evidence);
  const fault = healthy ? undefined : keyDiagnosis(name, evidence.after.endpoint !== '', status.problems);
  return { healthy, text: ['', ...ofHost(), fault ?? text].join('\n') };
}

function chooseTarget({ allowed_ips: allowed, name }: PeerStatus, asked: Uint8Array | undefined): Uint8Array {
  const prefixes = allowed.map(network);
  if (asked && !prefixes.some((prefix) => covers(prefix, asked))) {
    throw new InputError(
      `${formatAddress(asked)} is not in the allowed_ips of ${name}, so it would not go through the tunnel`,
    );
  }
  const target = asked ?? likelyHost(prefixes);
  if (target === undefined)
    throw new InputError(`${name} has only a default route; say which address to ping with --to`);
  return target;
}

async function probe(look: () => Promise<PeerStatus>, options: Options): Promise<Evidence> {
  const before = await look();
  const to = chooseTarget(before, options.to);
  const from = options.from ?? new Uint8Array(to.length);
  if (from.length !== to.length)
    throw new InputError('--from is not of the same IP version as the address to ping');
  requireAddon().lookUpRoute(to, from, 0, '');
  console.log(`Pinging ${formatAddress(to)} from ${formatAddress(from)}, through ${before.name}.\n`);

  const pinger = new Pinger(from, to);
  const progress = new Progress();
  const rows = [['packet', 'bytes', 'answer']];
  const echo = async (size: number, content: Content): Promise<number | undefined> => {
    progress.show(`trying ${size} bytes`);
    // Each try has the whole timeout, but the next starts without waiting for it to run out.
    const tries: Promise<number | undefined>[] = [];
    for (let i = 0; i < TRIES; i++) {
      tries.push(pinger.echo(size, content, options.timeout));
      const ms = await Promise.race([
        ...tries,
        sleep(options.timeout / TRIES / 2, undefined, { ref: false }),
      ]);
      if (ms !== undefined) return ms;
    }
    return (await Promise.all(tries)).find((ms) => ms !== undefined);
  };
  const test = async (label: string, size: number, content: Content): Promise<boolean> => {
    const row = [label, String(size), ''];
    rows.push(row);
    const ms = await echo(size, content);
    row[2] = ms === undefined ? 'none' : `${ms.toFixed(1)} ms`;
    return ms !== undefined;
  };

  try {
    const medium = Math.min(
      Math.max(MEDIUM_BYTES, before.threshold + smallestEcho(6)),
      before.mtu ?? Infinity,
    );
    const [small, compressible, random] = await Promise.all([
      test('small', smallestEcho(versionOf(to)) + 8, 'random'),
      test('medium, compressible', medium, 'zeros'),
      test('medium, random', medium, 'random'),
    ]);
    const fallback =
      !(await look()).history?.active || (await test('medium, without history', medium, 'cpi probe'));
    let size = before.mtu ?? medium;
    let [, full] = await Promise.all([
      test('large, compressible', size, 'zeros'),
      test('large, random', size, 'random'),
    ]);
    const learned = (await look()).mtu ?? size;
    if (!full && learned < size) full = await test('large, random', (size = learned), 'random');

    let largest = size;
    if (!full && random) {
      // Halves the range between a size that is answered and one that is not.
      for (largest = medium; size - largest > 1;) {
        const middle = (largest + size) >> 1;
        if ((await echo(middle, 'random')) === undefined) size = middle;
        else largest = middle;
      }
    }
    return { before, after: await look(), from, to, small, compressible, random, fallback, full, largest };
  } finally {
    pinger.close();
    progress.clear();
    console.log(table(rows));
  }
}
