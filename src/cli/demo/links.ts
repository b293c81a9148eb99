/** The demo of a switch: a site with two links and its hub, as real workers on a simulated clock and network. */
import { randomBytes, randomInt } from 'node:crypto';
import { read16 } from '../../bytes.js';
import { CoderPool } from '../../codec/index.js';
import { loadConfig } from '../../config/load.js';
import { yamlSource } from '../../config/yaml-source.js';
import type { HostNetwork } from '../../datapath/link/host-network.js';
import { Simulation } from '../../datapath/simulation.js';
import { describePeer } from '../../gateway/peer-facts.js';
import type { OuterPacket } from '../../io/memory.js';
import type { PeerFacts } from '../../monitor/status.js';
import { formatBytes, formatLinkState } from '../../monitor/words.js';
import { sameAddress } from '../../path/endpoint.js';
import { isError } from '../../wire/icmp.js';
import * as ipv4 from '../../wire/ipv4.js';
import type { Packet } from '../../wire/packet.js';
import * as udp from '../../wire/udp.js';
import { table } from '../terminal.js';
import { datagram } from './in-memory.js';
import { readings } from './plan.js';

const [SITE, HUB] = [0, 1];
const NAMES = ['site', 'hub'];
const INNER = [Uint8Array.of(198, 51, 100, 1), Uint8Array.of(198, 51, 100, 2)];
const HUB_ADDRESS = Uint8Array.of(203, 0, 113, 2);
const HUB_PORT = 10108;
const [READINGS_PORT, DOWNLOAD_PORT] = [514, 443];
const UPLINKS = [
  { name: 'lte', address: Uint8Array.of(192, 0, 2, 1), roundTripMs: 60, kbits: 5000 },
  { name: 'satellite', address: Uint8Array.of(192, 0, 2, 2), roundTripMs: 600, kbits: 256 },
];
const [LTE] = UPLINKS;
const MTU = 1500;
const STEP_MS = 20;
const READING_MS = 200;
/** A download that is refused is tried again after this. */
const RETRY_MS = 1000;
const [DIES_AT, RETURNS_AT, ENDS_AT] = [10_000, 40_000, 80_000];

const INTRODUCTION = `A site and its hub, in memory and on a simulated clock. The site's links are lte (60 ms, 5 Mbit/s)
and satellite (600 ms, 256 kbit/s, "only: [udp/${READINGS_PORT}]"). The hub's file says nothing of them.
The site sends five readings a second to udp/${READINGS_PORT}, and downloads from the hub.`;

/** What one end's file would say. */
function entriesOf(side: number, key: string): object {
  const [lte, satellite] = UPLINKS.map(({ name }) => ({ name, device: name }));
  const links = [lte, { ...satellite, rate: '240kbit', only: [`udp/${READINGS_PORT}`] }];
  const calling = { endpoint: `${HUB_ADDRESS.join('.')}:${HUB_PORT}`, links };
  const shared = { carrier: 'udp', encrypt: 'true', key, history: 'full' };
  const peer = { name: NAMES[1 - side], allowed_ips: [INNER[1 - side].join('.')], ...shared };
  return {
    interface: { addresses: [`${INNER[side].join('.')}/24`] },
    peers: [side === SITE ? { ...peer, ...calling } : peer],
  };
}

function hostOf(side: number): HostNetwork {
  const indexOf = (device?: string): number => UPLINKS.findIndex(({ name }) => name === device);
  return {
    findRoute: (_remote, _from, _inUse, device) => ({
      local: side === HUB ? HUB_ADDRESS : (UPLINKS[indexOf(device)] ?? LTE).address,
      mtu: MTU,
    }),
    portFor: (_owner, _version, device) => 50_001 + indexOf(device),
    closePort() {},
    lookUpName() {},
    sendCheck() {},
  };
}

class Voyage {
  readonly timeline: string[][] = [];
  readonly readings = { sent: 0, arrived: 0, lastAt: 0 };
  private readonly simulation = new Simulation(new CoderPool(), false);
  /** When each link has sent what it holds, by link and side. */
  private readonly freeAt = new Map<string, number>();
  /** The last thing that was said of each subject. */
  private readonly said = new Map<string, string>();
  private isLteDead = false;
  private downloadAt = 0;

  constructor() {
    const key = randomBytes(32).toString('base64');
    for (const side of [HUB, SITE]) {
      const { config } = loadConfig(yamlSource(NAMES[side], JSON.stringify(entriesOf(side, key))));
      const world = {
        random: () => randomInt(2 ** 32),
        sent: (packet: OuterPacket) => this.carry(side, packet),
        delivered: (packet: Packet) => this.take(packet),
      };
      this.simulation.start(side, config, world, { network: hostOf(side) });
    }
  }

