/** Tells two machines that call with one key, as after a disk is cloned, from one site that moves. */
import { type Endpoint, copyEndpoint, formatRemote, sameEndpoint } from './endpoint.js';

/** A site may fall back to its other link now and then, but not this often. */
const RETURNS = { count: 4, withinMs: 120_000 };
/** A conflict lasts this long after its last sign. */
const CONFLICT_MS = 60_000;
/** In a conflict, the machine that has the tunnel keeps it until it has been silent this long. */
const HOLD_MS = 10_000;

export class KeyConflict {
  /** Where the other machine is, as `status` shows it. */
  private rival = '';
  private seenAt = -Infinity;
  private left: Endpoint | undefined;
  private readonly returns: number[] = [];

  /** Undefined while there is no conflict. */
  rivalAt(now: number): string | undefined {
    return now - this.seenAt < CONFLICT_MS ? this.rival : undefined;
  }

  /** Notes a sure sign of another machine. */
  note(rival: Endpoint, now: number): void {
    this.rival = formatRemote(rival);
    this.seenAt = now;
  }

  moved(from: Endpoint, to: Endpoint, now: number): void {
    const { returns } = this;
    if (sameEndpoint(to, this.left) && returns.push(now) > RETURNS.count) returns.shift();
    this.left = copyEndpoint(from);
    if (returns.length === RETURNS.count && now - returns[0] < RETURNS.withinMs) this.note(from, now);
  }

  /** Whether to ignore a caller that would take the tunnel from the machine at `present`, last heard at `heardAt`. */
  refuses(caller: Endpoint, present: Endpoint | undefined, heardAt: number, now: number): boolean {
    return this.rivalAt(now) !== undefined && now - heardAt < HOLD_MS && !sameEndpoint(caller, present);
  }
}
