/**
 * The keys that a session holds. It sends with the newest, and accepts the others for as long as packets may be on
 * their way, so a rekey loses nothing.
 */
import { MAX_RTT_MS } from '../../path/rtt.js';
import type { SessionKeys } from './keys.js';
import type { Type } from './messages.js';

/** The keys in use, those before them, and those of a handshake that crossed ours. */
const MAX_KEYS = 3;
const MAX_REORDER_MS = 2000;

export class KeyRing {
  /** Newest first. */
  readonly all: SessionKeys[] = [];
  /** When the others are to be erased. */
  wakeAt = Infinity;

  get current(): SessionKeys | undefined {
    return this.all.length > 0 ? this.all[0] : undefined;
  }

  /** Returns the keys that decrypt the packet. */
  decrypt(type: Type, bytes: Uint8Array, start: number, end: number): SessionKeys | undefined {
    const { all } = this;
    for (let i = 0; i < all.length; i++) if (all[i].decrypt(type, bytes, start, end)) return all[i];
    return undefined;
  }

  /**
   * Returns whether these keys' handshake crossed one of ours. Both ends then send with the keys whose hash is
   * greater; unless the peer has already sent with ours, which shows what it chose.
   */
  add(keys: SessionKeys): boolean {
    const { current } = this;
    const crossed = !keys.initiated && current?.initiated === true && current.confirmedAt >= keys.createdAt;
    const loses = crossed && (current.confirmed || Buffer.compare(current.hash, keys.hash) > 0);
    this.all.splice(loses ? 1 : 0, 0, keys);
    this.eraseFrom(MAX_KEYS);
    if (!loses) this.wakeAt = Infinity;
    return crossed;
  }

  /** Notes the first packet under these keys. */
  confirm(keys: SessionKeys, now: number): void {
    keys.confirmedAt = now;
    if (this.all[0].confirmed && this.all.length > 1) this.wakeAt = now + MAX_RTT_MS;
  }

  /** Whether the peer has sent nothing under newer keys. */
  isNewest(keys: SessionKeys): boolean {
    const { all } = this;
    for (let i = 0; all[i] !== keys; i++) if (all[i].confirmed) return false;
    return true;
  }

  /** How many packets the peer sent after this one, up to the newest that has come under these keys or newer ones. */
  packetsSince(keys: SessionKeys, counter: number): number {
    const { all } = this;
    let count = keys.window.newest - counter;
    for (let i = 0; all[i] !== keys; i++) count += all[i].window.newest + 1;
    return count;
  }

  /** Whether the peer took the newest keys into use so long ago that it can have nothing on its way under others. */
  isLongReplaced(now: number): boolean {
    return now - this.all[0].confirmedAt > MAX_REORDER_MS;
  }

  /** Erases those that `isDoomed` picks. */
  eraseIf(isDoomed: (keys: SessionKeys) => boolean): void {
    for (const keys of this.all.filter(isDoomed)) this.all.splice(this.all.indexOf(keys), 1)[0].erase();
  }

  tick(): void {
    this.eraseFrom(1);
    this.wakeAt = Infinity;
  }

  /** Erases all but the `count` newest. */
  eraseFrom(count: number): void {
    for (const keys of this.all.splice(count)) keys.erase();
  }
}
