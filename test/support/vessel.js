// A vessel with two uplinks, each behind a NAT of its own, whose wire gives the link its speed and delay.
//
//     site  wwan0 192.168.8.2 ── lte        192.0.2.10 ──┐           ┌── eth0 203.0.113.2  hub
//           eth1  192.168.9.2 ── satellite  192.0.3.10 ──┴─ router ──┴── eth1 198.18.0.2
import { setTimeout as sleep } from 'node:timers/promises';
import { encrypted } from './encryption.js';
import { until } from './lab.js';
import { INNER, OUTER, siteConfig } from './sites.js';

export const HUB = OUTER[4].to;
export const SECOND_HUB = '198.18.0.2';
/** An address of the router's, beyond both NATs. */
export const PUBLIC_DNS = '203.0.113.254';

const UPLINKS = {
  lte: {
    device: 'wwan0',
    inside: '192.168.8',
    outside: '192.0.2',
    metric: 100,
    ms: 60,
    rate: 5e6,
    bufferMs: 1000,
  },
  satellite: {
    device: 'eth1',
    inside: '192.168.9',
    outside: '192.0.3',
    metric: 200,
    ms: 600,
    rate: 256e3,
    bufferMs: 2000,
  },
};

/** A packet passes the NAT's host twice, before the wire and after it. Only the pass on the internet's side is tracked. */
const natRules = (inside) => `table ip nat {
  chain once { type filter hook prerouting priority -300; iifname site notrack; iifname wire ip daddr ${inside}.0/24 notrack; }
  chain out { type nat hook postrouting priority 100; oifname internet masquerade; }
  chain faults { type filter hook forward priority 0; }
}`;

class Uplink {
  constructor(net, name, nat) {
    Object.assign(this, UPLINKS[name], { net, name, nat });
    this.address = `${this.inside}.2`;
    this.publicAddress = `${this.outside}.10`;
  }

  async build() {
    const { net, nat, name, inside, outside } = this;
    await net.lab.link(
      [nat, 'internet', `${this.publicAddress}/24`],
      [net.router, name, `${outside}.254/24`],
    );
    await nat.call('wire');
    await nat.sh(`ip route add default via ${outside}.254; ip link set wire txqueuelen 10000 up
      ip route add default dev wire table 100
      ip rule add iif site table 100; ip rule add iif internet table 100
      nft -f ${net.lab.file(`${name}.nft`, natRules(inside))}`);
    await this.lose(0);
    await this.plugIn();
  }

  /** Makes the site's device, with an index that it has not had before. */
  async plugIn() {
    const { net, nat, device, inside } = this;
    await net.lab.link([net.site, device, `${this.address}/24`], [nat, 'site', `${inside}.1/24`]);
    await this.setUp();
  }

  unplug() {
    return this.net.site.sh(`ip link delete ${this.device}`);
  }

  setUp() {
    const { net, device, inside, metric } = this;
    return net.site.sh(`ip link set ${device} up; ip route add default via ${inside}.1 metric ${metric}`);
  }

  setDown() {
    return this.net.site.sh(`ip link set ${this.device} down`);
  }

  /** Loses this share of the packets each way. It empties the link's buffers. */
  lose(loss) {
    return this.impair({ loss });
  }

  /** The faults are those of agent.js's wire. */
  impair(faults) {
    const line = { rate: this.rate, bufferBytes: (this.rate * this.bufferMs) / 8000 };
    return this.nat.call('impair', { delay: this.ms / 2, links: [line, line], ...faults });
  }

  /** Drops in silence all that goes these ways, `up` and `down`, and nothing else. */
  cut(...ways) {
    const rules = ways.map((way) => `; add rule ip nat faults ${way === 'up' ? 'i' : 'o'}ifname site drop`);
    return this.nat.sh(`nft 'flush chain ip nat faults${rules.join('')}'`);
  }

  mend() {
    return this.cut();
  }

  /** The IP packets that have come to the link since the last look, from either end. */
  take() {
    return this.nat.call('take', 'wire');
  }
}

