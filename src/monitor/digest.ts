import type { Log } from '../health/log-limiter.js';
import { type Bytes, NO_BYTES, combine } from '../stats/peer-counters.js';
import { usage } from './snapshot.js';
import { formatBytes, formatDuration, formatRatio, formatSaving } from './words.js';

/** The first line comes soon, for whoever has just started the gateway. Then the wait doubles. */
const FIRST_WAIT_S = 15;
const MAX_WAIT_S = 300;

/** Logs the ratio now and then, while there is traffic. */
export class Digest {
  private bytes = NO_BYTES;
  private seconds = 0;
  private wait = FIRST_WAIT_S;

  constructor(private readonly log: Log) {}

  /** Takes the bytes of one second. */
  tick(bytes: Bytes): void {
    this.bytes = combine(this.bytes, bytes);
    const total = usage(this.bytes);
    if (total.ratio === null) return void (this.bytes = NO_BYTES);
    if (++this.seconds < this.wait) return;
    const carried = `${formatBytes(total.inner_bytes)} as ${formatBytes(total.wire_bytes)}`;
    this.log(
      'info',
      { inner_bytes: total.inner_bytes, wire_bytes: total.wire_bytes },
      `ratio ${formatRatio(total.ratio)} in the last ${formatDuration(1000 * this.seconds)}: ${carried}, ${formatSaving(total)}`,
    );
    this.bytes = NO_BYTES;
    this.seconds = 0;
    this.wait = Math.min(2 * this.wait, MAX_WAIT_S);
  }
}
