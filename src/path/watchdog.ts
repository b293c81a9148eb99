/**
 * Notices that a peer which has an `endpoint` has stopped answering, and says what to try next.
 *
 *     answering ── no answer ──▶ in doubt ── the probe fails too ──▶ lost: look its name up, and try each of its
 *         ▲                         │                                 │    addresses and other source ports
 *         └─────────── it is heard ─┴─────────────────────────────────┘
 *
 * A peer with a key can be probed. Any other is lost when its knocks go unanswered; see silence.ts.
 */

/** Traffic is a reason for doubt once it has gone unanswered this long. Without a key, a keepalive may be the only answer. */
const UNANSWERED_MS = { keyed: 3000, open: 30_000 };
/** A hub sends an idle site a keepalive every two minutes. The wait doubles for a peer that turns out to send none. */
const IDLE_MS = { min: 300_000, max: 3_600_000 };
/** Packets from an unknown address, in this many seconds since the peer was heard, may be its own. */
const STRANGER_SECONDS = 3;
/** How long a probe may take, and then each other way to the peer. */
const PROBE_MS = { min: 4000, roundTrips: 6 };
const TRY_MS = { min: 3000, open: 7000, withTraffic: 5000, idle: 120_000 };
const RESOLVE_MS = { min: 5000, withTraffic: 30_000, idle: 600_000 };
/** Traffic this recent means that someone is waiting for the tunnel. */
const RECENT_TRAFFIC_MS = 15_000;
/**
 * A flow may simply go one way, so each false alarm spends a credit. One is earned for these bytes, which keeps
 * probes to about 3% of such a flow; for an hour; or for ten seconds of traffic that is answered.
 */
const CREDIT = { max: 4, bytes: 8000, ms: 3_600_000, answeredSeconds: 10 };

/** What happened in one second. */
export interface Second {
  /** The wire bytes sent, and whether any of them carried inner packets. */
  readonly sentBytes: number;
  readonly sentTraffic: boolean;
  readonly heard: boolean;
  /** Packets came from an address that is no peer's. */
  readonly strangers: boolean;
  /** Its knocks go unanswered. */
  readonly silent: boolean;
  readonly roundTripMs: number;
}

export interface Actions {
  probe(): void;
  resolve(): void;
  /** `step` counts from 1. */
  tryAnother(step: number): void;
}

export class Watchdog {
  lost = false;
  private credit = CREDIT.max;
  private idleMs = IDLE_MS.min;
  private heardAt: number;
  private trafficAt = -Infinity;
  // Since the peer was last heard.
  private unansweredSince = Infinity;
  private strangerSeconds = 0;
  private doubt: { since: number; idle: boolean } | undefined;
  private resolveAt = -Infinity;
  private tryAt = -Infinity;
  private steps = 0;

  /** A peer starts in doubt. One with a key is called at once; any other is given time to speak. */
  constructor(
    readonly keyed: boolean,
    private readonly actions: Actions,
    now: number,
  ) {
    this.heardAt = now;
    this.doubt = { since: now, idle: false };
    if (!keyed) this.resolveAt = now + RESOLVE_MS.min;
  }

  /** To be called once a second. */
  tick(second: Second, now: number): void {
    const earned = second.sentTraffic ? second.sentBytes / CREDIT.bytes : 0;
    this.credit = Math.min(this.credit + earned + 1000 / CREDIT.ms, CREDIT.max);
    if (now - this.trafficAt > RECENT_TRAFFIC_MS) this.unansweredSince = Infinity; // the odd reading is left to IDLE_MS
    if (second.sentTraffic) this.trafficAt = now;
    if (second.heard) return this.heard(now);
    if (second.sentTraffic) this.unansweredSince = Math.min(this.unansweredSince, now);
    if (second.strangers) this.strangerSeconds++;

    if (this.doubt === undefined) return this.suspect(second, now);
    const waitedMs = now - this.doubt.since;
    const probeMs = Math.max(PROBE_MS.min, PROBE_MS.roundTrips * second.roundTripMs);
    this.lost = this.keyed ? this.lost || waitedMs >= probeMs : second.silent;

    // Each wait is a quarter of the wait so far, so a short outage is soon over and a long one is cheap.
    const use = now - this.trafficAt < RECENT_TRAFFIC_MS ? 'withTraffic' : 'idle';
    const longest = this.lost ? use : 'idle';
    if (
      (this.lost || !this.keyed) &&
      now - this.resolveAt >= between(RESOLVE_MS.min, waitedMs / 4, RESOLVE_MS[longest])
    ) {
      this.resolveAt = now;
      this.actions.resolve();
    }
    const shortest = this.keyed ? Math.max(TRY_MS.min, probeMs / 2) : TRY_MS.open;
    if (this.lost && now - this.tryAt >= between(shortest, waitedMs / 4, TRY_MS[use])) {
      this.tryAt = now;
      this.actions.tryAnother(++this.steps);
      this.actions.probe();
    }
  }

  private suspect({ sentBytes, silent }: Second, now: number): void {
    const idle = sentBytes > 0 && now - this.heardAt >= this.idleMs;
    const unanswered = this.trafficAt - this.unansweredSince >= UNANSWERED_MS[this.keyed ? 'keyed' : 'open'];
    const moved = !this.keyed && this.strangerSeconds >= STRANGER_SECONDS;
    if (!(idle || silent || (this.credit >= 1 && (unanswered || moved)))) return;
    this.doubt = { since: now, idle };
    this.actions.probe();
  }

  private heard(now: number): void {
    const { doubt } = this;
    if (doubt === undefined && now === this.trafficAt) this.credit += 1 / CREDIT.answeredSeconds;
    else if (doubt === undefined) this.idleMs = IDLE_MS.min;
    else if (doubt.idle && !this.lost) this.idleMs = Math.min(2 * this.idleMs, IDLE_MS.max);
    else if (!this.lost) this.credit = Math.max(this.credit - 1, 0);
    this.heardAt = now;
    this.lost = false;
    this.doubt = undefined;
    this.unansweredSince = Infinity;
    this.resolveAt = this.tryAt = -Infinity;
    this.steps = this.strangerSeconds = 0;
  }
}

/** Where the bounds cross, the lower one holds. */
function between(min: number, value: number, max: number): number {
  return Math.max(Math.min(value, max), min);
}
