// A site with a quota, on a simulated clock and calendar.
import { onTestFinished, vi } from 'vitest';
import { usageReport } from '../../src/billing/usage-report.js';
import { atOnce } from '../../src/slices.js';
import { resetDaysOf } from '../../src/config/config.js';
import { Host } from '../support/books.js';
import { noise } from '../support/data.js';
import { encrypted } from '../support/encryption.js';
import { twoSites } from '../support/network.js';
import { udp } from '../support/packets.js';
import { INNER } from '../support/sites.js';

export const HOUR_MS = 3_600_000;
export const BACK = { from: INNER[4].to, to: INNER[4].from };
export const PAYLOAD = noise(972);
export const STOP = { bytes: '200kB', then: 'stop' };
const UDP_OVER_IPV4 = 28;

/** Site `a` calls the hub `b`, and they tell each other their quotas and dates. */
export const WITH_HUB = { peer: encrypted(), b: { endpoint: undefined } };

export class Site {
  constructor(quota, { date = '2026-03-10T12:00', peer, a, b } = {}) {
    this.net = twoSites({ peer: { carrier: 'udp', ...peer }, a: { quota, ...a }, b, state_dir: '/state' });
    const start = (gateway) => new Host(gateway, date);
    [this.host, this.hub] = [start(this.net.a), start(this.net.b)];
    this.before = this.net.a.peer.quota.allowance.gate.billedBytes;
  }

  /** A power cut, and a start with the clock at `date`. */
  async restart(date, host = this.host) {
    await host.books.settle();
    if (date) host.setClock(date);
    host.gateway.start();
    return this.wait(2000);
  }

  /** A stop, after which everything is stored, and a start. */
  async reboot(date, host = this.host) {
    host.books.update();
    await host.books.useStore(undefined);
    host.gateway.stop();
    return this.restart(date, host);
  }

  setClock(date, host = this.host) {
    host.setClock(date);
    return this.wait(2000);
  }

  wait(ms) {
    this.net.wait(ms);
    return this;
  }

  /** Sends this many packets of 1,000 bytes, ten at a time, and returns how many arrive. */
  send(count, from = 'a') {
    const { net } = this;
    const to = net[from === 'a' ? 'b' : 'a'];
    to.delivered.length = 0;
    for (let i = 0; i < count; i += 10) {
      net[from].send(...Array(Math.min(10, count - i)).fill(udp(PAYLOAD, from === 'a' ? {} : BACK)));
      net.wait(this.gapMs ?? 10);
    }
    this.wait(1000);
    return to.delivered.length;
  }

  /** Like `send`, with time for the disk after every ten packets. */
  async sendSlowly(count) {
    for (let i = 0; i < count; i += 10) {
      this.net.a.send(...Array(10).fill(udp(PAYLOAD)));
      await this.wait(10).host.books.settle();
    }
    await this.wait(100).host.books.settle();
  }

  usage(query = {}, { books, gateway } = this.host) {
    books.addUsage(gateway.worker.takeUsage());
    return atOnce(usageReport(books.totals, resetDaysOf(gateway.worker.config), query, books.calendar.day));
  }

  get status() {
    return this.host.books.quotas.status(this.net.a.peer);
  }

  get problems() {
    return this.host.problems.map(({ kind }) => kind);
  }

  /** Since the network last forgot what it has carried. */
  get linkBytes() {
    return this.net.wire.reduce((total, { bytes }) => total + bytes.length + UDP_OVER_IPV4, 0);
  }
}

export function spent(quota = STOP, options = {}) {
  const site = new Site(quota, options);
  site.send(300);
  return site;
}

export function inZone(zone) {
  onTestFinished(() => void vi.unstubAllEnvs());
  vi.stubEnv('TZ', zone);
}