/** `filter` is the site's rp_filter. */
export async function vessel(lab, { filter = 1 } = {}) {
  const router = await lab.host();
  const [site, hub, ...nats] = await Promise.all([lab.host(), lab.host(), lab.host(), lab.host()]);
  const net = { lab, router, site, hub };
  [net.lte, net.satellite] = Object.keys(UPLINKS).map((name, i) => new Uplink(net, name, nats[i]));
  await Promise.all([
    net.lte.build(),
    net.satellite.build(),
    lab.link([hub, 'eth0', `${HUB}/24`], [router, 'hub', `${PUBLIC_DNS}/24`]),
    site.sh(`echo ${filter} > /proc/sys/net/ipv4/conf/all/rp_filter
      mount --bind ${lab.file('resolv.conf', `nameserver ${PUBLIC_DNS}\n`)} /etc/resolv.conf`),
  ]);
  await hub.sh(`ip route add default via ${PUBLIC_DNS}`);
  return net;
}

/** Gives the hub a second uplink, with the usual rule for its source address. Each provider drops the other's sources. */
export async function addHubUplink({ lab, hub, router }) {
  await lab.link([hub, 'eth1', `${SECOND_HUB}/24`], [router, 'hub2', '198.18.0.254/24']);
  await router.sh('for each in hub hub2; do echo 1 > /proc/sys/net/ipv4/conf/$each/rp_filter; done');
  await hub.sh(`ip route add default via 198.18.0.254 metric 200
    ip route add default via 198.18.0.254 table 2; ip rule add from ${SECOND_HUB} table 2`);
}

/** `lte` and `satellite` are keys for those links, `site` for the site's peer, and `peer` for both ends'. */
export async function startVessel(net, { lte, satellite, site, peer, hubCli } = {}) {
  const links = [
    { name: 'lte', device: net.lte.device, ...lte },
    { name: 'satellite', device: net.satellite.device, ...satellite },
  ];
  const shared = { ...encrypted(), ...peer };
  net.atHub = await net.hub.gateway(siteConfig('b', { peer: { ...shared, endpoint: undefined } }), hubCli);
  net.atSite = await net.site.gateway(siteConfig('a', { peer: { ...shared, links, ...site } }));
  return net;
}

/** Waits until the gateway uses that link. Returns how long that took. */
export async function uses(gateway, name, timeoutMs = 40_000) {
  const began = Date.now();
  await until(
    async () => (await gateway.peer()).link === name,
    () => `${name} in use:\n${gateway.log}`,
    timeoutMs,
  );
  return Date.now() - began;
}

/** Waits until the gateway has an answer on each link. */
export function allUp(gateway) {
  const isUp = ({ state, round_trip_ms: ms }) => state === 'up' && ms !== null;
  return until(
    async () => (await gateway.peer()).links.filter(isUp).length === 2,
    () => `both links:\n${gateway.log}`,
    40_000,
  );
}

/** A ping through the tunnel, which goes on until it is stopped. Times are those of `Date.now`. */
export class Pinger {
  constructor(host, to = INNER[4].to, everyMs = 100) {
    this.process = host.spawn('ping', ['-Dn', '-i', String(everyMs / 1000), to]);
  }

  /** The answers to what was sent from then on. */
  since(from) {
    const lines = this.process.stdout.matchAll(/^\[([\d.]+)\] \d+ bytes.* icmp_seq=(\d+).* time=([\d.]+)/gm);
    return [...lines]
      .map(([, at, number, ms]) => ({ at: 1000 * at, number: Number(number), ms: Number(ms) }))
      .filter(({ at, ms }) => at - ms >= from);
  }

  /** Waits for an answer to something that was sent from then on, and returns the first. */
  answer(from = Date.now(), isWanted = () => true, timeoutMs = 40_000) {
    return until(() => this.since(from).find(isWanted), 'an answer to ping', timeoutMs);
  }

  /** How many of those sent from then until now get no answer. */
  async lostSince(from) {
    const last = await this.answer();
    await sleep(UPLINKS.satellite.ms);
    const numbers = new Set(
      this.since(from).flatMap(({ number }) => (number <= last.number ? [number] : [])),
    );
    return last.number - Math.min(...numbers) + 1 - numbers.size;
  }

  stop() {
    return this.process.stop();
  }
}

export const isByLte = ({ ms }) => ms < UPLINKS.satellite.ms;
export const isBySatellite = (answer) => !isByLte(answer);

/** Opens a TCP connection through the tunnel. Returns a check that it is still there. */
export async function connection({ site, hub }, port = 22) {
  await hub.spawn('socat', ['-d', '-d', `TCP-LISTEN:${port},reuseaddr`, 'PIPE']).says('listening');
  const client = site.spawn('socat', ['-', `TCP:${INNER[4].to}:${port}`]);
  let count = 0;
  const check = async () => {
    client.child.stdin.write(`line ${++count}.\n`);
    await client.says(`line ${count}.`);
  };
  await check();
  return check;
}
