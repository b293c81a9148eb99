// A shaper on a simulated clock, with a channel that only notes what it is given.
import { Path } from '../../src/path/path.js';
import { Shaper } from '../../src/queue/shaper.js';
import { PacketStore } from '../../src/queue/store.js';
import { Verdict } from '../../src/stats/verdict.js';
import { sized } from '../support/packets.js';
import { contentOf, parsed } from '../support/pair.js';

export const pace = (rate, rest) => ({ rate, bitsPerByte: 8, overheadBytes: 0, ...rest });
export const packet = (sport, size = 1480, fields = {}) => sized(size, Buffer.alloc, { sport, ...fields });

export class Simulation {
  now = 0;
  mtu = 1480;
  path = new Path();
  channel = { bundles: false };
  sent = [];
  lost = [];
  wakes = 0;
  /** How late each timer is. */
  lateness = () => 0;
  wireBytes = (inner) => inner.length + 20;
  backlog = () => 0;
  onSent = () => {};
  events = [];

  constructor(rate, { store = new PacketStore(), salt = 1, ...rest } = {}) {
    this.store = store;
    this.shaper = new Shaper(this, pace(rate, rest), store, salt);
  }

  forward(inner, more) {
    const wire = this.wireBytes(inner);
    const sent = { at: this.now, port: inner.sourcePort, bytes: contentOf(inner), wire, more };
    this.sent.push(sent);
    this.shaper.charge(wire, 1, this.now);
    this.onSent(sent);
  }

  dropOutbound(reason, packets) {
    for (let i = 0; i < packets; i++) this.lost.push({ at: this.now, reason: Verdict[reason] });
  }

  offer(bytes, count = 1) {
    for (let i = 0; i < count; i++) this.shaper.offer(parsed(bytes), this.now);
  }

  after(ms, job) {
    const at = this.now + ms;
    this.events.splice(this.events.findLastIndex((event) => event.at <= at) + 1, 0, { at, job });
  }

  every(ms, job) {
    job();
    this.after(ms, () => this.every(ms, job));
  }

  /** Timers ring on whole milliseconds, as Node's do. */
  run(ms) {
    for (const end = this.now + ms; ;) {
      const { wakeAt } = this.shaper;
      if (wakeAt < Infinity) this.ringsAt ??= Math.max(Math.ceil(wakeAt), this.now + 1) + this.lateness();
      const next = Math.min(this.ringsAt ?? Infinity, this.events[0]?.at ?? Infinity);
      this.now = Math.min(next, end);
      if (next > end) return this;
      if (next === this.ringsAt) {
        this.ringsAt = undefined;
        this.wakes++;
        this.shaper.tick(this.now);
      } else {
        this.events.shift().job();
      }
    }
  }

  /** A sender that always has `count` packets waiting, and takes marks without slowing. */
  saturate(port, count, size = 1480) {
    const bytes = packet(port, size, { tos: 2 });
    const { onSent } = this;
    this.onSent = (sent) => (sent.port === port ? this.after(0, () => this.offer(bytes)) : onSent(sent));
    this.offer(bytes, count);
  }

  of(port) {
    return this.sent.filter((sent) => sent.port === port);
  }

  get status() {
    return this.shaper.status(this.now);
  }
}
