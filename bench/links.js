// A site with LTE and a satellite link, in the cases that take too long for a test. Each has a lab, and all run at once.
import { setTimeout as sleep } from 'node:timers/promises';
import { Lab } from '../test/support/lab.js';
import { INNER } from '../test/support/sites.js';
import { Pinger, allUp, isByLte, isBySatellite, startVessel, uses, vessel } from '../test/support/vessel.js';
import { median, printTable } from './figures.js';

const HISTORY = { peer: { history: 'full' } };
const AUTO = { ...HISTORY, lte: { rate: 'auto' }, satellite: { rate: 'auto' } };
const seconds = (ms) => `${(ms / 1000).toFixed(1)} s`;

/** Starts an endless download of random bytes. Returns what stops it. */
async function download({ site, hub }) {
  await hub.spawn('socat', ['-d', '-d', '-u', '/dev/urandom', 'TCP-LISTEN:80,reuseaddr']).says('listening');
  const client = site.spawn('socat', ['-u', `TCP:${INNER[4].to}:80`, '/dev/null']);
  return () => client.stop();
}

/** Says how often the site changed links in that time, and how long it was on LTE. */
async function watch({ atSite }, ms) {
  let [switches, onLteMs, former] = [0, 0, (await atSite.peer()).link];
  for (let last = Date.now(), end = last + ms; last < end; last = Date.now()) {
    await sleep(250);
    const { link } = await atSite.peer();
    if (link !== former) switches++;
    if (link === 'lte') onLteMs += Date.now() - last;
    former = link;
  }
  return `${switches} switches, and ${seconds(onLteMs)} of ${seconds(ms)} on LTE`;
}

async function pinging(net) {
  const pinger = new Pinger(net.site);
  await pinger.answer(Date.now() + 2000, isByLte);
  return pinger;
}

async function silence(net) {
  const pinger = await pinging(net);
  const rows = [];
  const timeOf = async (action, isWanted) => {
    await action();
    const began = Date.now();
    return [(await pinger.answer(began, isWanted)).at - began, began];
  };
  for (const [name, fault, repair] of [
    ['LTE dies towards the hub', () => net.lte.cut('up'), () => net.lte.mend()],
    ['LTE dies towards the site', () => net.lte.cut('down'), () => net.lte.mend()],
    ['LTE dies both ways', () => net.lte.cut('up', 'down'), () => net.lte.mend()],
    ['its device goes down', () => net.lte.setDown(), () => net.lte.setUp()],
  ]) {
    const [awayMs] = await timeOf(fault, isBySatellite);
    await sleep(2000);
    const [backMs, began] = await timeOf(repair, isByLte);
    const lost = await pinger.lostSince(began);
    rows.push([
      name,
      `answered after ${seconds(awayMs)}; back ${seconds(backMs)} after its return, with ${lost} lost`,
    ]);
  }
  return rows;
}

async function idle(net) {
  await sleep(5000);
  await net.lte.cut('up', 'down');
  const began = Date.now();
  await uses(net.atHub, 'satellite', 120_000);
  const { at } = await new Pinger(net.hub, INNER[4].from).answer();
  return [['LTE dies at an idle site', `the hub reaches it after ${seconds(at - began)}`]];
}

async function flapping(net) {
  const pinger = await pinging(net);
  const began = Date.now();
  const flap = async () => {
    for (let i = 0; i < 10; i++) {
      await net.lte.cut('up', 'down');
      await sleep(3000);
      await net.lte.mend();
      await sleep(3000);
    }
  };
  const [seen] = await Promise.all([watch(net, 60_000), flap()]);
  return [['LTE is dead for 3 s in every 6', `${seen}; ${await pinger.lostSince(began - 500)} pings lost`]];
}

async function lossy(net) {
  await pinging(net);
  const rows = [];
  for (const loss of [0.05, 0.5]) {
    await net.lte.lose(loss);
    rows.push([`LTE loses ${100 * loss}% each way`, await watch(net, 60_000)]);
  }
  return rows;
}

