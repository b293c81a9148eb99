/**
 * Feeds an open dashboard, whose link may be the metered one. It is a compressed stream of server-sent events, each
 * with only what has changed; and the more an event costs, the longer the wait for the next.
 */
import type { ServerResponse } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { createGzip } from 'node:zlib';
import { difference } from './patch.js';
import { type Snapshot, statusOf } from './snapshot.js';
import type { Sample, Status } from './status.js';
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

/** Returns once the client has gone. */
export async function feed(
  response: ServerResponse,
  snapshot: () => Promise<Snapshot>,
  compress: boolean,
  showsUsage: boolean,
): Promise<void> {
  const gzip = compress ? createGzip() : undefined;
  gzip?.pipe(response);
  let [view, sampledAt, usageAt, paidAt] = [undefined as View | undefined, 0, -Infinity, -Infinity];
  while (!response.destroyed) {
    const taken = await snapshot();
    const now = performance.now();
    let usage = view?.usage ?? null;
    if (now - usageAt >= USAGE_EVERY_MS || !usage?.days.length || taken.today > usage.to)
      [usage, usageAt] = [summary(taken.usage({}), showsUsage), now];
    const next = JSON.parse(
      JSON.stringify({ status: statusOf(taken, Date.now(), showsUsage), usage }, rounded),
    ) as View;
    const samples = taken.samplesSince(sampledAt);
    const text = `data: ${JSON.stringify({ change: difference(view, next), samples } satisfies FeedEvent, rounded)}\n\n`;

    const before = response.socket?.bytesWritten ?? 0;
    (gzip ?? response).write(text);
    gzip?.flush();
    await sleep(WAIT_MS.min, undefined, { ref: false });
    if (response.writableLength + (gzip?.writableLength ?? 0) > MAX_UNSENT_BYTES) response.destroy();
    const bytes = (response.socket?.bytesWritten ?? before) - before + PACKET_BYTES;
    const allowance = BYTES_PER_SECOND.base + BYTES_PER_SECOND.perPeer * next.status.peers.length;
    paidAt = view
      ? Math.max(paidAt, now - 1000 * HEAD_START_S) + (1000 * bytes) / allowance
      : now - 1000 * HEAD_START_S;
    [view, sampledAt] = [next, samples.at(-1)?.time ?? sampledAt];
    await sleep(Math.min(Math.max(paidAt - performance.now(), 0), WAIT_MS.max), undefined, { ref: false });
  }
  gzip?.destroy();
}

function summary(report: UsageReport | undefined, showsUsage: boolean): View['usage'] {
  if (report === undefined) return null;
  const { from, to, days, hosts } = report;
  return { from, to, days, hosts: showsUsage ? hosts.slice(0, MAX_LISTED_HOSTS) : [] };
}
