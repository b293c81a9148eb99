import type { Bytes } from '../stats/peer-counters.js';
import type { Sample } from './status.js';
import { CHART_SECONDS } from './words.js';

/** Recent throughput, so that the dashboard has charts when it opens. */
export class Samples {
  private readonly samples: Sample[] = [];

  constructor(private lastAt: number) {}

  since(time: number): Sample[] {
    return this.samples.filter((sample) => sample.time > time);
  }

  /** Takes the bytes since the last call. */
  add(now: number, bytes: Bytes): void {
    const seconds = (now - this.lastAt) / 1000;
    this.lastAt = now;
    if (seconds <= 0) return void this.samples.splice(0); // the clock was set back
    const [txInner, txWire, rxInner, rxWire] = bytes.map((count) => Math.round(count / seconds));
    this.samples.push({
      time: now / 1000,
      inner: txInner + rxInner,
      wire: txWire + rxWire,
      tx_inner: txInner,
      tx_wire: txWire,
    });
    if (this.samples.length > CHART_SECONDS) this.samples.shift();
  }
}
