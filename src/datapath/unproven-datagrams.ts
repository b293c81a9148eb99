/**
 * Datagrams from an unknown endpoint, kept while their sender is asked for its proof. So a site whose NAT has
 * forgotten it loses nothing. Those that no proof claims are dropped, as from an unknown source.
 */
import { type Endpoint, copyEndpoint, hashEndpoint, sameEndpoint } from '../path/endpoint.js';
import { Verdict } from '../stats/verdict.js';
import type { Datagram } from '../transport/transport.js';
import type { DropRecorder } from './drop-recorder.js';
import type { Timer, TimerQueue } from './timer-queue.js';

/** Two round trips to a geostationary satellite, and a repeat of each. */
const MAX_WAIT_MS = 4000;
const MAX_ENDPOINTS = 256;
const PER_ENDPOINT = { datagrams: 32, bytes: 16 << 10 };

interface Entry {
  readonly from: Endpoint;
  readonly expiresAt: number;
  readonly datagrams: Datagram[];
  bytes: number;
}

export class UnprovenDatagrams implements Timer {
  heapIndex = -1;
  /** By the endpoint's hash, oldest first. */
  private readonly entries = new Map<number, Entry>();

  constructor(
    private readonly worker: {
      readonly now: number;
      readonly timers: TimerQueue;
      readonly drops: DropRecorder;
    },
  ) {}

  get wakeAt(): number {
    for (const { expiresAt } of this.entries.values()) return expiresAt;
    return Infinity;
  }

  /** Keeps a copy if there is room. Only a sender that `wasAsked` for its proof gets a new entry. */
  keep(datagram: Datagram, wasAsked: boolean): boolean {
    const { entries, worker } = this;
    const { from, start, end } = datagram;
    const hash = hashEndpoint(from);
    if (wasAsked && !entries.has(hash) && entries.size < MAX_ENDPOINTS) {
      entries.set(hash, {
        from: copyEndpoint(from),
        expiresAt: worker.now + MAX_WAIT_MS,
        datagrams: [],
        bytes: 0,
      });
      worker.timers.update(this);
    }
    const entry = entries.get(hash);
    if (entry === undefined || !sameEndpoint(from, entry.from)) return false;
    if (entry.datagrams.length === PER_ENDPOINT.datagrams || entry.bytes + end - start > PER_ENDPOINT.bytes)
      return false;
    const bytes = Uint8Array.from(datagram.bytes.subarray(start, end));
    entry.datagrams.push({ ...datagram, bytes, start: 0, end: bytes.length, from: entry.from });
    entry.bytes += bytes.length;
    return true;
  }

  /** Hands over, and forgets, what came from this endpoint. */
  take(from: Endpoint): readonly Datagram[] {
    const entry = this.entries.get(hashEndpoint(from));
    if (entry === undefined || !sameEndpoint(from, entry.from)) return [];
    this.entries.delete(hashEndpoint(from));
    return entry.datagrams;
  }

  tick(now: number): void {
    for (const [hash, { from, expiresAt, datagrams }] of this.entries) {
      if (expiresAt > now) return;
      this.entries.delete(hash);
      if (datagrams.length > 0)
        this.worker.drops.record(undefined, 'rx', Verdict.unknown_source, datagrams.length, from.remote);
    }
  }
}