async function full(net) {
  const pinger = await pinging(net);
  const began = Date.now();
  await download(net);
  const seen = await watch(net, 60_000);
  const pingMs = median(pinger.since(began).map(({ ms }) => ms));
  return [['a download fills LTE, with no `rate`', `${seen}; ping ${pingMs.toFixed(0)} ms`]];
}

async function switchUnderLoad(net) {
  const pinger = await pinging(net);
  await download(net);
  await sleep(10_000);
  await net.lte.cut('up', 'down');
  await uses(net.atSite, 'satellite');
  const began = Date.now();
  const received = async () => (await net.atSite.peer()).links[1].inner_bytes;
  const before = await received();
  await sleep(20_000);
  const kbits = (8 * ((await received()) - before)) / (Date.now() - began);
  await pinger.answer();
  const answers = pinger.since(began + 5000);
  const times = (untilMs) =>
    answers.flatMap(({ at, ms }) => (at - ms < began + untilMs ? [ms - net.satellite.ms] : []));
  const [soon, later] = [times(6000), times(20_000)];
  return [
    [
      'a switch under a download, with `rate: auto`',
      `ping over idle: ${median(soon).toFixed(0)} ms after 5 s; until 20 s, median ${median(later).toFixed(0)} and at most ${Math.max(...later).toFixed(0)}; ${kbits.toFixed(0)} kbit/s carried`,
    ],
  ];
}

/** Counts the IP bytes of the gateways' datagrams at each end's devices. Returns what reads a link's count at one end. */
async function capture({ lab, site, hub, lte, satellite }) {
  const count = (host, name, tests) => {
    const chain = (hook, way) =>
      `chain ${hook} { type filter hook ${hook} priority -500; ${[lte, satellite].map((each) => `meta l4proto udp ${tests(each)[way]} counter name ${each.name};`).join(' ')} }`;
    const rules = `table ip capture {\ncounter lte {}\ncounter satellite {}\n${chain('prerouting', 0)}\n${chain('postrouting', 1)}\n}`;
    return host.sh(`nft -f ${lab.file(name, rules)}`);
  };
  await count(site, 'site.nft', ({ device }) => [`iifname ${device}`, `oifname ${device}`]);
  await count(hub, 'hub.nft', ({ publicAddress }) => [
    `ip saddr ${publicAddress}`,
    `ip daddr ${publicAddress}`,
  ]);
  return async (host, name) =>
    Number(/bytes (\d+)/.exec(await host.sh(`nft list counter ip capture ${name}`))[1]);
}

async function totals(net, captured) {
  const pinger = await pinging(net);
  const stop = await download(net);
  await sleep(5000);
  await net.lte.cut('up', 'down');
  await sleep(20_000);
  await net.lte.mend();
  await uses(net.atSite, 'lte');
  await Promise.all([stop(), pinger.stop()]);
  await sleep(8000);
  const rows = [];
  for (const [end, gateway] of Object.entries({ site: net.atSite, hub: net.atHub }))
    for (const { name, wire_bytes: counted } of (await gateway.peer()).links) {
      const seen = await captured(net[end], name);
      const error = ((100 * (counted - seen)) / seen).toFixed(2);
      rows.push([`the total of ${name} at the ${end}`, `${counted} bytes, and ${seen} captured: ${error}%`]);
    }
  return rows;
}

async function inLab(measure, options, prepare = () => {}) {
  const lab = new Lab();
  try {
    const net = await vessel(lab);
    const prepared = await prepare(net);
    await allUp((await startVessel(net, options)).atSite);
    return await measure(net, prepared);
  } catch (error) {
    process.exitCode = 1;
    return [[measure.name, `failed: ${error.message}`]];
  } finally {
    await lab.close();
  }
}

export async function links() {
  const rows = await Promise.all([
    inLab(silence, HISTORY),
    inLab(idle, HISTORY),
    inLab(flapping, HISTORY),
    inLab(lossy, HISTORY),
    inLab(full, HISTORY),
    inLab(switchUnderLoad, AUTO),
    inLab(totals, AUTO, capture),
  ]);
  printTable('LTE (60 ms, 5 Mbit/s) and satellite (600 ms, 256 kbit/s)', ['case', 'result'], rows.flat());
}
