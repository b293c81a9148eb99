/** Keeps each peer's and each link's quota: counts its bytes, stores the count, and tells its gate what is left. */
import { formatSetting } from '../config/flags.js';
import { type QuotaConfig, formatAction } from '../config/quota.js';
import type { Link } from '../datapath/link/link.js';
import { type QuotaGate, type Standing, isSpent } from '../datapath/link/quota-gate.js';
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

/** Where a quota may be: on a peer, or on one of its links. */
interface Meter {
  readonly key: string;
  readonly peer: string;
  readonly link: string | undefined;
  readonly quota: QuotaConfig | undefined;
  readonly gate: QuotaGate;
}

interface Entry {
  readonly account: QuotaAccount;
  /** The gate's count when it was last read. */
  reading: { gate: QuotaGate; billedBytes: number } | undefined;
  storedBytes: number;
  /** Whether what the period has used before now is still to be taken from the daily totals. */
  needsRecount: boolean;
}

export class Quotas {
  /** A peer that loses its quota keeps its entry, in case that was a mistake. */
  private readonly entries = new Map<string, Entry>();
  private readonly paces = new WeakMap<QuotaGate, { bytesPerMs: number; at: number }>();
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
      let hasChanged = false;
      for (const meter of metersOf(peer)) {
        const { key, quota, gate } = meter;
        const before = gate.standing;
        if (quota) mustStore = this.count(meter, quota, this.entryOf(key, quota), time, now) || mustStore;
        else if (before) gate.allow(undefined);
        if (!quota && this.entries.has(key))
          Object.assign(this.entries.get(key) as Entry, { reading: undefined, needsRecount: true });
        hasChanged ||= outlineOf(before) !== outlineOf(gate.standing);
      }
      if (hasChanged) worker.run(() => peer.followQuotas());
    }
    if (!mustStore || this.entries.size === 0) return;
    for (const entry of this.entries.values()) entry.storedBytes = entry.account.state.usedBytes;
    this.store.save(new Map([...this.entries].map(([key, { account }]) => [key, account.state])));
  }

  /** That of the peer or, with `link`, of one of its links. Of a link's two quotas it gives the one with less left. */
  status(peer: Peer, link?: Link): QuotaStatus | null {
    const meter = meterOf(peer, link);
    const time = this.wallTime();
    const leftOf = ({ bytes, usedBytes }: Standing): number => bytes - usedBytes;
    const [standing] = [meter.gate.standing, link?.allowance.peersQuota]
      .filter((each) => each !== undefined)
      .sort((a, b) => leftOf(a) - leftOf(b));
    if (standing === undefined) return null;
    const { bytes, usedBytes, resetsOn } = standing;
    const resetAt = new Date(`${resetsOn}T00:00`).getTime();
    const pace = this.paceOf(meter, time);
    const spentAt = time + Math.max(bytes - usedBytes, 0) / pace;
    return {
      bytes,
      used_bytes: usedBytes,
      then: formatAction(standing),
      resets_on: resetsOn,
      forecast_bytes: Math.round(usedBytes + pace * Math.min(Math.max(resetAt - time, 0), 31 * DAY_MS)),
      runs_out_on: usedBytes < bytes && spentAt < resetAt ? dayOf(spentAt) : null,
    };
  }

  findings(): Finding[] {
    return this.worker.peers.all.flatMap((peer) =>
      [undefined, ...(peer.links.failover ? peer.links.all : [])].flatMap((link) => {
        const status = this.status(peer, link);
        if (status === null) return [];
        const facts = {
          peer: peer.config.name,
          link: link?.config.name,
          size: formatBytes(status.bytes),
          share: status.used_bytes / status.bytes,
          action: status.then,
          resetsOn: status.resets_on,
          runsOutOn: status.runs_out_on,
          setting: formatSetting(this.worker.config.givenAs, 'quota.bytes'),
        };
        if (facts.share >= 1) return [quotaSpent(facts)];
        return facts.share >= LOW_SHARE || facts.runsOutOn ? [quotaLow(facts)] : [];
      }),
    );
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
    { gate, peer, link }: Meter,
    quota: QuotaConfig,
    entry: Entry,
    time: number,
    now: number,
  ): boolean {
    const { account, reading } = entry;
    const { state } = account;
    const wasSpent = entry.storedBytes >= quota.bytes;
    if (reading?.gate === gate) state.usedBytes += gate.billedBytes - reading.billedBytes;
    entry.reading = { gate, billedBytes: gate.billedBytes };
    const isNewPeriod = account.followClock(time, now);
    if (entry.needsRecount && this.totals && state.period !== undefined) {
      const first = dayOf(startOf(state.period, state.resetDay));
      state.usedBytes = Math.max(state.usedBytes, this.totals.wireBytes(peer, first, dayOf(time), link));
      entry.needsRecount = false;
    }
    const stepBytes = STORE_SHARE * Math.max(quota.bytes, wasSpent ? state.usedBytes : 0);
    const unstoredBytes = state.usedBytes - entry.storedBytes;
    const mustStore =
      isNewPeriod || unstoredBytes >= stepBytes || (!wasSpent && state.usedBytes >= quota.bytes);
    const { bytes, action, allow, resetDay } = quota;
    const resetsOn = dayOf(startOf((state.period ?? periodAt(time, resetDay)) + 1, resetDay));
    gate.allow(
      { bytes, action, allow, resetsOn, usedBytes: state.usedBytes },
      stepBytes - (mustStore ? 0 : unstoredBytes),
    );
    return mustStore;
  }

  private paceOf({ gate, peer, link }: Meter, time: number): number {
    const { totals } = this;
    const known = this.paces.get(gate);
    if (totals === undefined || (known && Math.abs(time - known.at) < FORECAST_EVERY_MS))
      return known?.bytesPerMs ?? 0;
    const first = new Date(time - PACE_DAYS * DAY_MS).setHours(0, 0, 0, 0);
    const elapsedMs = Math.max(time - Math.max(first, Date.parse(totals.since)), DAY_MS);
    const bytesPerMs = totals.wireBytes(peer, dayOf(first), dayOf(time), link) / elapsedMs;
    this.paces.set(gate, { bytesPerMs, at: time });
    return bytesPerMs;
  }
}

/** A peer's name has no control characters, so a link's key is no peer's. */
function meterOf({ config, gate }: Peer, link?: Link): Meter {
  const { name: peer } = config;
  if (link === undefined) return { key: peer, peer, link, quota: config.quota, gate };
  const { name, quota } = link.config;
  return { key: `${peer}\t${name}`, peer, link: name, quota, gate: link.allowance.gate };
}

function metersOf(peer: Peer): Meter[] {
  const { failover, all, inUse } = peer.links;
  const links = failover || inUse.allowance.gate.standing ? all : [];
  return [meterOf(peer), ...links.map((link) => meterOf(peer, link))];
}

/** What a peer has to be told of, when it changes. */
function outlineOf(standing: Standing | undefined): string {
  return standing ? `${standing.bytes} ${standing.action} ${standing.resetsOn} ${isSpent(standing)}` : '';
}

function newEntry(state: StoredAccount, needsRecount: boolean): Entry {
  return {
    account: new QuotaAccount(state),
    reading: undefined,
    storedBytes: state.usedBytes,
    needsRecount,
  };
}
