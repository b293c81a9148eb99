/** Keeps each peer's quota: counts its bytes, stores the count, and tells its gate what is left. */
import type { PeerConfig } from '../config/config.js';
import { formatSetting } from '../config/flags.js';
import { type QuotaConfig, formatAction } from '../config/quota.js';
import type { QuotaGate } from '../datapath/link/quota-gate.js';
import type { Peer } from '../datapath/peer/peer.js';
import type { PacketWorker } from '../datapath/worker.js';
import type { Finding } from '../health/finding.js';
import { quotaLow, quotaSpent } from '../health/quota.js';
import { DAY_MS, dayOf, periodAt, startOf } from '../monitor/period.js';
import { QuotaAccount, type StoredAccount } from '../monitor/quota-account.js';
import type { QuotaStatus } from '../monitor/status.js';
import type { Totals } from '../monitor/totals.js';
import { formatBytes } from '../monitor/words.js';

/** The count is stored at each step of this share of the quota, so a power cut forgets under twice that. */
const STORE_SHARE = 0.005;
/** A quota is low from this share, whatever the pace. */
const LOW_SHARE = 0.8;
/** The pace is that of this many days and today, taken over one day at least. */
const PACE_DAYS = 3;
const FORECAST_EVERY_MS = 10_000;

export interface QuotaStore {
  load(): Map<string, StoredAccount>;
  save(accounts: ReadonlyMap<string, StoredAccount>): void;
}

interface Entry {
  readonly account: QuotaAccount;
  /** The gate's count when it was last read, and the `overhead` that it was worked out with. */
  reading: { gate: QuotaGate; billedBytes: number; overheadBytes: number } | undefined;
  storedBytes: number;
  /** Whether what the period has used before now is still to be taken from the daily totals. */
  needsRecount: boolean;
  pace: { bytesPerMs: number; at: number };
}

export class Quotas {
  /** A peer that loses its quota keeps its entry, in case that was a mistake. */
  private readonly entries = new Map<string, Entry>();
  private totals: Totals | undefined;

  /** `wallTime` reads the wall clock. */
  constructor(
    private readonly worker: PacketWorker,
    private readonly store: QuotaStore,
    private readonly wallTime: () => number,
  ) {
    for (const [name, state] of store.load()) this.entries.set(name, newEntry(state, false));
  }

  /** To be called after a reload, when a gate reports, and once a second with the totals. Never in the middle of a batch. */
  update(totals = this.totals, mustStore = false): void {
    const { worker } = this;
    const [time, now] = [this.wallTime(), worker.io.readClock()];
    this.totals = totals;
    for (const peer of worker.peers.all) {
      const { quota, name } = peer.config;
      const entry = quota && this.entryOf(name, quota);
      if (entry) mustStore = this.count(peer, quota, entry, time, now) || mustStore;
      else if (this.entries.has(name))
        Object.assign(this.entries.get(name) as Entry, { reading: undefined, needsRecount: true });
      const slowed =
        typeof quota?.action === 'number' &&
        entry !== undefined &&
        entry.account.state.usedBytes >= quota.bytes;
      if (slowed !== peer.slowed) worker.run(() => peer.setSlowed(slowed));
    }
    if (!mustStore || this.entries.size === 0) return;
    for (const entry of this.entries.values()) entry.storedBytes = entry.account.state.usedBytes;
    this.store.save(new Map([...this.entries].map(([name, { account }]) => [name, account.state])));
  }

  status({ name, quota }: PeerConfig): QuotaStatus | null {
    const entry = this.entries.get(name);
    if (quota === undefined || entry === undefined) return null;
    const time = this.wallTime();
    const { usedBytes, period = periodAt(time, quota.resetDay) } = entry.account.state;
    const resetAt = startOf(period + 1, quota.resetDay);
    const pace = this.paceOf(name, entry, time);
    const spentAt = time + Math.max(quota.bytes - usedBytes, 0) / pace;
    return {
      bytes: quota.bytes,
      used_bytes: usedBytes,
      then: formatAction(quota),
      resets_on: dayOf(resetAt),
      forecast_bytes: Math.round(usedBytes + pace * Math.min(Math.max(resetAt - time, 0), 31 * DAY_MS)),
      runs_out_on: usedBytes < quota.bytes && spentAt < resetAt ? dayOf(spentAt) : null,
    };
  }

