/**
 * Chooses the effort for `level: auto`, from 0, which sends plain, to `best`. The setting is continuous: at
 * 1.25, a quarter of the packets get `default` and the rest `fast`. Below 1, a share gets `fast` and the rest go plain.
 * History has a step between those two, which codes literals only. Every packet gets that before any gets `fast`.
 *
 * Throughput is highest when the link and the thread are both just full. So the share that is compressed rises
 * while packets wait for the link, and falls while the thread has no time left and the link has room. The
 * levels above `fast` save a hundredth each for much more work, so they get only time that is plainly idle.
 */
import { LEVELS } from '../codec/coder.js';

const PLAIN = 0;
const FAST = LEVELS.indexOf('fast') + 1;
const DEFAULT = LEVELS.indexOf('default') + 1;
const BEST = LEVELS.indexOf('best') + 1;

/** The setting at which all packets have their literals coded, and none gets `fast`. */
const LITERALS_SETTING = 0.3;

interface Budget {
  /** The share of the thread's time up to which each effort is afforded. */
  readonly best: number;
  readonly default: number;
  readonly fast: number;
  /** How much of the time that is left is turned into a greater share, in one window. */
  readonly gain: number;
  /** How quickly the step of the share grows. */
  readonly acceleration: number;
}

/** With no sign that the link is the limit, compressing may only be slowing the traffic down. */
const LINK_UNKNOWN: Budget = { best: 0.25, default: 0.6, fast: 0.8, gain: 0.1, acceleration: 3 };
/** Packets have lately waited in the kernel for the link. */
const LINK_FULL: Budget = { ...LINK_UNKNOWN, fast: 0.9, gain: 0.4, acceleration: 1.5 };
/** Packets have lately waited for the pacer, which also keeps any burst from the codec. */
const PACED: Budget = { ...LINK_FULL, best: 0.6, default: 0.75 };

/** Packets get the same effort in runs: plain and compressed ones in turn would defeat the receiver's batching. */
const RUN_PACKETS = 16;
const WINDOW_MS = 40;
/** The link's queue is sampled this often, at most, and is full if it is busy in more than this share of the samples. */
const SAMPLE_MS = 2;
const FULL_SHARE = 0.3;
/** Less than this, as the kernel counts, may only be waiting for the card to say that it has gone. */
const BUSY_BYTES = 128 << 10;
/** TCP empties even a full link's queue now and then, so the link counts as the limit for this long after. */
const LINK_MEMORY_MS = 250;

// Steps for one window.
const LEVEL_UP = 0.05;
const LEVEL_DOWN = 0.5;
/** The share's step grows while it keeps going one way, and shrinks when it turns. */
const MIN_STEP = 0.015;
const MAX_STEP = 0.3;
/** A queue takes several windows to drain, and a share that rose quickly meanwhile would overshoot. */
const MAX_RISE = 0.03;
const REVERSAL_FACTOR = 0.3;

/** Below these shares, `fast` for all is tried now and then. If it wins, it is kept for a while. */
const TRIAL_SHARE = 0.15;
const TRIAL_SHARE_WITH_QUEUE = 0.7;
/** The gap doubles after each trial that is lost. */
const TRIAL_GAP_MS = { min: 1500, max: 12_000 };
/** With no queue in sight it has to win by this much, since one window's yield is noisy. */
const MARGIN = 1.3;
const KEEP_MS = 3000;

export class LevelController {
  /** Whether the next packet, if its effort is 0, may have its literals coded. */
  affordsLiterals = false;
  private setting = DEFAULT;
  private literalsRemainder = 0;
  private remainder = 0;
  private runEffort = DEFAULT;
  private runLeft = 0;
  private bytes = 0;
  /** During a trial: the share before it, and the bytes that that yielded for each busy millisecond. */
  private baseline: { share: number; yielded: number } | undefined = undefined;
  private lastYield = 0;
  private triedAt = -Infinity;
  private trialGapMs = TRIAL_GAP_MS.min;
  private keepUntil = -Infinity;
  /** The share's last step, with its sign. */
  private lastStep = 0;
  private budget = LINK_UNKNOWN;
  private windowStart = 0;
  private busyMs = 0;
  private sampledAt = -Infinity;
  private samples = 0;
  private busySamples = 0;
  private linkBusyAt = -Infinity;
  private pacedAt = -Infinity;

  /** `linkBacklog` gives the bytes that are waiting in the kernel for the link. */
  constructor(private readonly linkBacklog: () => number) {}

  /** The effort for the next packet. */
  effort(innerBytes: number): number {
    this.bytes += innerBytes;
    if (this.runLeft-- > 0) return this.runEffort;
    this.runLeft = RUN_PACKETS - 1;
    const { setting } = this;
    const mean =
      setting >= FAST ? setting : Math.max(setting - LITERALS_SETTING, 0) / (FAST - LITERALS_SETTING);
    this.runEffort = Math.min(Math.floor(mean + this.remainder), BEST);
    this.remainder = Math.max(this.remainder + mean - this.runEffort, 0);
    this.literalsRemainder += Math.min(setting / LITERALS_SETTING, 1);
    this.affordsLiterals = this.literalsRemainder >= 1;
    this.literalsRemainder %= 1;
    return this.runEffort;
  }

