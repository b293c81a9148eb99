/** The traffic of the live demo: what the far end serves, and what the near end measures. */
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer, get } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { ipBatch } from './iproute.js';
import { Pinger } from '../../io/pinger.js';
import { bothWays } from '../../monitor/words.js';
import { fetchStatus } from '../status-client.js';
import type { Fetch, Measurement, Pings, RoundTrips } from './plan.js';
import { READINGS, contentOf, readings } from './plan.js';

export const ETHERNET_BYTES = 14;
export const [NEAR, FAR] = [1, 2];
const STATUS = 'http://127.0.0.1:10108/status';
const READINGS_PORT = 7000;
const TIMEOUT_MS = 10_000;
/** How long the downloads get to fill the queues before the pings start. */
const WARM_UP_MS = 1000;
const ECHO = { count: 21, bytes: 84, gapMs: 40, timeoutMs: 3000 };

async function until(check: () => boolean | Promise<boolean>, failure: string): Promise<void> {
  for (const deadline = performance.now() + TIMEOUT_MS; !(await check()); await sleep(20))
    if (performance.now() > deadline) throw new Error(failure);
}

/** Returns a function that waits for one run of readings to arrive intact. */
export async function serve(): Promise<() => Promise<void>> {
  const bodies = { '/text': contentOf('text'), '/random': contentOf('random') };
  const server = createServer(({ url }, response) =>
    response.setHeader('connection', 'close').end(bodies[url as keyof typeof bodies]),
  );
  await once(server.listen(80), 'listening');
  const [expected, arrived] = [Buffer.concat(readings()), [] as Buffer[]];
  const sink = createSocket({ type: 'udp4', recvBufferSize: 1 << 20 }, (reading) => arrived.push(reading));
  await once(sink.bind(READINGS_PORT), 'listening');
  return async () => {
    await until(() => expected.equals(Buffer.concat(arrived)), 'the readings did not arrive intact');
    arrived.length = 0;
  };
}

function linkBytes(): number {
  type Link = { stats64: Record<'rx' | 'tx', { bytes: number; packets: number }> };
  const [link] = JSON.parse(ipBatch([`link show link${NEAR}`], '-json', '-statistics')) as Link[];
  const { rx, tx } = link.stats64;
  return rx.bytes + tx.bytes - ETHERNET_BYTES * (rx.packets + tx.packets);
}

/** The inner and the wire bytes so far. */
async function tunnelBytes(): Promise<number[]> {
  const total = bothWays(await fetchStatus(STATUS));
  return [total.inner_bytes, total.wire_bytes];
}

export async function measure({ content, codec }: Fetch): Promise<Measurement> {
  const counters = async (): Promise<number[]> =>
    codec ? tunnelBytes() : new Array<number>(2).fill(linkBytes());
  const before = await counters();
  const began = performance.now();
  const response = await fetch(`http://${codec ? '198.51.100' : '192.0.2'}.${FAR}/${content}`);
  const body = await response.arrayBuffer();
  const seconds = (performance.now() - began) / 1000;
  const [innerBytes, wireBytes] = (await counters()).map((count, i) => count - before[i]);
  if (!contentOf(content).equals(Buffer.from(body))) throw new Error(`the ${content} did not arrive intact`);
  return { seconds, innerBytes, wireBytes };
}

function historyAgreed(): Promise<void> {
  const agreed = async (): Promise<boolean> => (await fetchStatus(STATUS)).peers[0].history?.active ?? true;
  return until(agreed, 'the gateways did not agree on history');
}

export async function pingBeside({ downloads }: Pings): Promise<RoundTrips> {
  await historyAgreed();
  const load = Array.from({ length: downloads }, () =>
    get(`http://198.51.100.${FAR}/random`, (response) => response.resume()).on('error', () => {}),
  );
  if (downloads > 0) await sleep(WARM_UP_MS);
  const pinger = new Pinger(Uint8Array.of(198, 51, 100, NEAR), Uint8Array.of(198, 51, 100, FAR));
  const echoes = Array.from({ length: ECHO.count }, async (_, i) => {
    await sleep(i * ECHO.gapMs);
    return pinger.echo(ECHO.bytes, 'random', ECHO.timeoutMs);
  });
  const times = (await Promise.all(echoes)).filter((ms) => ms !== undefined).sort((a, b) => a - b);
  pinger.close();
  for (const request of load) request.destroy();
  if (times.length === 0) throw new Error('no ping was answered');
  return { medianMs: times[times.length >> 1], worstMs: times[times.length - 1] };
}

export async function sendReadings(arrival: () => Promise<void>): Promise<Measurement> {
  await historyAgreed();
  const socket = createSocket('udp4');
  const [before, began] = [await tunnelBytes(), performance.now()];
  for (const reading of readings()) {
    socket.send(reading, READINGS_PORT, `198.51.100.${FAR}`);
    await sleep(READINGS.gapMs);
  }
  await arrival();
  socket.close();
  const [innerBytes, wireBytes] = (await tunnelBytes()).map((count, i) => count - before[i]);
  return { seconds: (performance.now() - began) / 1000, innerBytes, wireBytes };
}
