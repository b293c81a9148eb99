// Whole gateways on a simulated clock and network, configured as a user would. What a live gateway has the
// kernel do is done here in a few lines: finding routes, NAT, and a serial cable.
import { CoderPool } from '../../dist/codec/index.js';
import { loadConfig } from '../../dist/config/load.js';
import { RoamingDriver } from '../../dist/datapath/roaming-driver.js';
import { Simulation } from '../../dist/datapath/simulation.js';
import { formatAddress } from '../../dist/wire/address.js';
import { seeded } from './data.js';
import { watchDrops } from './drops.js';
import { bytesOf } from './packets.js';
import { OUTER, siteConfig } from './sites.js';

const coders = new CoderPool();

/** A file's values are all text. */
const asWritten = (value) =>
  JSON.parse(
    JSON.stringify(value, (_, each) => (['number', 'boolean'].includes(typeof each) ? String(each) : each)),
  );

export function configFrom(entries) {
  return loadConfig({
    entries: asWritten(entries),
    givenAs: 'file',
    folder: '.',
    locationOf: String,
    rank: () => 0,
  }).config;
}

class Gateway {
  /** The inner packets that it wrote to its TUN device, the reasons for its drops, and its log. */
  delivered = [];
  drops = [];
  log = [];
  /** The addresses whose routes it asked to have checked. */
  suspected = [];
  /** The errno with which its kernel refuses what it sends, if any. */
  errno = undefined;
  /** A NAT before it: the address and port that others see. */
  outside = undefined;
  /** Where its keyed peers have proved to be. */
  proven = new Map();

  constructor(net, address, entries) {
    Object.assign(this, { net, address, entries, index: net.gateways.length });
    this.start();
  }

  /** Starts afresh, as after a kill. */
  start() {
    const { net } = this;
    const config = configFrom(this.entries);
    const world = {
      random: () => Math.floor(net.random() * 2 ** 32),
      sent: (packet) => this.errno ?? net.post(this, packet),
      delivered: ({ bytes, start, end }) => this.delivered.push(Buffer.from(bytes.subarray(start, end))),
      openSerial: (settings, events) => net.openSerial(settings, events),
    };
    this.proven.clear();
    const worker = net.simulation.start(this.index, config, this.routes(config), world, {
      log: (level, _, message) => level !== 'debug' && this.log.push(message),
      roamingMessage: (message, from) => net.simulation.after(0, () => roaming.receive(message, from)),
      peerMoved: (name, to) => net.simulation.after(0, () => move(name, to)),
      routeSuspect: (remote) => this.suspected.push(formatAddress(remote)),
    });
    const move = (name, to) => {
      if (this.worker !== worker) return;
      this.proven.set(name, to);
      worker.follow(new Map([[name, this.routes(worker.config).get(name)]]));
    };
    const roaming = new RoamingDriver(worker, move);
    Object.assign(this, { worker, roaming });
    watchDrops(worker, (reason) => this.drops.push(reason));
    const everySecond = () => {
      if (this.roaming !== roaming) return;
      roaming.tick();
      net.simulation.after(1000, everySecond);
    };
    everySecond();
    return this;
  }

  stop() {
    this.roaming.stop();
    this.worker.stop();
  }

  routes({ peers }) {
    const local = Uint8Array.from(bytesOf(this.address));
    return new Map(
      peers.map(({ name, endpoint }) => {
        const at = this.proven.get(name) ?? (endpoint && { remote: endpoint.address, port: endpoint.port });
        return [name, at && { ...at, local, mtu: this.net.mtu }];
      }),
    );
  }

  reload(entries) {
    const config = configFrom((this.entries = entries));
    this.worker.configure(config, this.routes(config), coders);
    this.roaming.tick();
  }

  /** Reloads with these keys changed in the first peer. */
  change(keys) {
    const { peers } = this.entries;
    this.reload({ ...this.entries, peers: peers.with(0, { ...peers[0], ...keys }) });
  }

  send(...packets) {
    this.worker.io.inject(packets);
  }

  get peer() {
    return this.worker.peers.all[0];
  }

  get status() {
    return this.peer.channel.status();
  }

  get problems() {
    return [...this.roaming.exchange.problems(), ...this.worker.inbound.problems()];
  }

  get publicEndpoint() {
    return (
      this.outside ?? { address: this.address, port: Number(this.entries.interface?.listen_port ?? 10108) }
    );
  }
}

export class Network {
  simulation = new Simulation(coders);
  gateways = [];
  /** Every outer packet that was sent, with its sender and time. */
  wire = [];
  /** Gives the delay of each copy of an outer packet that arrives. */
  fate = () => [this.delayMs];
  /** The serial ports that are open, by device. Any two are joined. */
  ports = new Map();
  unplugged = false;

  constructor({ delayMs = 50, mtu = 1500, seed = 1 } = {}) {
    Object.assign(this, { delayMs, mtu, random: seeded(seed) });
  }

  add(address, entries) {
    const gateway = new Gateway(this, address, entries);
    this.gateways.push(gateway);
    return gateway;
  }

  get now() {
    return this.simulation.now;
  }

  wait(ms) {
    this.simulation.advance(this.now + ms);
    return this;
  }

  post(from, packet) {
    const sent = {
      ...packet,
      bytes: Buffer.from(packet.bytes),
      from,
      source: from.publicEndpoint,
      at: this.now,
    };
    this.wire.push(sent);
    for (const delayMs of this.fate(sent)) this.simulation.after(delayMs, () => this.deliver(sent));
  }

  /** Has a packet of `wire` arrive, now. */
  deliver({ source, remote, port, kind, bytes, trafficClass }) {
    const address = formatAddress(remote);
    const to = this.gateways.find(
      ({ publicEndpoint: at }) => at.address === address && (kind === 'raw' || at.port === port),
    );
    const [from, local] = [source.address, to?.address ?? address].map((each) =>
      Uint8Array.from(bytesOf(each)),
    );
    to?.worker.io.arrive({
      kind,
      bytes: Uint8Array.from(bytes),
      trafficClass,
      remote: from,
      port: source.port,
      local,
    });
  }

  openSerial({ device }, events) {
    if (this.unplugged) throw new Error(`cannot use ${device}: no such file or folder`);
    this.ports.set(device, events);
    const others = () => [...this.ports].filter(([name]) => name !== device);
    const carry = (bytes) => others().forEach(([, other]) => other.received(bytes));
    return {
      idle: true,
      write: (bytes) => (this.simulation.after(this.delayMs, () => carry(bytes)), true),
      flush: () => 0,
      close: () => this.ports.delete(device),
    };
  }

  unplug() {
    this.unplugged = true;
    for (const [device, events] of this.ports) if (this.ports.delete(device)) events.lost('it hung up');
  }

  forget() {
    this.wire.length = 0;
    for (const { delivered, drops, log } of this.gateways) delivered.length = drops.length = log.length = 0;
    return this;
  }
}

/** The two sites of sites.js, once they have had time to agree. `a` and `b` are keys for one end's peer alone. */
export function twoSites({ delayMs, mtu, seed, outer = 4, a, b, ...options } = {}) {
  const net = new Network({ delayMs, mtu, seed });
  const start = (site, address, own) =>
    net.add(address, siteConfig(site, { ...options, outer, peer: { ...options.peer, ...own } }));
  Object.assign(net, { a: start('a', OUTER[outer].from, a), b: start('b', OUTER[outer].to, b) });
  return net.wait(10_000).forget();
}
