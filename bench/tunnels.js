import { spawnSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { prose } from '../test/support/data.js';
import { encrypted } from '../test/support/encryption.js';
import { ENV, Lab } from '../test/support/lab.js';
import { sized } from '../test/support/packets.js';
import { RELEASES, cliOf } from '../test/support/releases.js';
import { sites, startGateways } from '../test/support/sites.js';
import { ROUNDS, inTurn, printTable, spread, times } from './figures.js';
import * as rigs from './rig.js';
import { FAR, bare, goodput, openvpn, ours, through, withRig } from './rig.js';

const sending = (codec, level, rest) => ours({ peer: { send: { codec, level } }, ...rest });

/** Puts the load through each tunnel in turn, and compares every one with those named in `against`. */
async function compare(rig, title, load, tunnels, against = ['OpenVPN']) {
  const measures = Object.entries(tunnels).map(([name, tunnel]) => [name, through(rig, tunnel, load)]);
  const figures = await inTurn(ROUNDS, Object.fromEntries(measures));
  printTable(
    title,
    ['tunnel', 'median (range)', ...against.map((name) => `× ${name}`)],
    Object.entries(figures).map(([name, values]) => [
      name,
      spread(values),
      ...against.map((other) => (other === name ? '' : times(values, figures[other]))),
    ]),
  );
}

export function shaped() {
  return withRig(async (rig) => {
    await rigs.shape(rig);
    const both = {
      'bare link': bare,
      OpenVPN: openvpn,
      'deflate default': ours(),
      'history full': ours({ peer: { history: 'full' } }),
    };
    const against = ['bare link', 'OpenVPN'];
    await compare(
      rig,
      '100 Mbit/s link, text: Mbit/s',
      goodput('text'),
      { ...both, 'deflate auto': sending('deflate', 'auto'), 'lzs default': sending('lzs', 'default') },
      against,
    );
    await compare(rig, '100 Mbit/s link, random bytes: Mbit/s', goodput('random'), both, against);
  }, 0.2);
}

export async function privately() {
  const tunnels = {
    'wireguard-go': (rig) => rigs.wireguardGo(rig),
    encrypted: ours({ peer: { ...encrypted(), history: 'full', send: { level: 'auto' } } }),
  };
  console.log(
    `\n${spawnSync('wireguard-go', ['--version'], { env: ENV, encoding: 'utf8' }).stdout.split('\n')[0]}`,
  );
  const run = (rig, title, load) => compare(rig, title, load, tunnels, ['wireguard-go']);
  const carry = (rig, link, content) =>
    run(rig, `${link}, ${content}: Mbit/s`, goodput(content, '--time', 10));
  await withRig(async (rig) => {
    await run(rig, 'Idle round trip: microseconds', rigs.roundTrip);
    await run(rig, 'The same, after 30,000 pings', async (rig, running) => {
      await rig.a.run('ping', ['-f', '-c', 30_000, running.to]); // V8 optimises only code that has run often
      return rigs.roundTrip(rig, running);
    });
    for (const content of ['text', 'random']) await carry(rig, 'Unshaped', content);
  }, 4);
  await withRig(async (rig) => {
    await rigs.shape(rig, 300);
    await carry(rig, '300 Mbit/s link', 'text');
    await rigs.shape(rig, 100);
    for (const content of ['text', 'random']) await carry(rig, '100 Mbit/s link', content);
  }, 0.8);
}

/** Each earlier release beside this tree. A release without history sits out the loads that use it. */
export async function released() {
  const clis = new Map(RELEASES.map((release) => [release, cliOf(release)]));
  const history = { history: 'full' };
  const compareAll = async (rig, loads) => {
    for (const [title, [load, peer]] of Object.entries(loads)) {
      const able = RELEASES.filter((release) => release.history || !peer.history);
      const earlier = Object.fromEntries(
        able.map((release) => [release.name, ours({ peer }, rigs.config, clis.get(release))]),
      );
      await compare(rig, title, load, { ...earlier, this: ours({ peer }) }, Object.keys(earlier));
    }
  };
  await withRig(async (rig) => {
    await rigs.shape(rig);
    await compareAll(rig, {
      '100 Mbit/s link, text: Mbit/s': [goodput('text'), {}],
      '100 Mbit/s link, text, history full: Mbit/s': [goodput('text'), history],
    });
  }, 0.2);
  await withRig((rig) =>
    compareAll(rig, {
      'Unshaped, text, deflate fast: Mbit/s': [goodput('text'), { send: { level: 'fast' } }],
      'Unshaped, text, history full: Mbit/s': [goodput('text'), history],
      'Unshaped, random bytes over UDP: Mbit/s': [goodput('random'), { carrier: 'udp' }],
      '64-byte packets: thousands a second': [rigs.smallPackets, {}],
      'Idle round trip: microseconds': [rigs.roundTrip, {}],
    }),
  );
}

export function unshaped() {
  return withRig(async (rig) => {
    await compare(rig, 'Unshaped, text: Mbit/s', goodput('text'), {
      OpenVPN: openvpn,
      'deflate fast': sending('deflate', 'fast'),
      'lzs fast': sending('lzs', 'fast'),
      'deflate auto': sending('deflate', 'auto'),
    });
    await compare(rig, 'Unshaped, random bytes: Mbit/s', goodput('random'), {
      OpenVPN: openvpn,
      defaults: ours(),
      'offloads off': ours({ interface: { offloads: false } }),
    });
  });
}

export function packets() {
  return withRig(async (rig) => {
    const tunnels = { OpenVPN: openvpn, defaults: ours() };
    await compare(rig, '64-byte packets: thousands a second', rigs.smallPackets, tunnels);
    await compare(rig, 'Idle round trip: microseconds', rigs.roundTrip, tunnels);
  });
}

export function workers() {
  const tunnels = { 'one worker': ours(), 'two workers': ours({ workers: 2 }) };
  const loads = {
    'Unshaped, text, 8 streams, deflate default: Mbit/s': goodput('text', '--parallel', 8),
    'Unshaped, random bytes, one stream: Mbit/s': goodput('random'),
    'Idle round trip: microseconds': rigs.roundTrip,
  };
  return withRig(async (rig) => {
    for (const [title, load] of Object.entries(loads))
      await compare(rig, title, load, tunnels, ['one worker']);
  });
}

/** Every peer is another address of b, where one gateway takes what all of them are sent. */
export function scale() {
  const PACKETS = 100_000;
  const address = (second, peer) => `10.${second}.${peer >> 8}.${peer & 255}`;
  const tunnel = (peers) =>
    ours({}, (end) => {
      if (end === 2) return rigs.config(2);
      const list = Array.from({ length: peers }, (_, i) => ({
        name: `p${i}`,
        endpoint: address(1, i),
        allowed_ips: [address(2, i)],
      }));
      return { ...rigs.config(1), peers: list };
    });
  const text = prose(1 << 20);
  const load = (peers, flows) => {
    const packets = Array.from({ length: PACKETS }, (_, i) =>
      sized(1400, (length) => text.subarray(i % 9973, (i % 9973) + length), {
        to: address(2, i % peers),
        sport: 20_000 + Math.floor((i % flows) / peers),
      }),
    );
    return async ({ a }, { gateways }) => {
      await a.call('flood', packets, 1 + rigs.SECONDS, false);
      await sleep(1000);
      const before = await gateways[1].status();
      await sleep(1000 * rigs.SECONDS - 500);
      const after = await gateways[1].status();
      return (
        (8 * (after.rx.inner_bytes - before.rx.inner_bytes)) /
        (Date.parse(after.now) - Date.parse(before.now)) /
        1000
      );
    };
  };
  return withRig(async (rig) => {
    await rig.a.sh(`ip route add 10.1.0.0/16 via ${FAR.outer}`);
    await rig.b.sh('ip route add local 10.1.0.0/16 dev lo; ip route add blackhole 10.2.0.0/16');
    const figures = await inTurn(ROUNDS, {
      one: through(rig, tunnel(1), load(1, 1)),
      many: through(rig, tunnel(1000), load(1000, PACKETS)),
    });
    printTable(
      'A flood of 1,400-byte UDP text: Mbit/s',
      ['case', 'median (range)', '× one'],
      [
        ['one peer, one flow', spread(figures.one), ''],
        ['1,000 peers, 100,000 flows', spread(figures.many), times(figures.many, figures.one)],
      ],
    );
  });
}

export function memory() {
  const MINUTES = 10;
  return withRig(async (rig) => {
    const { gateways } = await ours()(rig);
    const text = prose(1400);
    const flood = Array.from({ length: 50_000 }, (_, i) =>
      sized(64 + ((i * 7) % 1400), (length) => text.subarray(0, length), { sport: i + 1024 }),
    );
    await rig.a.call('flood', flood, 60 * MINUTES, true);
    const rows = [];
    for (let minute = 1; minute <= MINUTES; minute++) {
      await sleep(60_000);
      rows.push([
        minute,
        ...(await Promise.all(
          gateways.map(async (gateway) => ((await gateway.residentBytes()) / 1e6).toFixed(1)),
        )),
      ]);
    }
    printTable('Resident memory under a flood: MB', ['minute', 'sender', 'receiver'], rows);
  });
}

/** A 10 Mbit/s link with a 40 ms round trip, which loses packets at random in both directions. */
export async function loss() {
  const carriers = {
    'IPComp deflate': {},
    'IPComp lzs': { send: 'lzs' },
    'IPComp deflate, history full': { history: 'full' },
    'PPP Deflate': { carrier: 'ppp', ppp: { compression: 'deflate' } },
    'PPP Stac LZS': { carrier: 'ppp', ppp: { compression: 'lzs' } },
  };
  const lab = new Lab();
  try {
    const net = await rigs.equip(await sites(lab), 0.1);
    for (const host of [net.a, net.b])
      await host.sh('tc qdisc add dev eth0 root tbf rate 10mbit burst 8k latency 500ms');
    let nextPort = 5300;
    const measure = (peer, rate) => async () => {
      await net.router.call('impair', { delay: 20 });
      const { ga, gb } = await startGateways(net, { peer });
      for (const gateway of peer.ppp ? [ga, gb] : []) await gateway.process.says('the PPP link is up');
      await net.router.call('impair', { delay: 20, loss: rate });
      // A server of its own, since a lost FIN can leave the last one waiting.
      const port = nextPort++;
      await net.b
        .spawn('iperf3', ['--server', '--one-off', '--forceflush', '--port', port])
        .says('Server listening');
      const mbits = await goodput('text', '--time', 5, '--port', port)(net, { to: FAR.inner });
      await Promise.all([ga.process.stop(), gb.process.stop(), net.router.call('take', 'wire')]);
      return mbits;
    };
    const rates = [0, 0.001, 0.01, 0.05];
    const rows = [];
    for (const [name, peer] of Object.entries(carriers)) {
      const figures = await inTurn(
        ROUNDS,
        Object.fromEntries(rates.map((rate) => [rate, measure(peer, rate)])),
      );
      rows.push([name, ...rates.map((rate) => spread(figures[rate], 1))]);
    }
    printTable(
      'Goodput under loss, text: Mbit/s',
      ['carrier', ...rates.map((rate) => `${100 * rate}% loss`)],
      rows,
    );
  } finally {
    await lab.close();
  }
}
