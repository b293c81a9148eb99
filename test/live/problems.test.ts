// The cases wait on the gateway's own clock, so they run side by side.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { journalName } from '../support/books.js';
import { prose } from '../support/data.js';
import { CLI, ENV, Lab, ROOT, until } from '../support/lab.js';
import { network, test, transfer } from '../support/live.js';
import { udp } from '../support/packets.js';
import { INNER, OUTER, siteConfig, sites, startGateways } from '../support/sites.js';

/** It stalls in the cases that break the tunnel. */
const CHATTER = `const socket = require('net').connect(7001, '${INNER[4].to}').on('error', () => {}).resume();
  setInterval(() => socket.write('reading '.repeat(100)), 200);`;
const STREAM = (to, bytes) => `const socket = require('dgram').createSocket('udp4');
  setInterval(() => socket.send('x'.repeat(${bytes}), 7000, '${to}'), 100);`;

async function network(context) {
  const lab = new Lab();
  context.onTestFinished(() => lab.close());
  return sites(lab, { wire: false });
}

const run = (host, script) => host.spawn(process.execPath, ['-e', script]);
const problems = async (gateway) => (await gateway.status()).problems;
const found = (gateway, kind) =>
  until(
    async () => (await sleep(250), await problems(gateway)).find((each) => each.kind === kind),
    kind,
    40_000,
  );
const mended = (gateway) => until(async () => (await sleep(250), await problems(gateway)).length === 0);

test.concurrent(
  'a CPI mismatch is named at both ends, each in its own terms, until it is mended',
  async (context) => {
    const net = await network(context);
    const ga = await net.a.gateway(siteConfig('a', { peer: { send: { cpi: 401 } } }));
    const env = {
      ...ENV,
      IPCOMP_ENDPOINT: OUTER[4].from,
      IPCOMP_ADDRESSES: `${INNER[4].to}/24`,
      IPCOMP_ALLOWED_IPS: INNER[4].from,
      IPCOMP_RECEIVE_CPI: '400',
    };
    const b = await net.b.spawn(process.execPath, [CLI, 'run'], { env }).says('the gateway is up');
    await net.b.call('serve', 7001, '');
    run(net.a, CHATTER);
    await b.says('problem: peer sends CPI 401');
    expect((await net.b.ipcomp('status')).stdout).toMatch(
      /^problem: .*CPI 401.*\n {2}remedy: set IPCOMP_RECEIVE_CPI=401/,
    );
    expect(await found(ga, 'compressed_unanswered')).toMatchObject({
      peer: 'b',
      remedy: expect.stringMatching(/CPI 401.*send\.cpi/),
    });
    expect((await ga.get('/metrics')).body).toContain(
      'ipcomp_problem{kind="compressed_unanswered",peer="b"} 1',
    );

    await ga.change({ send: { cpi: 400 } });
    await Promise.all([mended(ga), b.says('problem ended')]);
  },
);

test.concurrent(
  'a one-way flow is no problem until its link dies, though the peer only forwards it',
  async (context) => {
    const net = await network(context);
    await startGateways(net, { a: { allowed_ips: ['198.51.100.128/25', '198.51.100.0/30'] } });
    await net.b.sh(
      'ip tuntap add beyond mode tun; ip link set beyond up; ip route add 198.51.100.128/25 dev beyond',
    );
    run(net.a, STREAM('198.51.100.200', 1000));
    await until(async () => (await sleep(250), await net.ga.peer()).last_heard, 'the answer to a check');
    await sleep(1100); // until the gateway has looked at its counters
    expect([net.ga.log, net.gb.log].join()).not.toContain('problem');

    await net.router.sh(`ip route add blackhole ${OUTER[4].to}`);
    expect((await found(net.ga, 'peer_silent')).cause).toMatch(/hear no answer$/);
    await net.router.sh(`ip route del blackhole ${OUTER[4].to}`);
    await mended(net.ga);
  },
);

test.concurrent(
  'a trickle to a gateway that was killed is a problem; its totals outlive a kill and a stop',
  async (context) => {
    const net = await network(context);
    const state = `${net.lab.folder}/state`;
    const peer = { carrier: 'udp' };
    net.ga = await net.a.gateway(siteConfig('a', { peer, workers: 2 }));
    net.gb = await net.b.gateway(siteConfig('b', { peer, state_dir: state }));
    await transfer(net, prose(100_000));
    await until(() => readFileSync(`${state}/${journalName()}`, 'utf8').includes('"a"'), 'the first write');
    await net.gb.process.stop('SIGKILL');
    const stream = run(net.a, STREAM(INNER[4].to, 1));
    expect((await found(net.ga, 'peer_silent')).cause).toContain('ICMP errors');
    await stream.stop();

    await net.gb.start();
    await mended(net.ga);
    const before = await net.gb.peer();
    expect(before.this_month.rx.inner_bytes).toBeGreaterThan(100_000);
    await net.b.call('sink', 7002);
    await net.a.call('inject', [udp(prose(972), { dport: 7002 })], { rounds: 10 });
    await net.b.collect('udp7002', 10);
    await net.gb.process.stop();
    await net.gb.start();
    expect((await net.gb.peer()).this_month.rx.inner_bytes).toBeGreaterThanOrEqual(
      before.this_month.rx.inner_bytes + 10_000,
    );
    expect((await net.b.ipcomp('status')).stdout).toMatch(/today: .*\n {2}this month: 2\d\d kB inner/);
  },
);

test('uptime and the last time heard are right after the clock is set', async (context) => {
  const net = await network(context);
  const file = net.lab.file('a.yaml', JSON.stringify(siteConfig('a')));
  const gateway = net.a.spawn(process.execPath, [
    '--import',
    `${ROOT}/test/support/clock-jump.js`,
    CLI,
    'run',
    '-c',
    file,
  ]);
  await Promise.all([gateway.says('the gateway is up'), net.b.gateway(siteConfig('b'))]);
  await transfer(net, prose(1000));
  gateway.child.kill('SIGUSR2');
  const status = await until(async () => {
    const found = JSON.parse((await net.a.call('get', 'http://127.0.0.1:10108/status')).body);
    return Date.parse(found.now) > Date.now() + 86_400_000 && found;
  });
  for (const time of [status.started_at, status.peers[0].last_heard])
    expect(Date.parse(status.now) - Date.parse(time)).toBeLessThan(60_000);
});
