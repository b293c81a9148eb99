/**
 * Watches one of a peer's several links, far more closely than liveness.ts does, since traffic can move to another.
 * Its *pings* cross that very link, and are answered on it. The end that has `links` *leads*, and the other follows.
 *
 * | duty      | the link                            | it is pinged                                                   |
 * | --------- | ----------------------------------- | -------------------------------------------------------------- |
 * | `guarded` | is in use, and another is ready     | as soon as traffic draws no answer, and now and then when idle |
 * | `alone`   | is in use, and no other is ready    | only as liveness asks                                          |
 * | `wanted`  | is preferred to the one in use      | often, until it answers and has passed its trial               |
 * | `standby` | comes after the one in use          | rarely                                                         |
 *
 * On a guarded link each end answers traffic, with a keepalive if it has nothing else to send. So silence means a fault,
 * while a link that is merely full keeps delivering. Only the leader can switch, so a follower that hears nothing says so.
 */

export type Duty = 'guarded' | 'alone' | 'wanted' | 'standby';

/** The packets that an end has sent and received on the link. */
export interface Counts {
  readonly sent: number;
  readonly received: number;
}

export interface HeartbeatContext {
  readonly isDown: boolean;
  readonly keepaliveMs: number;
  /** A count of the packets on the link in use, if that is another. */
  readonly packetsElsewhere: number;
  /** `isDeaf` tells the leader that we have stopped hearing it. */
  ping(id: number, isDeaf: boolean): void;
  sendKeepalive(): void;
  fail(): void;
}

/** How long traffic waits for a packet to answer it; and how long an answer, or more traffic, may take beyond a round trip. */
const GUARD_MS = { keepalive: 400, answer: 650, moreTraffic: 1050 };
/** A guarded link has failed after this many pings in a row, which 5% loss explains once in a million times. */
const URGENT = { pings: 6, gapMs: 130 };
const LEISURELY = { pings: 4, gapMs: 1000 };
/** A follower's complaint is repeated this many times. */
const COMPLAINTS = 12;
/** An idle guarded link is pinged in place of every other keepalive. */
const IDLE = { keepalives: 2, earlyMs: 2000 };
const STANDBY_MS = 900_000;
/** A wanted link that is down is pinged after a quarter of its outage so far, within these bounds. */
const SEARCH_MS = { min: 2000, max: 15_000 };
/** A link that has failed is used again once it has answered nearly all of these pings, with no long gap. */
const TRIAL = { pings: 48, gapMs: 200, spareLosses: 3, lossShare: 1 / 7, maxSilenceMs: 1500 };
/** A lossy link's next trial waits for this share of the time since it was last trusted, within these bounds. */
const REST = { share: 1 / 30, minMs: 10_000, maxMs: 120_000 };
/** Loss is measured over at least this many packets and this long. Two bad measures in a row make a link lossy. */
const LOSS = { packets: 32, everyMs: 5000, againMs: 1000, share: 0.3, measures: 2 };
/** A link that is full loses packets too. It shows by delivering this many a second, or by a longer round trip. */
const FULL = { packetsPerMs: 0.15, rttFactor: 1.25, rttMarginMs: 15 };
/** The session drops a ping that too many packets overtake. After this many elsewhere, its loss says nothing of the link. */
const MAX_OVERTAKING = 4096;
const IDS = 64;

export class Heartbeat {
  duty: Duty = 'standby';
  /** False from a failure until the link has passed its trial. */
  isTrusted = true;
  isLossy = false;
  readonly counts = { sent: 0, received: 0 };
  answeredAt = -Infinity;
  /** The round trip with nothing waiting; 0 until it is known. */
  baseMs = 0;
  private unansweredSince = Infinity;
  private owedSince = Infinity;
  private trafficHeardAt = Infinity;
  private failedAt = 0;
  private pardonedUntil = -Infinity;
  private pingedAt = -Infinity;
  private elsewhereAtPing = 0;
  private nextId = 0;
  /** For each ping: when it left, and how many packets had then. */
  private readonly pings = new Float64Array(2 * IDS);
  /** Pings that go on until one is answered. If `missed` reaches `pings`, with nothing heard meanwhile, the link has failed. */
  private run: { pings: number; gapMs: number; missed: number; dueAt: number } | undefined;
  private trial: { startAt: number; sent: number; answered: number } | undefined;
  private measure: { at: number; ours: Counts; theirs: Counts; wasFull: boolean; bad: number } | undefined;

