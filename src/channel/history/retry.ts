/** When an end that cannot use history tries again to get it. */
import { MAX_WAIT_MS, backOffMs } from '../../path/outage.js';

/** Offers made at the start, on a timer. Later ones go only beside traffic, so an idle link sends nothing. */
const FIRST_OFFERS = 3;
/** The wait doubles: between offers with no epoch, from this; and between probes of a silent peer, up to this at first. */
const FIRST_OFFER_WAIT_MS = 1000;
const PROBE_WAIT_MS = 8000;
/** After this many frames in a row fail their check, the peer probably has an epoch that we have not. */
const MAX_FAILED_FRAMES = 3;
const MIN_FAILURE_OFFER_GAP_MS = 20;

export class RetrySchedule {
  dueAt = -Infinity;
  tries = 0;
  private firstOffersLeft = FIRST_OFFERS;
  private since = 0;
  private failedFrames = 0;
  private failureOfferAt = -Infinity;

  /** When a try is due even if there is no traffic. */
  get wakeAt(): number {
    return this.firstOffersLeft > 0 ? this.dueAt : Infinity;
  }

  /** Notes an offer. One that could not be sent does not count among the first. */
  offered(now: number, sent: boolean): void {
    if (sent && this.firstOffersLeft > 0) this.firstOffersLeft--;
    this.dueAt = now + Math.min(FIRST_OFFER_WAIT_MS * 2 ** this.tries++, MAX_WAIT_MS);
  }

  /** Notes a probe, whose answer should take `timeoutMs` at most. */
  probed(now: number, timeoutMs: number): void {
    if (this.tries === 0) this.since = now;
    this.dueAt =
      now + Math.min(timeoutMs * 2 ** this.tries++, backOffMs(now - this.since, PROBE_WAIT_MS, true));
  }

  /** Notes a frame that failed its check, and returns whether to answer it with an offer. */
  frameFailed(now: number, hasEpoch: boolean): boolean {
    if (hasEpoch && ++this.failedFrames < MAX_FAILED_FRAMES) return false;
    if (now - this.failureOfferAt < MIN_FAILURE_OFFER_GAP_MS) return false;
    this.failureOfferAt = now;
    return true;
  }

  frameRestored(): void {
    this.failedFrames = 0;
  }

  /** Makes the next try due at once. After a change of settings, the first offers are made again. */
  reset(withFirstOffers = false): void {
    this.firstOffersLeft = withFirstOffers ? FIRST_OFFERS : 0;
    this.tries = this.failedFrames = 0;
    this.dueAt = -Infinity;
  }
}
