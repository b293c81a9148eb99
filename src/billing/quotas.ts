/** Tells each quota's gate what is left, from the totals; and says when the count has to be stored. */
import { formatSetting } from '../config/flags.js';
import { type QuotaConfig, formatAction } from '../config/quota.js';
import type { Link } from '../datapath/link/link.js';
import { type QuotaGate, type Standing, isOverdrawn, isSpent, leftOf } from '../datapath/link/quota-gate.js';
import type { Peer } from '../datapath/peer/peer.js';
import type { PacketWorker } from '../datapath/worker.js';
import type { Finding } from '../health/finding.js';
import { quotaLow, quotaSpent } from '../health/quota.js';
import type { QuotaStatus } from '../monitor/status.js';
import { formatBytes } from '../monitor/words.js';
import type { Calendar } from './calendar.js';
import { Forecast, dailyPace } from './forecast.js';
import { keyOf } from './month.js';
import { DAY_MS, type Span, addDays, dayOf, midnightOf, periodOn, spanOf } from './period.js';
import { Column, type Row, billedIn, rowWith } from './row.js';
import type { Totals } from './totals.js';

/**
 * The count is stored in steps, of which a power cut forgets one. A site may be cut off many times a month, so the
 * steps are small after a start, and grow with what has crossed since. A peer that keeps the count too gives back
 * what was forgotten, so with one the largest step will do.
 */
const STEP = { minBytes: 2000, ofFirstBytes: 0.25, leastOfQuota: 0.0005, ofRun: 0.02, mostOfQuota: 0.005 };
/** A quota is low from this share, whatever the pace. */
const LOW_SHARE = 0.8;

export interface Books {
  readonly totals: Totals;
  readonly calendar: Calendar;
  add(key: string, row: Row): void;
  storeSoon(key: string): void;
}

interface Tracking {
  /** The gate's count: when the quota began to be kept in this run, and when it was last stored. */
  readonly firstBytes: number;
  storedBytes: number;
  readonly forecast: Forecast;
}

export class Quotas {
  private readonly tracked = new WeakMap<QuotaGate, Tracking>();
  /** The present period, by `reset_day`. */
  private periods = { day: '', spans: new Map<number, Span & { resetsOn: string }>() };

  constructor(
    private readonly worker: PacketWorker,
    private readonly books: Books,
  ) {}

  /** To be called once the peer's latest bytes are in the totals. Never in the middle of a batch. */
  update(peer: Peer, now: number): void {
    let [hasChanged, isNews] = [false, false];
    for (const link of [undefined, ...peer.links.all]) {
      const { quota } = (link ?? peer).config;
      const { gate } = (link ?? peer.quota).allowance;
      const before = gate.standing;
      if (quota) isNews = this.count(peer, link, quota, now) || isNews;
      else if (before) gate.allow(undefined);
      hasChanged ||= outlineOf(before) !== outlineOf(gate.standing);
    }
    if (isNews) peer.links.retell();
    if (hasChanged || isNews) this.worker.run(() => peer.followQuotas());
  }

  /** That of the peer or, with `link`, of one of its links. Of the two ends' quotas it gives the one with less left. */
  status(peer: Peer, link?: Link): QuotaStatus | null {
    const key = keyOf(peer.config.name, link?.config.name);
    const { gate, peersQuota } = (link ?? peer.quota).allowance;
    const [standing] = [gate.standing, peersQuota]
      .filter((each) => each !== undefined)
      .sort((a, b) => leftOf(a) - leftOf(b));
    if (standing === undefined) return null;
    const { totals, calendar } = this.books;
    const now = this.worker.io.readClock();
    const time = calendar.timeAt(now);
    const { bytes, usedBytes, resetsOn, perDay } = standing;
    const recent = this.tracked.get(gate)?.forecast.recentPace(bytes, gate.billedBytes, now) ?? 0;
    const cap = perDay && standing.action === 'stop' ? perDay / DAY_MS : Infinity;
    const pace = Math.min(Math.max(dailyPace(totals, key, bytes, calendar.day, time), recent), cap);
    const leftMs = Math.min(Math.max(midnightOf(resetsOn) - time, 0), 31 * DAY_MS);
    const lastsMs = (bytes - usedBytes) / pace;
    return {
      bytes,
      used_bytes: usedBytes,
      per_day_bytes: perDay ?? null,
      used_today_bytes: standing.usedToday,
      then: formatAction(standing),
      resets_on: resetsOn,
      forecast_bytes: Math.round(usedBytes + pace * leftMs),
      runs_out_on: usedBytes < bytes && lastsMs < leftMs ? dayOf(time + lastsMs) : null,
      set_by_peer: standing !== gate.standing,
    };
  }

