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

  /** The wall clock has been set forward by this much. */
  shift(ms: number): void {
    this.lastAt += ms;
    for (const sample of this.samples) sample.time += ms / 1000;
  }

  /** Takes the bytes since the last call. */
  add(now: number, bytes: Bytes): void {
    const seconds = (now - this.lastAt) / 1000;
    this.lastAt = now;
    if (seconds <= 0) return;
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
