/**
 * Keeps a gateway's books. It adds what the meters read to the totals, under the calendar's date; holds the quotas
 * to them; and has the store save them. It reads no clock and no disk of its own, so simulations run it as it is.
 *
 *     meters.ts ─▶ totals.ts ─▶ quotas.ts ─▶ the gates      calendar.ts   the date, where clocks may be wrong
 *                      │  └───▶ usage-report.ts             owners.ts     whose an account is, after a rename
 *                  store.ts ─▶ month-files.ts ─▶ journal.ts
 */
import type { Config } from '../config/config.js';
import type { Trust, Witness } from '../datapath/link/testimony.js';
import type { Peer } from '../datapath/peer/peer.js';
import type { PacketWorker } from '../datapath/worker.js';
import type { Finding } from '../health/finding.js';
import { totalsNotStored } from '../health/quota.js';
import { type PeerCounters, addInto } from '../stats/peer-counters.js';
import type { PeerUsageRow } from '../stats/usage.js';
import { type Bookmark, Calendar } from './calendar.js';
import { Meters } from './meters.js';
import { Owners } from './owners.js';
import { DAY_MS } from './period.js';
import { type Books, Quotas } from './quotas.js';
import { type Row, rowOf } from './row.js';
import { Saver } from './saver.js';
import type { Store } from './store.js';
import { Totals } from './totals.js';

/** Bytes are moved to the right day if the date is corrected within this time. */
const MAX_UNSURE_MS = DAY_MS;
/** A peer is told our date again when the host's clock has been set by more than this. */
const MIN_STEP_MS = 60_000;

export class Bookkeeper implements Books {
  readonly calendar: Calendar;
  readonly quotas: Quotas;
  /** Without a store they stay empty. */
  totals: Totals;
  private saver: Saver | undefined;
  private readonly meters = new Meters();
  private config: Config | undefined;
  private peers: readonly Peer[] = [];
  /** What has been booked under a date that may yet prove wrong, by day and account. */
  private unsure: { since: number; days: Map<string, Map<string, Row>> } | undefined;
  private told: { clock: number; trust?: Trust } = { clock: NaN };

  /** `readTime` reads the host's clock. */
  constructor(
    private readonly worker: PacketWorker,
    store: Store | undefined,
    private readonly readTime: () => number,
  ) {
    const now = worker.io.readClock();
    this.calendar = worker.calendar = new Calendar(store?.bookmark, readTime(), now);
    this.quotas = new Quotas(worker, this);
    this.totals = new Totals('');
    this.unsure = { since: now, days: new Map() };
    void this.useStore(store);
  }

  get store(): Store | undefined {
    return this.saver?.store;
  }

  /** The counts go on in the new store. Settles once the old one is closed. */
  async useStore(store: Store | undefined): Promise<void> {
    const { saver, totals } = this;
    this.totals = store?.totals ?? new Totals('');
    for (const { name, accounts } of store ? totals.months.values() : [])
      for (const account of accounts.values()) this.totals.month(name).merge(account, 'copy');
    this.saver = store && new Saver(store, () => this.bookmark);
    this.config = undefined;
    await saver?.close();
  }

  /**
   * Reads every peer, as is needed before a stop. With several workers, `sums` are the counters of them all; and
   * without those, no meter is read.
   */
  update(sums?: ReadonlyMap<string, PeerCounters>): void {
    this.followChanges();
    for (const peer of this.peers) this.review(peer, sums?.get(peer.config.name) ?? this.countersOf(peer));
    this.saveIfDue();
  }

  /** To be called as soon as the worker has new settings, so that no packet crosses before its quota is in force. */
  takeSettings(): void {
    const known = new Set(this.config?.peers);
    this.followChanges();
    for (const peer of this.peers) if (!known.has(peer.config)) this.review(peer, this.countersOf(peer));
  }

  // Once a second: `followChanges`, then `review` for each peer that may have news, and then `saveIfDue`.

  /** Follows the settings and the date. */
  followChanges(): void {
    const { worker, peers: before } = this;
    const now = worker.io.readClock();
    if (worker.config !== this.config) {
      this.peers = worker.peers.all;
      // A peer that has just been removed, or renamed, is read once more.
      for (const peer of before) if (!worker.peers.has(peer)) this.read(peer, this.countersOf(peer), now);
      this.followConfig(worker.config);
    }
    this.followDate(now);
  }

