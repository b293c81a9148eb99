// A hub of keyed sites behind one NAT: how soon it learns them, and what a stranger's flood does to it.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Credentials } from '#gateway/session/encrypted/messages.js';
import { newEphemeral, writeInitiation } from '#gateway/session/encrypted/noise.js';
import { Lab, until } from '../test/support/lab.js';
import { HUB, behindNat, crowdKey, crowdPeers, startCrowd, strangePackets } from '../test/support/nat.js';
import { ROUNDS, printTable, spread } from './figures.js';

const FLOOD_SECONDS = 4 * ROUNDS;

async function inLab(measure) {
  const lab = new Lab();
  try {
    return await measure(await behindNat(lab, 1, { wire: false }));
  } finally {
    await lab.close();
  }
}

/** From the start of the hub's process, to its being up, and to the last site's proof. The sites are already calling. */
async function learn(net, count, encrypt) {
  const isIn = encrypt ? 'session is up' : 'has proved';
  await startCrowd(net.sites[0], count, encrypt);
  const hub = await net.hub.gateway({ peers: crowdPeers(count, encrypt) });
  const lines = (text) =>
    hub.process.stderr
      .split('\n')
      .slice(0, -1)
      .filter((line) => line.includes(text));
  const learned = () => until(() => lines(isIn).length >= count);
  const [up, all] = [[], []];
  await learned();
  for (let round = 0; round < ROUNDS; round++) {
    await hub.process.stop('SIGKILL');
    const began = Date.now();
    await hub.start();
    await learned();
    const secondsTo = (text) => (Date.parse(JSON.parse(lines(text).at(-1)).time) - began) / 1000;
    up.push(secondsTo('the gateway is up'));
    all.push(secondsTo(isIn));
  }
  return [`${count}${encrypt ? ', encrypted' : ''}`, spread(up, 2), spread(all, 2)];
}

/** Initiations with a valid MAC, as if they had been recorded, and the same with a damaged one. */
function initiations() {
  const credentials = new Credentials(crowdKey(0));
  return Array.from({ length: 200 }, (_, i) => {
    const message = credentials.initiation(
      writeInitiation(credentials.noise, newEphemeral(), Buffer.of(1)).message,
    );
    return i & 1 ? message : message.fill(0, 60);
  });
}

async function flood(net, encrypt) {
  const [{ key }] = crowdPeers(1);
  const config = (own, other, more) => ({
    interface: { addresses: [`10.108.0.${own}/24`] },
    peers: [{ name: 'peer', carrier: 'udp', key, encrypt, allowed_ips: [`10.108.0.${other}`], ...more }],
  });
  const hub = await net.hub.gateway(config(1, 2));
  await net.sites[0].gateway(config(2, 1, { endpoint: HUB }));
  await hub.process.says(encrypt ? 'session is up' : 'has proved');
  const sent = () =>
    Number(/^Udp: \d+ \d+ \d+ (\d+)/m.exec(readFileSync(`/proc/${net.hub.pid}/net/snmp`, 'utf8'))[1]);
  const counts = async () => {
    const { unattributed_drops: drops, peers } = await hub.status();
    const toSite = Object.values(peers[0].tx.packets).reduce((a, b) => a + b);
    return [[drops.rx, peers[0].rx.drops].flatMap(Object.values).reduce((a, b) => a + b, 0), sent() - toSite];
  };

  const rows = [];
  for (const stretch of ['no flood', 'first stretch', 'second', 'third']) {
    const before = await counts();
    if (stretch !== 'no flood')
      await net.router.call('flood', strangePackets(encrypt ? initiations() : []), FLOOD_SECONDS, false);
    const over = sleep(1000 * FLOOD_SECONDS + 100);
    const { stdout } = await net.sites[0].run('ping', ['-qi0.02', `-c${45 * FLOOD_SECONDS}`, '10.108.0.1']);
    await over;
    const perSecond = (await counts()).map((count, i) => Math.round((count - before[i]) / FLOOD_SECONDS));
    const [, loss, ms] = /([\d.]+)% packet loss[^]* = [\d.]+\/([\d.]+)/.exec(stdout);
    rows.push([
      stretch,
      ...perSecond,
      ((await hub.residentBytes()) / 2 ** 20).toFixed(1),
      ms,
      `${Number(loss).toFixed(1)}%`,
    ]);
  }
  return rows;
}

export async function roaming() {
  const rows = [];
  for (const [count, encrypt] of [[10], [1000], [1000, true]])
    rows.push(await inLab((net) => learn(net, count, encrypt)));
  printTable(
    'Seconds from the start of a hub, whose sites send a keepalive every second',
    ['sites', 'it is up', 'all are learned'],
    rows,
  );
  for (const encrypt of [false, true])
    printTable(
      `A flood of ${encrypt ? 'replayed and damaged handshakes' : "a stranger's packets"} from 1,000 ports, in stretches of ${FLOOD_SECONDS} s`,
      ['', 'turned away a second', 'answers a second', 'resident MiB', "a site's ping, ms", 'lost'],
      await inLab((net) => flood(net, encrypt)),
    );
}