  run(): void {
    const { simulation } = this;
    const lines = readings();
    for (let now = 1000; now < ENDS_AT; now += STEP_MS) {
      simulation.advance(now);
      this.isLteDead = now >= DIES_AT && now < RETURNS_AT;
      if (now >= DIES_AT)
        this.note('lte', this.isLteDead ? 'lte dies silently, both ways' : 'lte works again');
      this.watch();
      if (now % READING_MS === 0) this.send(SITE, lines[this.readings.sent++ % lines.length], READINGS_PORT);
      if (now >= this.downloadAt) this.send(HUB, randomBytes(1200), DOWNLOAD_PORT);
    }
    simulation.advance(ENDS_AT + 1000);
  }

  factsAt(side: number): PeerFacts {
    const { workers, now } = this.simulation;
    return describePeer(workers[side].peers.all[0], undefined, now, 0);
  }

  private send(side: number, payload: Uint8Array, port: number): void {
    this.simulation.workers[side].io.inject([datagram(payload, INNER[side], INNER[1 - side], port)]);
  }

  private carry(side: number, packet: OuterPacket): void {
    const { simulation } = this;
    const { local, remote, port, localPort = 0, bytes } = packet;
    const uplink = UPLINKS.find(({ address }) => sameAddress(address, side === SITE ? local : remote));
    if (uplink === undefined || (uplink === LTE && this.isLteDead)) return;
    const line = `${uplink.name} ${side}`;
    const sendingMs = (8 * (ipv4.HEADER_BYTES + udp.HEADER_BYTES + bytes.length)) / uplink.kbits;
    const freeAt = Math.max(this.freeAt.get(line) ?? 0, simulation.now) + sendingMs;
    this.freeAt.set(line, freeAt);
    const ports = side === SITE ? { port: localPort, localPort: 0 } : { port: HUB_PORT, localPort: port };
    simulation.after(freeAt - simulation.now + uplink.roundTripMs / 2, () =>
      simulation.workers[1 - side].io.arrive({ ...packet, ...ports, remote: local, local: remote }),
    );
  }

  private take(packet: Packet): void {
    const { readings, simulation } = this;
    if (isError(packet)) {
      this.downloadAt = simulation.now + RETRY_MS;
      this.note('download', 'the hub refuses the download by ICMP');
    } else if (read16(packet.bytes, packet.transportStart) === READINGS_PORT) {
      const gapMs = simulation.now - readings.lastAt;
      if (readings.arrived++ > 0 && gapMs > 3 * READING_MS)
        this.note(`reading ${readings.arrived}`, `readings arrive again, after ${seconds(gapMs)}`);
      readings.lastAt = simulation.now;
    } else if (this.downloadAt > 0) this.note('download', 'the download goes on');
  }

  private watch(): void {
    for (const side of [SITE, HUB]) {
      const { link, links, link_explanation: why } = this.factsAt(side);
      if (links.length === 0) continue;
      if (
        side === SITE &&
        this.simulation.now >= DIES_AT &&
        (links[0].state === 'down' || this.said.has('state'))
      )
        this.note('state', `the site finds lte ${formatLinkState(links[0])}`);
      this.note(NAMES[side], `the ${NAMES[side]} uses ${link}, because ${why}`);
    }
  }

  /** Adds to the timeline, unless that was the last thing said of the subject. */
  private note(subject: string, text: string): void {
    if (this.said.get(subject) !== text) this.timeline.push([seconds(this.simulation.now).padStart(6), text]);
    this.said.set(subject, text);
  }
}

function seconds(ms: number): string {
  return `${(ms / 1000).toFixed(1)} s`;
}

export function showSwitch(): string {
  const voyage = new Voyage();
  voyage.run();
  const { sent, arrived } = voyage.readings;
  const rows = [SITE, HUB].flatMap((side) =>
    voyage
      .factsAt(side)
      .links.map(({ name, tx, rx }) => [
        name,
        NAMES[side],
        formatBytes(tx.wire_bytes),
        formatBytes(rx.wire_bytes),
      ]),
  );
  return [
    INTRODUCTION,
    table([['  time', 'event'], ...voyage.timeline], 2),
    table([['link', 'counted at', 'wire sent', 'wire received'], ...rows], 2),
    `${arrived} of ${sent} readings arrived.`,
  ].join('\n\n');
}
