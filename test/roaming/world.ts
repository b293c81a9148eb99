// Gateways that speak only the roaming exchange, on a simulated network and clock. Each host's clock has its own offset.
import { EndpointTable, formatRemote } from '../../src/path/endpoint.js';
import { Path } from '../../src/path/path.js';
import { RoamingExchange } from '../../src/session/roaming/exchange.js';
import { RoamingListener } from '../../src/session/roaming/listener.js';
import { Signer, typeOf } from '../../src/session/roaming/messages.js';
import { noise, seeded } from '../support/data.js';

export const DATA = Uint8Array.of(0x45, ...new Uint8Array(39));
export const HUB = '192.0.2.1:10108';
export const keyOf = (seed) => noise(32, seed);

const split = (text) => [Uint8Array.from(text.split(':')[0].split('.'), Number), Number(text.split(':')[1])];

class Gateway {
  log = [];
  /** The names of the peers whose data was taken. */
  delivered = [];
  paths = {};
  table = new EndpointTable();

  /** `at` is its address and port as the others see them. A NAT may change it. */
  constructor(world, at, peers) {
    Object.assign(this, { world, at, own: split(at)[0], offset: world.random() * 1e9 });
    this.roaming = new RoamingExchange({
      peerAt: (place) => this.table.find(place),
      move: (name, to) => this.put(name, to),
      send: (message, to) => this.send(message, to),
      log: (level, { peer }, message) => this.log.push(`${level} ${peer}: ${message}`),
    });
    this.configure(peers);
  }

  get now() {
    return this.world.now + this.offset;
  }

  placeAt(text) {
    const [remote, port] = split(text);
    return { remote, port, local: this.own };
  }

  configure(peers) {
    this.identifiers = new Map(peers.map(({ name, key }) => [name, new Signer(key).identifier]));
    this.listener = new RoamingListener(
      [...this.identifiers.values()],
      (message, to) => this.send(message, to),
      (message, from) => this.roaming.receive(message, from, this.now),
    );
    for (const { name, endpoint } of peers) {
      this.paths[name] ??= new Path();
      if (endpoint && !this.paths[name].route) this.put(name, this.placeAt(endpoint));
    }
    const keyed = peers.map(({ name, key, endpoint }) => ({
      path: this.paths[name],
      config: { name, key, endpoint, keepaliveSeconds: 25 },
    }));
    this.roaming.configure(keyed, this.now);
  }

  put(name, place) {
    this.paths[name].route = place;
    this.table.put(name, place);
  }

  where(name) {
    return this.paths[name].route && formatRemote(this.paths[name].route);
  }

  send(payload, to = this.placeAt(HUB)) {
    const name = this.table.find(to);
    if (name) this.paths[name].liveness.sentAt = this.now;
    this.world.post(this.at, formatRemote(to), payload);
  }

  receive(payload, source) {
    const from = this.placeAt(source);
    const name = this.table.find(from);
    const type = typeOf(payload);
    if (name) this.paths[name].liveness.heardAt = this.now;
    if (type === undefined) {
      if (name) this.delivered.push(name);
      else this.listener.notify(from, this.now);
      return;
    }
    const datagram = { bytes: payload, start: 0, end: payload.length, from };
    this.listener.receive(type, datagram, this.identifiers.get(name), this.now);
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
      if (this.now % 1000 === 0) for (const gateway of this.gateways) gateway.roaming.tick(gateway.now);
    }
  }
}