  problemsOf(peer: Peer): Finding[] {
    return [undefined, ...(peer.links.failover ? peer.links.all : [])].flatMap((link) => {
      const status = this.status(peer, link);
      if (status === null) return [];
      const share = status.used_bytes / status.bytes;
      const perDay = status.per_day_bytes ?? Infinity;
      const isForToday = share < 1 && status.used_today_bytes >= perDay;
      const key = isForToday ? 'quota.per_day' : 'quota.bytes';
      const facts = {
        peer: peer.config.name,
        link: link?.config.name,
        size: isForToday ? `${formatBytes(perDay)} a day` : formatBytes(status.bytes),
        share,
        action: status.then,
        resetsOn: isForToday ? addDays(this.books.calendar.day, 1) : status.resets_on,
        runsOutOn: status.runs_out_on,
        setting: status.set_by_peer
          ? `${key} at the other end`
          : formatSetting(this.worker.config.givenAs, key),
        isShared: isShared(peer),
      };
      if (share >= 1 || isForToday) return [quotaSpent(facts)];
      return share >= LOW_SHARE || facts.runsOutOn ? [quotaLow(facts)] : [];
    });
  }

  /** Returns whether the peer's idea of the count is out of date. */
  private count(peer: Peer, link: Link | undefined, quota: QuotaConfig, now: number): boolean {
    const { books } = this;
    const key = keyOf(peer.config.name, link?.config.name);
    const { allowance } = link ?? peer.quota;
    const { gate } = allowance;
    const { billedBytes, standing: before } = gate;
    const tracking = this.tracked.get(gate) ?? {
      firstBytes: billedBytes,
      storedBytes: billedBytes,
      forecast: new Forecast(billedBytes, now),
    };
    this.tracked.set(gate, tracking);
    tracking.forecast.note(billedBytes, now);

    const { day } = books.calendar;
    const { bytes, perDay, action, allow, resetDay } = quota;
    const period = this.periodOf(day, resetDay);
    const { resetsOn } = period;
    const countedBytes = billedIn(books.totals.sum(key, period));
    const runBytes = billedBytes - tracking.firstBytes;
    // What the peer had counted when this gateway started, beyond what was stored.
    const recalled = allowance.takeRecalled();
    const recalledBytes = recalled?.resetsOn === resetsOn ? Math.min(recalled.usedBytes, bytes) : 0;
    const lostBytes = Math.max(recalledBytes - Math.max(countedBytes - runBytes, 0), 0);
    if (lostBytes > 0) books.add(key, rowWith(Column.rxWire, lostBytes));

    const usedToday = billedIn(books.totals.sum(key, { from: day, to: day }));
    const standing = {
      bytes,
      perDay,
      action,
      allow,
      resetsOn,
      usedBytes: countedBytes + lostBytes,
      usedToday,
    };
    const stepBytes = stepOf(Math.max(bytes, standing.usedBytes), isShared(peer) ? Infinity : runBytes);
    const isNowSpent = before !== undefined && !isSpent(before) && isSpent(standing);
    if (billedBytes - tracking.storedBytes >= stepBytes || isNowSpent) {
      tracking.storedBytes = billedBytes;
      books.storeSoon(key);
    }
    gate.allow(standing, tracking.storedBytes + stepBytes - billedBytes);
    return lostBytes > 0 || (perDay !== undefined && usedToday < (before?.usedToday ?? 0));
  }

  private periodOf(day: string, resetDay: number): Span & { resetsOn: string } {
    if (this.periods.day !== day) this.periods = { day, spans: new Map() };
    const { spans } = this.periods;
    if (!spans.has(resetDay)) {
      const span = spanOf(periodOn(day, resetDay), resetDay);
      spans.set(resetDay, { ...span, resetsOn: addDays(span.to, 1) });
    }
    return spans.get(resetDay) as Span & { resetsOn: string };
  }
}

/** Whether the two ends tell each other their quotas. */
function isShared({ config, links }: Peer): boolean {
  return config.encrypt && !links.limits.isIgnored;
}

function stepOf(quotaBytes: number, runBytes: number): number {
  const usual = Math.max(STEP.leastOfQuota * quotaBytes, STEP.ofRun * runBytes);
  return Math.max(
    Math.min(STEP.ofFirstBytes * runBytes, usual, STEP.mostOfQuota * quotaBytes),
    STEP.minBytes,
  );
}

/** What a peer has to be told of, when it changes. */
function outlineOf(standing: Standing | undefined): string {
  if (standing === undefined) return '';
  const { bytes, perDay, action, resetsOn, allow } = standing;
  return `${bytes} ${perDay} ${action} ${resetsOn} ${isSpent(standing)} ${isOverdrawn(standing)} ${allow.length > 0 ? JSON.stringify(allow) : ''}`;
}