  /** `mayPing` is false while the peer would take a ping on this link for a move. */
  constructor(
    private readonly link: HeartbeatContext,
    private readonly leads: boolean,
    private readonly mayPing: () => boolean,
  ) {}

  sent(isTraffic: boolean, now: number): void {
    this.counts.sent++;
    this.owedSince = Infinity;
    if (isTraffic && this.duty === 'guarded') this.unansweredSince = Math.min(this.unansweredSince, now);
  }

  heard(): void {
    this.counts.received++;
    this.unansweredSince = Infinity;
    if (this.run) this.run.missed = 0;
  }

  heardTraffic(now: number): void {
    if (this.duty !== 'guarded') return;
    this.owedSince = Math.min(this.owedSince, now);
    if (this.leads) this.trafficHeardAt = now;
  }

  get isInUse(): boolean {
    return this.duty === 'guarded' || this.duty === 'alone';
  }

  setDuty(duty: Duty): void {
    if (duty !== 'guarded') this.unansweredSince = this.owedSince = this.trafficHeardAt = Infinity;
    if (duty === 'wanted' && this.duty === 'standby') this.trial = undefined; // it may be resting for long
    this.duty = duty;
  }

  /** Pings until there is an answer, or the link has failed. */
  ask(now: number): void {
    const isUrgent = this.duty === 'guarded';
    const { pings, gapMs } = isUrgent ? URGENT : LEISURELY;
    const roundTrips = isUrgent ? 1 / 3 : 2;
    this.run = { pings, gapMs: Math.max(gapMs, roundTrips * this.baseMs), missed: 0, dueAt: now };
    this.unansweredSince = this.trafficHeardAt = Infinity;
  }

  /** Pings once. */
  ping(now: number, isDeaf = false): void {
    const id = this.nextId++ % IDS;
    this.link.ping(id, isDeaf);
    this.pings.set([now, this.counts.sent], 2 * id);
    this.pingedAt = now;
    this.elsewhereAtPing = this.link.packetsElsewhere;
  }

  /** Returns the round trip. A peer of an earlier release answers with any packet, and so gives no `id`. */
  answered(answer: (Counts & { id: number }) | undefined, now: number): number | undefined {
    this.run = undefined;
    this.answeredAt = now;
    this.isTrusted ||= answer === undefined || now < this.pardonedUntil;
    if (answer === undefined) return undefined;
    const [sentAt, sent] = this.pings.subarray(2 * (answer.id % IDS));
    const rttMs = now - sentAt;
    this.baseMs = Math.min(rttMs, this.baseMs > 0 ? 1.02 * this.baseMs + 1 : Infinity);
    if (this.trial) this.trial.answered++;
    else if (this.duty === 'guarded')
      this.measureLoss({ sent, received: this.counts.received }, answer, rttMs, now);
    return rttMs;
  }

  /** To be called whenever the link is found to be down. */
  failed(now: number): void {
    if (this.isTrusted) this.failedAt = now;
    this.isTrusted = this.isLossy = false;
    this.trial = this.measure = undefined;
    this.unansweredSince = this.trafficHeardAt = Infinity;
  }

  /** Pings a link that is down, which needs no trial if it answers. */
  pardon(now: number): void {
    this.pardonedUntil = now + TRIAL.maxSilenceMs + this.baseMs;
    this.failedAt = now;
    this.ping(now);
  }

  get wakeAt(): number {
    return Math.min(
      this.owedSince + GUARD_MS.keepalive,
      this.run ? this.run.dueAt : Math.min(this.askAt, this.pingAt),
    );
  }

  tick(now: number): void {
    if (now >= this.owedSince + GUARD_MS.keepalive) {
      this.owedSince = Infinity;
      this.link.sendKeepalive();
    }
    if (this.run === undefined && now >= this.askAt) this.ask(now);
    if (this.run) return this.continueRun(this.run, now);
    if (now < this.pingAt) return;
    if (this.isOnTrial) this.continueTrial(now);
    else this.ping(now);
  }

