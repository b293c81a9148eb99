/** The host while no gateway runs: putting the kill switch in place, finding what a gateway left, and lifting it. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Config } from '../config/config.js';
import { atOnce } from '../slices.js';
import type { Prefix } from '../wire/address.js';
import { ALIASES, findDevice } from './device.js';
import { type Link, readLinks, setAlias } from './kernel/links.js';
import { withSocket } from './kernel/netlink.js';
import { readRules } from './kernel/rules.js';
import { readNameServers, setNameServers } from './name-servers.js';
import { Netfilter, devicesWithTables } from './netfilter.js';
import { type HostPlan, NOTHING, planHost } from './plan/plan.js';
import { ownerOf } from './plan/rules.js';
import { situationAtRest } from './plan/situation.js';
import { readClientPorts } from './ports.js';
import { changesBetween, makeChanges } from './routing.js';
import { type Survey, surveyHost } from './survey.js';

const STOP_WAIT_MS = 10_000;
const POLL_MS = 50;

const isGateways = ({ alias = '' }: Link): boolean => Object.values(ALIASES).includes(alias);

/** The devices of the gateways that run on this host, and of those that have stopped and left something. */
export function findGateways(): { name: string; running: boolean }[] {
  const running = withSocket(readLinks).flatMap((device) => (isGateways(device) ? [device.name] : []));
  const others = [
    ...withSocket(readRules).map(ownerOf),
    ...devicesWithTables(),
    readNameServers().changedBy,
  ].flatMap((name) => name ?? []);
  return [...new Set([...running, ...others])].map((name) => ({ name, running: running.includes(name) }));
}

/** What the kill switch of this device refuses while its gateway does not run. */
export async function blockedPrefixes(name: string): Promise<Prefix[]> {
  const { own } = await surveyHost(name);
  return own.routes.flatMap(({ type, prefix }) => (type === 'unreachable' ? [prefix] : []));
}

/** Gives the host what the plan says, and leaves it there. */
function leave(name: string, plan: HostPlan, held: Survey['own'], host: Survey): void {
  const netfilter = new Netfilter(name);
  netfilter.apply(plan.firewall);
  netfilter.close();
  const failure = makeChanges(atOnce(changesBetween({ ...held, addresses: [] }, plan, name, host)));
  if (failure) throw new Error(failure);
}

/** Puts the kill switch in place, unless a gateway that keeps it runs. */
export async function block(config: Config): Promise<void> {
  const { name } = config.interface;
  const host = await surveyHost(name, config);
  const device = host.devices.find((each) => each.name === name);
  if (device && isGateways(device)) return;
  const plan = atOnce(planHost({ ...situationAtRest(config, host), clientPorts: readClientPorts() }));
  // A gateway of version 0.2 keeps none, and its own routes must stay until it is stopped.
  if (device === undefined) leave(name, plan, host.own, host);
  else if (plan.rules.length > 0) leave(name, plan, NOTHING, host);
}

/** Stops the gateway of this device, if it runs, and removes all that it added to the host. */
export async function takeDown(name: string): Promise<void> {
  const device = findDevice(name);
  if (device) {
    if (!isGateways(device))
      throw new Error(`${name} is not the device of a gateway that "down" can stop; stop what owns it first`);
    const failure = makeChanges([
      { verb: 'set', noun: 'device', what: name, request: setAlias(device.index, ALIASES.stop) },
    ]);
    if (failure) throw new Error(failure);
    for (let waited = 0; findDevice(name)?.index === device.index; waited += POLL_MS) {
      if (waited >= STOP_WAIT_MS)
        throw new Error(`the gateway of ${name} does not stop; end its process, and try again`);
      await sleep(POLL_MS);
    }
  }
  const host = await surveyHost(name);
  leave(name, NOTHING, host.own, host);
  await setNameServers(name, [], false);
}
