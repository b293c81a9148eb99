/**
 * Feeds an open dashboard, whose link may be the metered one. It is a compressed stream of server-sent events, each
 * with only what has changed; and the more an event costs, the longer the wait for the next.
 */
import type { ServerResponse } from 'node:http';
import type { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { createGzip } from 'node:zlib';
import { type Steps, inSlices } from '../slices.js';
import { LongText, WRITTEN, fillIn } from './long-text.js';
import { difference } from './patch.js';
import { type Snapshot, statusOf } from './snapshot.js';
import type { Sample, Status } from './status.js';
import { PAUSE_PER_WORK } from './throttle.js';
import type { UsageReport } from '../billing/usage-report.js';

/** About 0.7 MB an hour, and 30 kB more for each peer. */
const BYTES_PER_SECOND = { base: 190, perPeer: 9 };
/** What IP, TCP and its acknowledgement add to an event. */
const PACKET_BYTES = 120;
const WAIT_MS = { min: 1000, max: 20_000 };
/** A page that has just been opened may spend this many seconds of its allowance ahead. */
const HEAD_START_S = 30;
/** A client that has left this much unread is cut off. */
const MAX_UNSENT_BYTES = 4 << 20;
const USAGE_EVERY_MS = 15_000;
const MAX_LISTED_HOSTS = 8;

export interface View {
  status: Status;
  /** This billing period's days and, unless `status.usage_hidden`, its largest hosts; null without `state_dir`. */
  usage: Pick<UsageReport, 'from' | 'to' | 'days' | 'hosts'> | null;
}

export interface FeedEvent {
  /** To the view; see patch.ts. */
  change?: unknown;
  /** Those since the last event. */
  samples: Sample[];
}

/** Ratios need no more digits than the page shows. */
const rounded = (_: string, value: unknown): unknown =>
  typeof value === 'number' && !Number.isInteger(value) ? Number(value.toFixed(2)) : value;

/** What the page has been sent. Each peer is kept as JSON, which is small, and quick to compare. */
interface Sent {
  readonly view: { status: Omit<Status, 'peers'> } & Pick<View, 'usage'>;
  readonly peers: readonly string[];
}

/** Returns an event's JSON, and what the page will then have. */
function* nextEvent(
  snapshot: Snapshot,
  { usage, samples }: Pick<View, 'usage'> & Pick<FeedEvent, 'samples'>,
  showsUsage: boolean,
  sent: Sent | undefined,
): Steps<[json: Buffer[], Sent]> {
  const peers: string[] = [];
  const status = yield* statusOf(snapshot, Date.now(), showsUsage, (peer) => {
    const [json, before] = [JSON.stringify(peer, rounded), sent?.peers[peers.length]];
    peers.push(json === before ? before : json);
  });
  const view = JSON.parse(JSON.stringify({ status, usage }, rounded)) as Sent['view'];
  const isWhole = sent?.peers.length !== peers.length;
  const members = new LongText();
  for (const [i, json] of peers.entries()) {
    if (isWhole) members.addMember(json);
    else if (json !== sent.peers[i])
      members.addMember(`"${i}":${JSON.stringify(difference(JSON.parse(sent.peers[i]), JSON.parse(json)))}`);
    yield;
  }
  const rest = (isWhole ? view : difference(sent.view, view)) as { status?: object } | undefined;
  const change = { ...rest, status: { ...rest?.status, peers: WRITTEN } };
  const event = JSON.stringify({ change: isWhole ? [change] : change, samples } satisfies FeedEvent, rounded);
  return [fillIn(event, isWhole ? '[]' : '{}', members), { view, peers }];
}

/** Returns once the client has gone. */
export async function feed(
  response: ServerResponse,
  snapshot: () => Promise<Snapshot>,
  compress: boolean,
  showsUsage: boolean,
): Promise<void> {
  const gzip = compress ? createGzip() : undefined;
  gzip?.pipe(response);
  let [sent, sampledAt, usageAt, paidAt] = [undefined as Sent | undefined, 0, -Infinity, -Infinity];
  while (!response.destroyed) {
    const taken = await snapshot();
    const now = performance.now();
    let usage = sent?.view.usage ?? null;
    if (now - usageAt >= USAGE_EVERY_MS || !usage?.days.length || taken.today > usage.to)
      [usage, usageAt] = [summary(await inSlices(taken.usage({})), showsUsage), now];
    const samples = taken.samplesSince(sampledAt);
    const [json, next] = await inSlices(nextEvent(taken, { usage, samples }, showsUsage, sent));
    const restAt = performance.now() + PAUSE_PER_WORK * (performance.now() - now);

    const before = response.socket?.bytesWritten ?? 0;
    const stream: Writable = gzip ?? response;
    for (const piece of ['data: ', ...json, '\n\n']) stream.write(piece);
    gzip?.flush();
    await sleep(WAIT_MS.min, undefined, { ref: false });
    const bytes = (response.socket?.bytesWritten ?? before) - before + PACKET_BYTES;
    const allowance = BYTES_PER_SECOND.base + BYTES_PER_SECOND.perPeer * next.peers.length;
    paidAt = sent
      ? Math.max(paidAt, now - 1000 * HEAD_START_S) + (1000 * bytes) / allowance
      : now - 1000 * HEAD_START_S;
    [sent, sampledAt] = [next, samples.at(-1)?.time ?? sampledAt];
    const waitMs = Math.max(paidAt, restAt) - performance.now();
    await sleep(Math.min(Math.max(waitMs, 0), WAIT_MS.max), undefined, { ref: false });
    if (response.writableLength + (gzip?.writableLength ?? 0) > MAX_UNSENT_BYTES) response.destroy();
  }
  gzip?.destroy();
}

function summary(report: UsageReport | undefined, showsUsage: boolean): View['usage'] {
  if (report === undefined) return null;
  const { from, to, days, hosts } = report;
  return { from, to, days, hosts: showsUsage ? hosts.slice(0, MAX_LISTED_HOSTS) : [] };
}
