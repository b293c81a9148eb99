// Whole gateways on a simulated clock and network, configured as a user would. What a live gateway has the
// kernel do is done here in a few lines: routes, DNS, NAT, checks, and a serial cable.
import { CoderPool } from '#gateway/codec/index.js';
import { loadConfig } from '#gateway/config/load.js';
import { Simulation } from '#gateway/datapath/simulation.js';
import { Rounds } from '#gateway/gateway/rounds.js';
import { inOrderOfUrgency } from '#gateway/health/finding.js';
import { atOnce } from '#gateway/slices.js';
import { CHECK_PORT, CHECK_SERVICE, serviceOf } from '#gateway/stats/services.js';
import { formatAddress, likelyHost } from '#gateway/wire/address.js';
import { seeded } from './data.js';
import { watchDrops } from './drops.js';
import { bytesOf, ip, join, udp } from './packets.js';
import { OUTER, siteConfig } from './sites.js';

const coders = new CoderPool();
const parsed = new Map();
const addressOf = (text) => parsed.get(text) ?? parsed.set(text, Uint8Array.from(bytesOf(text))).get(text);

/** A router that translates, and forgets a mapping that has sent nothing for `timeoutMs`. */
export class Nat {
  mappings = new Map();
  nextPort = 20_000;

  /** A new `address` leaves the mappings that are in use as they are, and so dead. */
  constructor(address, timeoutMs = 30_000) {
    Object.assign(this, { address, timeoutMs });
  }

  outbound(address, localPort, now) {
    for (const [key, { at }] of this.mappings) if (now - at > this.timeoutMs) this.mappings.delete(key);
    const key = `${address} ${localPort}`;
    const mapping = this.mappings.get(key) ?? {
      inside: { address, localPort },
      outside: { address: this.address, port: 20_000 + (this.nextPort++ % 40_000) },
    };
    return this.mappings.set(key, { ...mapping, at: now }).get(key).outside;
  }