  /** Books what the peer has newly carried, and tells its gates what is left. */
  review(peer: Peer, counters: PeerCounters | undefined): void {
    const now = this.worker.io.readClock();
    this.read(peer, counters, now);
    if (this.saver) this.quotas.update(peer, now);
  }

  saveIfDue(): void {
    this.saver?.tick(this.worker.io.readClock());
  }

  /** To be called when one of a peer's gates reports, or it has news of quotas or of the date. */
  updatePeer(name: string): void {
    const peer = this.worker.peers.named(name);
    if (peer === undefined || this.worker.config !== this.config) return;
    if (peer.links.witness?.isHub) this.followDate(this.worker.io.readClock());
    this.review(peer, peer.counters);
  }

  addUsage(rows: readonly PeerUsageRow[]): void {
    const { peers, usageHosts } = this.worker.config;
    for (const row of this.saver ? rows : [])
      if (row.kind !== 'hosts' || usageHosts !== 'off')
        this.totals.addUsage(this.calendar.day, row, peers.length);
  }

  add(key: string, row: Row, resetDay?: number): void {
    const { day } = this.calendar;
    if (this.saver === undefined) return;
    this.totals.add(day, key, row, resetDay);
    const days = this.unsure?.days;
    const rows = days && (days.get(day) ?? days.set(day, new Map()).get(day));
    rows?.set(key, addInto(rows.get(key) ?? rowOf(), row));
  }

  storeSoon(key: string): void {
    this.saver?.saveSoon(key);
  }

  storeProblems(): Finding[] {
    const fault = this.store?.fault;
    return fault ? [totalsNotStored(fault)] : [];
  }

  problemsOf(peer: Peer): Finding[] {
    return this.saver ? this.quotas.problemsOf(peer) : [];
  }

  /** Settles once no write is under way. */
  async settle(): Promise<void> {
    await this.saver?.writing;
  }

  private get bookmark(): Bookmark {
    const { calendar, worker } = this;
    return { time: calendar.timeAt(worker.io.readClock()), day: calendar.day };
  }

  private countersOf(peer: Peer): PeerCounters | undefined {
    return this.worker.config.workers === 1 ? peer.counters : undefined;
  }

  private read(peer: Peer, counters: PeerCounters | undefined, now: number): void {
    for (const { key, row, resetDay } of counters ? this.meters.read(peer, counters, now) : [])
      this.add(key, row, resetDay);
  }

  private followConfig(config: Config): void {
    this.config = config;
    if (this.saver === undefined) return;
    const owners = new Owners(config.peers);
    // The accounts of peers that have gone may be about to change their names.
    for (const rows of this.unsure?.days.values() ?? [])
      for (const key of rows.keys()) if (!owners.keeps(key, this.totals.owners)) rows.delete(key);
    this.totals.setOwners(owners);
    this.saver.store.keepsHosts = config.usageHosts !== 'off';
    this.saver.saveSoon();
  }

  private followDate(now: number): void {
    const { calendar, worker, peers } = this;
    const [time, before] = [this.readTime(), calendar.day];
    const witnesses = (): Witness[] => peers.flatMap(({ links }) => links.witness ?? []);
    const jump = calendar.follow(time, now, witnesses);
    if (jump === 'correction' && calendar.day !== before) this.rebook();
    else if (jump === 'onward') this.unsure = undefined;
    if (jump) this.unsure ??= { since: now, days: new Map() };
    if (calendar.isSure || now - (this.unsure?.since ?? now) > MAX_UNSURE_MS) this.unsure = undefined;

    const told = { clock: time - now, trust: calendar.stampAt(now).trust };
    if (!jump && told.trust === this.told.trust && Math.abs(told.clock - this.told.clock) < MIN_STEP_MS)
      return;
    this.told = told;
    worker.run(() => {
      for (const peer of peers) {
        peer.links.retell();
        worker.timers.update(peer);
      }
    });
  }

  /** Moves what was booked under a wrong date to today. */
  private rebook(): void {
    const days = [...(this.unsure?.days ?? [])];
    this.unsure?.days.clear();
    for (const [day, rows] of days)
      for (const [key, row] of rows) {
        this.totals.add(
          day,
          key,
          row.map((bytes) => -bytes),
        );
        this.add(key, row);
      }
    this.saver?.saveSoon();
  }
}
