/**
 * When a session needs new keys: because they are old, or because the peer does not answer pings under them. Only
 * traffic makes keys due, so an idle pair sends no handshakes.
 */
import type { Initiator } from './initiator.js';
import { MAX_PACKETS, type SessionKeys } from './keys.js';

/** Keys are renewed at the first of these ages if they have sent this many packets, and at the second in any case. */
const BUSY = { ageMs: 120_000, packets: 1024 };
const MAX_AGE_MS = 3 * 3_600_000;
/** The responder waits this long before it begins, so that the two ends seldom do so at once. */
const RESPONDER_DELAY_MS = 10_000;
/** The sender renews the keys. The receiver takes them to be due this much later, in case the sender has not. */
const RECEIVER_LAG_MS = 60_000;
/** Keys that are due are erased this much later, so that blocking the handshake does not keep them in use. */
const GRACE_MS = 180_000;
const MAX_UNANSWERED_PINGS = 3;

function isDue(packets: number, ageMs: number): boolean {
  return ageMs >= (packets >= BUSY.packets ? BUSY.ageMs : MAX_AGE_MS) || packets >= MAX_PACKETS / 2;
}

export class Renewal {
  /** When the keys must be erased. */
  expiresAt = Infinity;
  /** When the next ping is due. */
  pingAt = Infinity;
  private pings = 0;

  constructor(private readonly initiator: Initiator) {}

  /** The keys for sending have changed. Those of our own handshake need a ping, to show the peer that we have them. */
  restart(keys: SessionKeys | undefined, now: number): void {
    this.expiresAt = Infinity;
    this.pingAt = keys?.confirmed === false ? now : Infinity;
    this.pings = 0;
  }

  /** Notes a packet of the channel's. */
  sent(keys: SessionKeys, now: number): void {
    if (isDue(keys.sent, now - keys.createdAt)) this.renew(now, keys.initiated ? 0 : RESPONDER_DELAY_MS);
  }

  /** Notes a packet for the channel, so that an end which only receives does not keep its keys for ever. */
  received(keys: SessionKeys, now: number): void {
    if (isDue(keys.window.newest, now - keys.createdAt - RECEIVER_LAG_MS))
      this.renew(now, 2 * RESPONDER_DELAY_MS);
  }

  /** Notes a packet under the keys that we send with. */
  heard(): void {
    this.pingAt = Infinity;
    this.pings = 0;
  }

  /** Returns whether to send a ping. Once too many have gone unanswered, it starts a handshake instead. */
  tick(now: number): boolean {
    if (this.pings++ < MAX_UNANSWERED_PINGS) {
      this.pingAt = now + this.initiator.timeoutMs;
      return true;
    }
    this.pingAt = Infinity;
    this.pings = 0;
    this.initiator.start(now, true);
    return false;
  }

  /** Both ends have come to hold a newer shared key. The end that calls begins. */
  moveToNewKey(calls: boolean, now: number): void {
    this.initiator.start(now + (calls ? 0 : RESPONDER_DELAY_MS));
  }

  private renew(now: number, delayMs: number): void {
    this.expiresAt = Math.min(this.expiresAt, now + GRACE_MS);
    this.initiator.start(now + delayMs);
  }
}