  findings(): Finding[] {
    const setting = formatSetting(this.worker.config.givenAs, 'quota.bytes');
    return this.worker.peers.all.flatMap(({ config }) => {
      const status = this.status(config);
      if (status === null) return [];
      const facts = {
        peer: config.name,
        size: formatBytes(status.bytes),
        share: status.used_bytes / status.bytes,
        action: status.then,
        resetsOn: status.resets_on,
        runsOutOn: status.runs_out_on,
        setting,
      };
      if (facts.share >= 1) return [quotaSpent(facts)];
      return facts.share >= LOW_SHARE || facts.runsOutOn ? [quotaLow(facts)] : [];
    });
  }

  private entryOf(name: string, { resetDay }: QuotaConfig): Entry {
    const known = this.entries.get(name);
    if (known?.account.state.resetDay === resetDay) return known;
    const entry = newEntry({ resetDay, period: undefined, usedBytes: 0 }, true);
    this.entries.set(name, entry);
    return entry;
  }

  /** Returns whether the count is to be stored now. */
  private count(
    { link: { gate }, config }: Peer,
    quota: QuotaConfig,
    entry: Entry,
    time: number,
    now: number,
  ): boolean {
    const { account, reading } = entry;
    const { state } = account;
    const wasSpent = entry.storedBytes >= quota.bytes;
    const repriced = gate.outerPackets * (config.linkOverheadBytes - (reading?.overheadBytes ?? 0));
    if (reading?.gate === gate)
      state.usedBytes += Math.max(gate.billedBytes - repriced - reading.billedBytes, 0);
    entry.reading = { gate, billedBytes: gate.billedBytes, overheadBytes: config.linkOverheadBytes };
    const isNewPeriod = account.followClock(time, now);
    if (entry.needsRecount && this.totals && state.period !== undefined) {
      const first = dayOf(startOf(state.period, state.resetDay));
      state.usedBytes = Math.max(state.usedBytes, this.totals.wireBytes(config.name, first, dayOf(time)));
      entry.needsRecount = false;
    }
    const stepBytes = STORE_SHARE * Math.max(quota.bytes, wasSpent ? state.usedBytes : 0);
    const unstoredBytes = state.usedBytes - entry.storedBytes;
    const mustStore =
      isNewPeriod || unstoredBytes >= stepBytes || (!wasSpent && state.usedBytes >= quota.bytes);
    gate.allow(quota.bytes - state.usedBytes, stepBytes - (mustStore ? 0 : unstoredBytes));
    return mustStore;
  }

  private paceOf(name: string, entry: Entry, time: number): number {
    const { totals } = this;
    if (totals === undefined || Math.abs(time - entry.pace.at) < FORECAST_EVERY_MS)
      return entry.pace.bytesPerMs;
    const first = new Date(time - PACE_DAYS * DAY_MS).setHours(0, 0, 0, 0);
    const elapsedMs = Math.max(time - Math.max(first, Date.parse(totals.since)), DAY_MS);
    entry.pace = { bytesPerMs: totals.wireBytes(name, dayOf(first), dayOf(time)) / elapsedMs, at: time };
    return entry.pace.bytesPerMs;
  }
}

function newEntry(state: StoredAccount, needsRecount: boolean): Entry {
  const pace = { bytesPerMs: 0, at: -Infinity };
  return {
    account: new QuotaAccount(state),
    reading: undefined,
    storedBytes: state.usedBytes,
    needsRecount,
    pace,
  };
}
