// Gateways that speak only the roaming exchange, on a simulated network and clock. Each host's clock has its own offset.
import { EndpointTable, formatRemote } from '../../src/path/endpoint.js';
import { Path } from '../../src/path/path.js';
import { RoamingListener } from '../../src/session/roaming/listener.js';
import { typeOf } from '../../src/session/roaming/messages.js';
import { RoamingSession } from '../../src/session/roaming/session.js';
import { UnknownKey } from '../../src/session/unknown-key.js';
import { noise, seeded } from '../support/data.js';

export const DATA = Uint8Array.of(0x45, ...new Uint8Array(39));
export const HUB = '192.0.2.1:10108';
export const keyOf = (seed) => noise(32, seed);

const split = (text) => [Uint8Array.from(text.split(':')[0].split('.'), Number), Number(text.split(':')[1])];

/** A peer with only a session, and the context of that. */
class Peer {
  path = new Path();

  constructor(gateway) {
    const bytes = new Uint8Array(64);
    const commit = (length) => gateway.send(bytes.slice(0, length), this.path.route);
    Object.assign(this, { gateway, transport: { bytes, mtu: bytes.length, reserve: () => 0, commit } });
  }

  get now() {
    return this.gateway.now;
  }

  followPeer(to) {
    const former = this.gateway.table.find(to);
    if (former) former.moveTo(undefined);
    this.moveTo(to);
  }

  moveTo(route) {
    this.path.route = route;
    this.gateway.table.put(this, route);
  }

  receive() {
    return this.gateway.delivered.push(this.config.name) > 0;
  }

  countOverhead() {}
  countHandshake() {}
  sessionStarted() {}
}

class Gateway {
  log = [];
  /** The names of the peers whose data was taken. */
  delivered = [];
  peers = {};
  table = new EndpointTable();

  /** `at` is its address and port as the others see them. A NAT may change it. */
  constructor(world, at, peers) {
    Object.assign(this, { world, at, own: split(at)[0], offset: world.random() * 1e9 });
    this.configure(peers);
  }

  get now() {
    return this.world.now + this.offset;
  }

  placeAt(text) {
    const [remote, port] = split(text);
    return { remote, port, local: this.own };
  }

  configure(configs) {
    for (const config of configs) {
      const peer = Object.assign((this.peers[config.name] ??= new Peer(this)), { config });
      peer.session = new RoamingSession(peer, config.key, config.endpoint !== undefined, 25_000);
      if (config.endpoint && !peer.path.route) peer.moveTo(this.placeAt(config.endpoint));
    }
    const context = Object.assign(Object.create(this), {
      log: (level, { peer }, message) => this.log.push(`${level} ${peer}: ${message}`),
      keyedAt: (place) => this.table.find(place),
      reply: (message, to) => this.send(message, to),
      ...Object.fromEntries(
        ['passesOn', 'keep', 'release', 'dropStranger'].map((name) => [name, () => false]),
      ),
    });
    this.unknownKey = new UnknownKey(context);
    this.listener = new RoamingListener(Object.values(this.peers), context, this.unknownKey);
    this.callers = Object.values(this.peers).filter(({ session }) => session.calls);
    this.tick();
  }

  tick() {
    for (const { session } of this.callers) if (this.now >= session.wakeAt) session.tick(this.now);
  }

  get problems() {
    const refusals = this.listener.problems();
    return [...refusals, ...this.unknownKey.problems(refusals, this.now)];
  }

  where(name) {
    const { route } = this.peers[name].path;
    return route && formatRemote(route);
  }

  send(payload, to = this.placeAt(HUB)) {
    this.world.post(this.at, formatRemote(to), payload);
  }

  receive(payload, source) {
    const from = this.placeAt(source);
    this.listener.take({ bytes: payload, start: 0, end: payload.length, from }, this.table.find(from));
  }
}

export class World {
  now = 0;
  gateways = [];
  flying = [];
  /** Everything that was sent. */
  wire = [];
  /** Says which datagrams to lose, beside those lost by chance. */
  blocks = () => false;

  constructor({ roundTripMs = 100, loss = 0, duplicate = 0, jitterMs = 0, seed = 1 } = {}) {
    Object.assign(this, { roundTripMs, loss, duplicate, jitterMs, random: seeded(seed) });
  }

  /** It replaces any gateway that is there, as a restart does. */
  start(at, peers) {
    const gateway = new Gateway(this, at, peers);
    this.gateways = [...this.gateways.filter((each) => each.at !== at), gateway];
    return gateway;
  }

  post(from, to, payload) {
    const datagram = { from, to, payload, type: typeOf(payload), at: this.now };
    this.wire.push(datagram);
    if (this.blocks(datagram) || this.random() < this.loss) return;
    for (let copies = this.random() < this.duplicate ? 2 : 1; copies > 0; copies--)
      this.flying.push({ ...datagram, at: this.now + this.roundTripMs / 2 + this.random() * this.jitterMs });
  }

  /** `each` is called every `stepMs`. */
  run(ms, each = () => {}, stepMs = 10) {
    for (const end = this.now + ms; this.now < end;) {
      each();
      this.now += stepMs;
      const due = this.flying.filter(({ at }) => at <= this.now);
      this.flying = this.flying.filter(({ at }) => at > this.now);
      const byPlace = new Map(due.length > 0 ? this.gateways.map((gateway) => [gateway.at, gateway]) : []);
      for (const { from, to, payload } of due) byPlace.get(to)?.receive(payload, from);
      if (this.now % 1000 === 0) for (const gateway of this.gateways) gateway.tick();
    }
  }
}