  inbound(address, port, now) {
    return [...this.mappings.values()].find(
      ({ outside, at }) =>
        outside.port === port &&
        outside.address === address &&
        address === this.address &&
        now - at <= this.timeoutMs,
    )?.inside;
  }
}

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
  /** The addresses that it has asked its host for a route to, since the last `forget`. */
  routeLookUps = [];
  /** What to call when a check is answered, by the part of it that an ICMP error quotes. */
  checks = new Map();
  /** The errno with which its kernel refuses what it sends, if any. */
  errno = undefined;
  /** A NAT before it: the address and port that others see. */
  outside = undefined;
  /** A Nat before it, for IPv4, in place of `outside`. */
  nat = undefined;
  /** The port that each link has been given beside `listen_port`. */
  sparePorts = new Map();
  /** A Host of books.js, if it keeps totals. */
  host = undefined;
  /** Its devices by name, if it has several: each with an `address`, a `nat` and whether it `isUp`. */
  uplinks = {};

  constructor(net, address, entries, more) {
    Object.assign(this, { net, address, entries, index: net.gateways.length }, more);
    this.start();
  }

  /** Starts afresh, as after a kill. */
  start() {
    const { net } = this;
    const config = configFrom(this.entries);
    const world = {
      random: () => Math.floor(net.random() * 2 ** 32),
      sent: (packet) => this.errno ?? net.post(this, packet),
      delivered: (packet) => this.takeInner(packet),
      openSerial: (settings, events) => net.openSerial(settings, events),
    };
    const log = (level, _, message) => level !== 'debug' && this.log.push(message);
    this.sparePorts.clear();
    const worker = net.simulation.start(this.index, config, world, { network: this.hostNetwork(), log });
    const rounds = new Rounds(worker);
    Object.assign(this, { worker, rounds });
    watchDrops(worker, (reason) => this.drops.push(reason));
    const everySecond = () => {
      if (this.worker !== worker) return;
      worker.coordinator.refreshRoutes();
      atOnce(rounds.visit(this.host?.books));
      net.simulation.after(net.tickMs, everySecond);
    };
    this.host?.boot();
    everySecond();
    return this;
  }

  stop() {
    this.worker.stop();
  }

  /** The host takes a packet from the TUN device. It answers a check, and passes on the answer to one of its own. */
  takeInner(packet) {
    const bytes = Buffer.from(packet.bytes.subarray(packet.start, packet.end));
    const [from, to] = [packet.destinationAt, packet.sourceAt].map((at) =>
      formatAddress(packet.bytes.subarray(at, at + packet.addressBytes)),
    );
    const [protocol, ...unreachable] = packet.version === 4 ? [1, 3, 3] : [58, 1, 4];
    const quoted = packet.protocol === protocol && bytes.subarray(packet.transportStart - packet.start + 8);
    const answered = quoted && this.checks.get(quoted.toString('hex', 2, 48));
    if (answered) answered();
    else if (serviceOf(packet) !== CHECK_SERVICE) this.delivered.push(bytes);
    else {
      const error = join(unreachable, Buffer.alloc(6), bytes.subarray(0, 48));
      this.net.simulation.after(0, () => this.send(ip(protocol, error, { from, to })));
    }
  }

  /** It has a route by each IP version for which it has an address. */
  hostNetwork() {
    const { net } = this;
    return {
      portFor: (owner, _version, _device, isFresh) => {
        if (isFresh || !this.sparePorts.has(owner))
          this.sparePorts.set(owner, 50_000 + (net.nextPort++ % 15_000));
        return this.sparePorts.get(owner);
      },
      closePort: (owner) => this.sparePorts.delete(owner),
      sendCheck: (peer, kind, answered) => {
        const target = likelyHost(peer.allowedIps);
        const own = this.worker.config.interface.addresses.find(
          ({ address }) => address.length === target.length,
        );
        const [from, to] = [own.address, target].map(formatAddress);
        const check = udp(Buffer.alloc(kind === 'plain' ? 0 : 100), {
          from,
          to,
          sport: 40_000,
          dport: CHECK_PORT,
        });
        this.checks.set(check.toString('hex', 2, 48), answered);
        net.simulation.after(0, () => this.send(check));
      },
      lookUpName: (host, _, done) => {
        net.lookUps++;
        const answer = net.dns[host]?.map(addressOf) ?? Object.assign(new Error(host), { code: 'EAI_AGAIN' });
        net.simulation.after(2 * net.delayMs, () => done(answer));
      },
      findRoute: (remote, from, _inUse, device) => {
        this.routeLookUps.push(formatAddress(remote));
        if (device && !this.uplinks[device]?.isUp)
          throw Object.assign(new Error('no device'), { code: 'ENODEV' });
        if (device)
          return { local: addressOf(this.uplinks[device].address), mtu: this.uplinks[device].mtu ?? net.mtu };
        const own = [this.address, this.address6].flatMap((each) => (each ? [addressOf(each)] : []));
        const local = own.find(
          (each) => each.length === remote.length && Buffer.compare(each, from ?? each) === 0,
        );
        if (local === undefined) throw Object.assign(new Error('no route'), { code: 'ENETUNREACH' });
        return { local, mtu: net.mtu };
      },
    };
  }

  /** The address and port that others see a packet come from. */
  sourceOf({ local, localPort }) {
    const uplink = Object.values(this.uplinks).find(({ address }) => address === formatAddress(local));
    if (uplink) return uplink.nat.outbound(uplink.address, localPort, this.net.now);
    if (this.nat && local.length === 4)
      return this.nat.outbound(formatAddress(local), localPort, this.net.now);
    const { address, port } = this.publicEndpoint;
    return {
      address: local.length === 16 && this.address6 ? this.address6 : address,
      port: localPort || port,
    };
  }

  /** The address and socket at which a packet for this public endpoint reaches the gateway, if it does. */
  destinationOf(address, port, kind) {
    const uplink = Object.values(this.uplinks).find(({ nat }) => nat.address === address);
    const socket = uplink?.isUp && uplink.nat.inbound(address, port, this.net.now);
    if (uplink)
      return socket && [0, ...this.sparePorts.values()].includes(socket.localPort) ? socket : undefined;
    const [listening, isIpv6] = [this.publicEndpoint, address === this.address6];
    const inside =
      this.nat && !isIpv6
        ? this.nat.inbound(address, port, this.net.now)
        : (isIpv6 || address === listening.address) && {
            address: isIpv6 ? address : this.address,
            localPort: kind === 'raw' || port === listening.port ? 0 : port,
          };
    const isOpen = inside && (!inside.localPort || [...this.sparePorts.values()].includes(inside.localPort));
    return isOpen && (isIpv6 || inside.address === this.address) ? inside : undefined;
  }

  reload(entries) {
    this.worker.configure(configFrom((this.entries = entries)), undefined, coders);
    this.host?.books.takeSettings();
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
    return inOrderOfUrgency(atOnce(this.rounds.findings()));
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
  /** The addresses of each host name, and how many look-ups there have been. */
  dns = {};
  lookUps = 0;
  nextPort = 0;
  /** What a gateway does once a second is done this often. */
  tickMs = 1000;

  constructor({ delayMs = 50, mtu = 1500, seed = 1 } = {}) {
    Object.assign(this, { delayMs, mtu, random: seeded(seed) });
  }

  /** `more` may give it a `nat`, and an `address6`. */
  add(address, entries, more) {
    const gateway = new Gateway(this, address, entries, more);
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
      source: from.sourceOf(packet),
      at: this.now,
    };
    this.wire.push(sent);
    for (const delayMs of this.fate(sent)) this.simulation.after(delayMs, () => this.deliver(sent));
  }

  /** Has a packet of `wire` arrive, now. */
  deliver({ source, remote, port, kind, bytes, trafficClass }) {
    const address = formatAddress(remote);
    for (const gateway of this.gateways) {
      const to = gateway.destinationOf(address, port, kind);
      if (to === undefined) continue;
      const [from, local] = [source.address, to.address].map(addressOf);
      const packet = { kind, bytes: Uint8Array.from(bytes), trafficClass, remote: from, port: source.port };
      return gateway.worker.io.arrive({ ...packet, local, localPort: to.localPort });
    }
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
    for (const { delivered, drops, log, routeLookUps } of this.gateways)
      delivered.length = drops.length = log.length = routeLookUps.length = 0;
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
