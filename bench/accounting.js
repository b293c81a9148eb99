// What `ipcomp usage` and quotas cost: time for each packet, and the size of a large hub's totals.
import { QuotaGate } from '../dist/datapath/quota-gate.js';
import { dayOf } from '../dist/monitor/period.js';
import { Totals } from '../dist/monitor/totals.js';
import { newPeerCounters } from '../dist/stats/peer-counters.js';
import { serviceOf } from '../dist/stats/services.js';
import { UsageCounter } from '../dist/stats/usage.js';
import { Packet } from '../dist/wire/packet.js';
import { udp } from '../test/support/packets.js';
import { ROUNDS, median, printTable } from './figures.js';

const PACKETS = 2_000_000;
const PEERS = 1000;

function nanosecondsAPacket() {
  const packets = Array.from({ length: 1024 }, (_, i) => {
    const [packet, bytes] = [new Packet(), udp(Buffer.alloc(36), { to: `10.2.0.${i % 200}`, dport: i % 50 })];
    return packet.parse(bytes, 0, bytes.length) && packet;
  });
  const [usage, policy] = [new UsageCounter(), { peer: 0, hosts: 'remote' }];
  const gate = new QuotaGate({ config: { linkOverheadBytes: 0 }, counters: newPeerCounters() });
  const quota = { action: 'stop', allow: [] };
  const began = performance.now();
  for (let i = 0; i < PACKETS; i++) {
    const packet = packets[i & 1023];
    if (gate.admits(quota, packet, true))
      usage.count(usage.slotsOf(policy, packet, serviceOf(packet), true), 64, 84);
    if (i % 65_536 === 0) usage.take();
  }
  return (1e6 * (performance.now() - began)) / PACKETS;
}

function yearOfTotals() {
  const heap = () => (globalThis.gc(), process.memoryUsage().heapUsed);
  const before = heap();
  const totals = new Totals(new Date(0).toISOString());
  const { breakdowns } = totals;
  breakdowns.setPeerCount(PEERS);
  for (let ago = 365; ago > 0; ago--) {
    const day = dayOf(Date.now() - ago * 86_400_000);
    for (let peer = 0; peer < PEERS; peer++) {
      totals.add(day, `site-${peer}`, [91_234_567, 41_234_567, 191_234_567, 81_234_567]);
      const { hosts, services } = breakdowns.open(`site-${peer}`, `${day.slice(0, 8)}01`, 1);
      for (let i = 0; i < 20; i++) {
        breakdowns.add(hosts, `10.${peer >> 8}.${peer & 255}.${i}`, 9_123_456, 4_123_456);
        breakdowns.add(services, `tcp/${8000 + i}`, 9_123_456, 4_123_456);
      }
    }
  }
  const fileBytes = totals.format().length;
  return [(fileBytes / 1e6).toFixed(1), ((heap() - before) / 1e6).toFixed(0), totals.byDay.size];
}

export function accounting() {
  const ns = median(Array.from({ length: ROUNDS }, nanosecondsAPacket));
  printTable('Counting a packet by host, service and quota', ['ns'], [[ns.toFixed(0)]]);
  printTable(
    'The totals of 1,000 peers after a year',
    ['file, MB', 'memory, MB', 'days kept'],
    [yearOfTotals()],
  );
}
