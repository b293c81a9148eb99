/**
 * The date that bytes are booked under. The host's clock may be wrong: a site boots without the time, or with the
 * time at which it stopped. So the calendar runs on the steady clock, from the last time that was stored, and moves
 * to another time only on evidence. The first of these that applies decides:
 *
 * 1. The host's clock and a peer's agree.
 * 2. They have agreed before, in this run. The calendar then keeps its time for a week, whatever either says.
 * 3. A peer knows better. A peer that calls us can only hold us back, so that a stolen site cannot reset a quota.
 * 4. The host's clock, alone.
 *
 * A time before the stored one has to last a while, since time does not run backwards.
 */
import { Trust, type Stamp, type Witness } from '../datapath/link/testimony.js';
import { DAY_MS, dayOf } from './period.js';

const HOUR_MS = 3_600_000;
const WEEK_MS = 7 * DAY_MS;
/** A clock before this was never set. */
const EARLIEST = Date.UTC(2024, 0, 1);
/** Two clocks agree if they are this close. */
const TOLERANCE_MS = 300_000;
/** A site may well have been switched off for this long. */
const LIKELY_GAP_MS = 62 * DAY_MS;

/** What is stored of the calendar, at least once an hour. */
export interface Bookmark {
  readonly time: number;
  readonly day: string;
}

/** Each time here is an *offset*: what is added to the steady clock's to give it. */
interface Candidate {
  readonly offset: number;
  /** How long it has to last before it is believed. */
  readonly waitMs: number;
  /** The peer that gives it, or that agrees with the host's clock. */
  readonly witness?: Witness;
  readonly isSeconded?: boolean;
}

/** The calendar has moved: because time has passed unseen, or because it was wrong. */
export type Jump = 'onward' | 'correction';

const agree = (a: number, b: number): boolean => Math.abs(a - b) < TOLERANCE_MS;

export class Calendar {
  /** It does not go back for a change of time zone. */
  day: string;
  /** Another clock has confirmed it. */
  isSure = false;
  private offset: number;
  /** The host's clock: at the start, and when it was last read. */
  private readonly firstClock: number;
  private clock: number;
  /** The true time is no earlier, unless the stored one was wrong. */
  private readonly floor: number;
  /** The host's clock has not shown that any time passed while the gateway was stopped. */
  private isStale: boolean;
  private followsHub = false;
  private pending: { offset: number; since: number } | undefined;

  /** `time` is the host's clock, and `startedAt` the steady one. */
  constructor(
    stored: Bookmark | undefined,
    time: number,
    private readonly startedAt: number,
  ) {
    this.clock = this.firstClock = time - startedAt;
    this.offset = (stored?.time ?? time) - startedAt;
    this.floor = stored ? this.offset : -Infinity;
    this.day = stored?.day ?? dayOf(time);
    this.isStale = time < EARLIEST || this.clock < this.floor + 2 * HOUR_MS;
  }

  timeAt(now: number): number {
    return now + this.offset;
  }

  stampAt(now: number): Stamp {
    const timeOf = (offset: number): number => (now + offset >= EARLIEST ? now + offset : NaN);
    const clock = this.isClockUnset ? NaN : timeOf(this.clock);
    return { time: timeOf(this.offset), clock, trust: this.trustAt(now) };
  }

  /** Takes the host's clock, and what the peers have told. */
  follow(time: number, now: number, witnesses: () => readonly Witness[]): Jump | undefined {
    const clock = (this.clock = time - now);
    const isSettled = this.isSure && agree(clock, this.offset);
    const candidate = isSettled ? { offset: clock, waitMs: 0 } : this.choose(now, witnesses());
    const jump = candidate && this.hasLasted(candidate, now) ? this.believe(candidate, now) : undefined;
    const day = dayOf(this.timeAt(now));
    if (day > this.day || jump === 'correction') this.day = day;
    return jump;
  }

  private choose(now: number, witnesses: readonly Witness[]): Candidate | undefined {
    const { clock } = this;
    const isSet = now + clock >= EARLIEST;
    const [second] = witnesses.filter((each) => agree(each.clock, clock)).sort((a, b) => b.trust - a.trust);
    const witness = second ?? (this.isSure ? undefined : this.whoKnowsBetter(witnesses));
    if (witness) {
      const offset = second || agree(witness.time, clock) ? clock : witness.time;
      return {
        offset,
        witness,
        isSeconded: second !== undefined,
        waitMs: this.isBehind(offset) ? HOUR_MS : 0,
      };
    }
    if (!isSet) return undefined;
    if (this.isSure || this.isClockUnset) return { offset: clock, waitMs: WEEK_MS };
    const isFar = clock - this.offset > LIKELY_GAP_MS && this.timeAt(now) >= EARLIEST;
    return { offset: clock, waitMs: isFar || this.isBehind(clock) ? HOUR_MS : 0 };
  }

  private whoKnowsBetter(witnesses: readonly Witness[]): Witness | undefined {
    const { clock, floor } = this;
    const hasNoIdea = this.isStale || floor === -Infinity || this.followsHub;
    const knowsBetter = ({ time, trust, isHub }: Witness): boolean =>
      isHub
        ? trust === Trust.sure || hasNoIdea || (trust === Trust.plain && time < clock)
        : trust === Trust.sure && time < clock && !this.isBehind(time);
    return witnesses
      .filter((each) => !isNaN(each.time) && knowsBetter(each))
      .sort((a, b) => b.time - a.time)[0];
  }

  private hasLasted({ offset, waitMs }: Candidate, now: number): boolean {
    if (!this.pending || !agree(this.pending.offset, offset)) this.pending = { offset, since: now };
    return agree(offset, this.offset) || now - this.pending.since >= waitMs;
  }

  private believe({ offset, witness, isSeconded }: Candidate, now: number): Jump | undefined {
    const [before, isOwn] = [this.offset, offset === this.clock];
    const wasWrong = this.isStale || offset < before || (witness !== undefined && !this.isSure);
    this.offset = offset;
    this.followsHub = !isOwn && witness?.isHub === true;
    if (isSeconded && [witness?.trust, this.trustAt(now)].some((trust) => trust !== Trust.stale))
      this.isSure = true;
    if (agree(offset, before)) return undefined;
    this.isStale &&= !isOwn;
    this.isSure &&= witness !== undefined;
    return wasWrong ? 'correction' : 'onward';
  }

  /** A host that starts with a stale clock mostly sets it within the hour. */
  private trustAt(now: number): Trust {
    if (this.isSure) return Trust.sure;
    return this.isStale && now - this.startedAt < HOUR_MS ? Trust.stale : Trust.plain;
  }

  /** It was behind the stored time at the start, and has not been set since. */
  private get isClockUnset(): boolean {
    return this.isBehind(this.clock) && agree(this.clock, this.firstClock);
  }

  private isBehind(offset: number): boolean {
    return offset < Math.min(this.floor, this.offset) - TOLERANCE_MS;
  }
}