  /** When the link next has to answer, or be found down. */
  private get askAt(): number {
    const { duty, baseMs, answeredAt, link } = this;
    if (link.isDown) return Infinity;
    const overdueAt =
      Math.min(this.unansweredSince + GUARD_MS.answer, this.trafficHeardAt + GUARD_MS.moreTraffic) + baseMs;
    if (!this.leads || !this.mayPing() || duty === 'alone' || this.isOnTrial) return overdueAt;
    if (duty !== 'guarded') return answeredAt + STANDBY_MS;
    const idleMs = Math.max(IDLE.keepalives * link.keepaliveMs - IDLE.earlyMs, link.keepaliveMs);
    return idleMs > 0 ? Math.min(overdueAt, answeredAt + idleMs) : overdueAt;
  }

  /** When the next ping is due whose loss proves nothing. */
  private get pingAt(): number {
    const { duty, pingedAt, measure, counts } = this;
    if (this.link.isDown) {
      const waitMs = Math.min(Math.max((pingedAt - this.failedAt) / 4, SEARCH_MS.min), SEARCH_MS.max);
      return duty === 'wanted' ? pingedAt + waitMs : Infinity;
    }
    if (!this.leads || !this.mayPing()) return Infinity;
    if (this.isOnTrial) return Math.max(pingedAt + TRIAL.gapMs, this.trial?.startAt ?? 0);
    const packets = Math.max(
      counts.sent - (measure?.ours.sent ?? 0),
      counts.received - (measure?.ours.received ?? 0),
    );
    if (duty !== 'guarded' || packets < LOSS.packets) return Infinity;
    return Math.max(pingedAt + LOSS.againMs, measure && measure.bad === 0 ? measure.at + LOSS.everyMs : 0);
  }

  private get isOnTrial(): boolean {
    return !this.isTrusted && !this.link.isDown && !this.isInUse;
  }

  private continueRun(run: NonNullable<Heartbeat['run']>, now: number): void {
    if (now < run.dueAt) return;
    if (run.missed > 0 && this.link.packetsElsewhere - this.elsewhereAtPing > MAX_OVERTAKING) {
      [this.run, this.answeredAt] = [undefined, now];
      return;
    }
    const complains = !this.leads && this.duty === 'guarded';
    if (run.missed === run.pings) this.link.fail();
    if (run.missed >= run.pings + (complains ? COMPLAINTS : 0)) return void (this.run = undefined);
    this.ping(now, run.missed++ >= run.pings);
    run.dueAt = now + run.gapMs + (run.missed === run.pings ? this.baseMs : 0);
  }

  private continueTrial(now: number): void {
    const trial = (this.trial ??= { startAt: now, sent: 0, answered: 0 });
    const flying = Math.ceil(this.baseMs / TRIAL.gapMs);
    if (now - Math.max(this.answeredAt, trial.startAt) > TRIAL.maxSilenceMs + this.baseMs)
      return this.link.fail();
    if (trial.sent - trial.answered - flying > TRIAL.spareLosses + TRIAL.lossShare * trial.sent) {
      const restMs = Math.min(Math.max(REST.share * (now - this.failedAt), REST.minMs), REST.maxMs);
      this.isLossy = true;
      this.trial = {
        startAt: now + (this.duty === 'wanted' ? restMs : STANDBY_MS),
        sent: 0,
        answered: 0,
      };
    } else if (trial.sent++ < TRIAL.pings) {
      this.ping(now);
    } else {
      [this.isTrusted, this.isLossy, this.trial, this.measure] = [true, false, undefined, undefined];
    }
  }

  private measureLoss(ours: Counts, theirs: Counts, rttMs: number, now: number): void {
    const last = this.measure;
    const isQueued = rttMs > FULL.rttFactor * this.baseMs + FULL.rttMarginMs;
    let bad = 0;
    if (last) {
      const ways = [
        [ours.sent - last.ours.sent, theirs.received - last.theirs.received],
        [theirs.sent - last.theirs.sent, ours.received - last.ours.received],
      ].filter(([sent, arrived]) => sent >= LOSS.packets && arrived >= 0);
      if (
        ways.length === 0 &&
        theirs.sent >= last.theirs.sent &&
        ours.received - last.ours.received < LOSS.packets
      )
        return;
      const loses = ([sent, arrived]: number[]): boolean =>
        arrived < (1 - LOSS.share) * sent && arrived < FULL.packetsPerMs * (now - last.at);
      if (!isQueued && !last.wasFull && ways.some(loses)) bad = last.bad + 1;
    }
    this.measure = { at: now, ours, theirs, wasFull: isQueued, bad };
    this.isLossy = bad >= LOSS.measures;
    if (this.isLossy && this.isTrusted) [this.isTrusted, this.failedAt] = [false, now];
  }
}