  /** Takes the time that the thread spent on one batch. */
  noteBusy(ms: number): void {
    this.busyMs += ms;
    // `best` is several times slower, so a burst that meets it does not wait for the window's end.
    if (this.busyMs > this.budget.best * WINDOW_MS) this.setting = Math.min(this.setting, DEFAULT);
  }

  /** Notes that packets are waiting for a peer's `rate`. */
  noteBacklog(now: number): void {
    this.pacedAt = now;
  }

  /** To be called when a batch is ready and not yet sent, since any link is busy just after a send. */
  review(now: number): void {
    // A thread that is nearly idle compresses everything, whatever the link is doing.
    if (now - this.sampledAt >= SAMPLE_MS && (this.setting <= DEFAULT || this.busyMs > SAMPLE_MS))
      this.sampleLink(now);
    const elapsed = now - this.windowStart;
    if (elapsed < WINDOW_MS) return;

    const paced = now - this.pacedAt < LINK_MEMORY_MS;
    this.budget = paced ? PACED : now - this.linkBusyAt < LINK_MEMORY_MS ? LINK_FULL : LINK_UNKNOWN;
    const load = this.busyMs / elapsed;
    const yielded = this.bytes / Math.max(this.busyMs, 1);
    if (this.baseline) this.endTrial(this.baseline, yielded, now);
    else if (this.setting >= FAST && load < this.budget.fast) this.adjustLevel(load, elapsed / WINDOW_MS);
    else if (this.trialIsDue(now)) this.beginTrial((yielded + this.lastYield) / 2, now);
    else this.adjustShare(load, elapsed / WINDOW_MS, now < this.keepUntil ? FAST : PLAIN);
    this.lastYield = yielded;
    this.windowStart = now;
    this.bytes = this.busyMs = this.samples = this.busySamples = 0;
  }

  private sampleLink(now: number): void {
    this.sampledAt = now;
    this.samples++;
    const bytes = this.linkBacklog();
    if (bytes > 0) this.linkBusyAt = now;
    if (bytes > BUSY_BYTES) this.busySamples++;
  }

  private adjustLevel(load: number, windows: number): void {
    const { budget, setting } = this;
    const ceiling = load < budget.best ? BEST : load < budget.default ? DEFAULT : FAST;
    this.setting = Math.min(Math.max(ceiling, setting - LEVEL_DOWN), setting + windows * LEVEL_UP);
    this.lastStep = 0;
  }

  /**
   * Compressing less should make each byte cheaper. But the timers of a shaper that is pushing back take the
   * thread's time too, and can slow it so evenly that a queue is hardly seen. Only a trial shows that.
   */
  private trialIsDue(now: number): boolean {
    const linkWasSeen = now - this.linkBusyAt < TRIAL_GAP_MS.min;
    const share = this.busySamples > 0 ? TRIAL_SHARE_WITH_QUEUE : TRIAL_SHARE;
    return linkWasSeen && this.setting < share && now - this.triedAt >= this.trialGapMs;
  }

  private beginTrial(yielded: number, now: number): void {
    this.baseline = { share: this.setting, yielded: this.busySamples > 0 ? yielded : yielded * MARGIN };
    this.setting = FAST;
    this.triedAt = now;
  }

  private endTrial(baseline: { share: number; yielded: number }, yielded: number, now: number): void {
    if (this.windowStart === this.triedAt) return; // the first window still pays for the queue that was left
    const hasWon = yielded > baseline.yielded;
    this.trialGapMs = hasWon ? TRIAL_GAP_MS.min : Math.min(2 * this.trialGapMs, TRIAL_GAP_MS.max);
    if (hasWon) [this.keepUntil, this.lastStep] = [now + KEEP_MS, 0];
    else this.setting = baseline.share;
    this.baseline = undefined;
  }

  private adjustShare(load: number, windows: number, floor: number): void {
    const { budget, setting, lastStep } = this;
    const spare = budget.fast - load;
    // A full link counts even when the thread seems full too: the kernel's work on that queue passes for ours.
    const linkIsFull = this.busySamples > FULL_SHARE * this.samples;
    const direction = linkIsFull ? Number(setting < FAST) : spare < 0 ? -1 : 0;
    const size =
      Math.abs(lastStep) * (Math.sign(lastStep) === direction ? budget.acceleration : REVERSAL_FACTOR);
    this.lastStep = direction * Math.min(Math.max(size, MIN_STEP), direction > 0 ? MAX_RISE : MAX_STEP);
    const step = spare > 0 ? Math.max(this.lastStep, windows * budget.gain * spare) : this.lastStep;
    this.setting = Math.min(Math.max(setting + step, floor), FAST);
  }
}
