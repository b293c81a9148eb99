// Two hosts on a veth pair, the tunnels that can join them, and the loads to put through.
//
//     a  192.0.2.1 ══ veth, shaped or not ══ 192.0.2.2  b
//        198.51.100.1   ...the tunnel...   198.51.100.2
import { setTimeout as sleep } from 'node:timers/promises';
import { Lab, until } from '../test/support/lab.js';
import { calgary, noise } from '../test/support/data.js';
import { wireguard } from '../test/support/wireguard.js';

export const SECONDS = Number(process.env.IPCOMP_BENCH_SECONDS ?? 3);
export const FAR = { outer: '192.0.2.2', inner: '198.51.100.2' };
const CONTENTS = { text: calgary, random: () => noise(4 << 20) };
const OPENVPN =
  '--dev tun --cipher none --auth none --fast-io --tun-mtu 1460 --mssfix 0 --sndbuf 2000000 --rcvbuf 2000000 --compress lz4-v2 --allow-compression yes';

export async function withRig(job, gigabytes) {
  const lab = new Lab();
  try {
    const [a, b] = [await lab.host(), await lab.host()];
    await lab.link([a, 'eth0', '192.0.2.1/24'], [b, 'eth0', '192.0.2.2/24']);
    return await job(await equip({ lab, a, b }, gigabytes));
  } finally {
    await lab.close();
  }
}

/** Adds the server that takes the load. No stream may send more than `gigabytes`. */
export async function equip(rig, gigabytes = 2.4) {
  await rig.a.sh('mkdir repeated; mount -t tmpfs -o size=9g none repeated');
  await rig.b.spawn('iperf3', ['--server', '--forceflush']).says('Server listening');
  return Object.assign(rig, { gigabytes, files: new Set() });
}

/** iperf3 sends a file only once, so the content is repeated to a length that outlasts the fastest tunnel. */
export async function fileOf({ lab, a, gigabytes, files }, name) {
  if (!files.has(name)) {
    const content = CONTENTS[name]();
    const copies = Math.ceil((gigabytes * 1e9) / content.length);
    await a.sh(`yes ${lab.file(name, content)} | head -n ${copies} | xargs cat > repeated/${name}`);
    files.add(name);
  }
  return `repeated/${name}`;
}

export async function shape({ a, b }, mbits = 100, buffer = 'burst 32k latency 30ms') {
  for (const host of [a, b]) await host.sh(`tc qdisc replace dev eth0 root tbf rate ${mbits}mbit ${buffer}`);
}

export function config(end, { peer, interface: device, ...rest } = {}) {
  const other = 3 - end;
  return {
    interface: { addresses: [`198.51.100.${end}/24`], ...device },
    peers: [{ name: 'other', endpoint: `192.0.2.${other}`, allowed_ips: [`198.51.100.${other}`], ...peer }],
    ...rest,
  };
}

// A tunnel starts itself, and returns its processes and the address to aim at.

export const bare = async () => ({ processes: [], to: FAR.outer });

export const ours =
  (options, configure = config, cli) =>
  async ({ a, b }) => {
    const gateways = await Promise.all([
      a.gateway(configure(1, options), cli),
      b.gateway(configure(2, options), cli),
    ]);
    return { processes: gateways.map((gateway) => gateway.process), to: FAR.inner, gateways };
  };

export async function openvpn({ a, b }, remotes = [FAR.outer, '192.0.2.1']) {
  const processes = [a, b].map((host, i) =>
    host.spawn(
      'openvpn',
      `${OPENVPN} --remote ${remotes[i]} --ifconfig 198.51.100.${1 + i} 198.51.100.${2 - i}`.split(' '),
    ),
  );
  await until(async () => (await a.run('ping', ['-c1', '-W0.2', FAR.inner])).code === 0);
  return { processes, to: FAR.inner };
}

export async function wireguardGo(rig, outer = ['192.0.2.1', FAR.outer]) {
  return { processes: await wireguard(rig, { outer, inner: ['198.51.100.1', FAR.inner] }), to: FAR.inner };
}

/** One figure: starts the tunnel, puts the load through it, and stops it. */
export const through = (rig, tunnel, load) => async () => {
  const running = await tunnel(rig);
  try {
    return await load(rig, running);
  } finally {
    await sleep(200); // iperf3's server stays busy if the tunnel goes before the client's closing packets
    await Promise.all(running.processes.map((each) => each.stop()));
    // An encrypted tunnel's kill switch would block the next tunnel.
    if (running.gateways) await Promise.all([rig.a, rig.b].map((host) => host.ipcomp('down', '--all')));
  }
};

export async function iperf({ a }, to, ...args) {
  const result = await until(async () => {
    const parsed = JSON.parse((await a.run('iperf3', ['--client', to, '--json', ...args])).stdout);
    return !/busy/.test(parsed.error) && parsed;
  });
  if (result.error) throw new Error(`iperf3: ${result.error}`);
  return result.end;
}

/** Mbit/s received. */
export const goodput =
  (content, ...extra) =>
  async (rig, { to }) => {
    const end = await iperf(rig, to, '--time', SECONDS, '--file', await fileOf(rig, content), ...extra);
    if (end.sum_sent.seconds < SECONDS) throw new Error('iperf3 ran out of content');
    return end.sum_received.bits_per_second / 1e6;
  };

/** Thousands of 64-byte IP packets received a second, of a flood. */
export async function smallPackets(rig, { to }) {
  const { sum_received: received } = await iperf(
    rig,
    to,
    '--time',
    SECONDS,
    '--udp',
    '--bitrate',
    0,
    '--length',
    36,
  );
  return received.bytes / 36 / received.seconds / 1000;
}

/** The median of 200 pings at 10 ms, in microseconds. */
export async function roundTrip({ a }, { to }) {
  const { stdout } = await a.run('ping', ['-c', '200', '-i', '0.01', to]);
  const times = [...stdout.matchAll(/time=([\d.]+)/g)].map(([, ms]) => 1000 * ms);
  return times.sort((x, y) => x - y)[times.length >> 1];
}
