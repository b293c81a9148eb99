/**
 * The addresses, routes and rules that bring packets to the TUN device.
 *
 * Most prefixes are ordinary routes. One that covers a peer's endpoint, such as a default route or that of
 * transport mode, would catch our own outer packets. It goes in a table of its own, which rules hide from
 * our sockets by their mark. For each prefix length there, a rule first lets longer routes of the main
 * table win, so the outcome is still the longest match.
 */
import {
  type IpVersion,
  type Prefix,
  covers,
  formatAddress,
  formatPrefix,
  hostPrefix,
  isHost,
  versionOf,
} from '../wire/address.js';
import { ip, ipBatch, ipBestEffort } from './iproute.js';

const VERSIONS = [4, 6] as const;
const FIRST_RULE_PRIORITY = 10108;

export interface Wanted {
  readonly mtu: number;
  readonly addresses: readonly Prefix[];
  /** `source` is for sockets that do not choose their own. */
  readonly routes: readonly { readonly prefix: Prefix; readonly source?: Uint8Array }[];
  readonly endpoints: readonly Uint8Array[];
  /** The name servers that endpoints depend on. They stay reachable while a default route's tunnel is down. */
  readonly resolvers: readonly Uint8Array[];
}

/** The mark and table of an interface. It follows from the name, so a new start finds what a crash left. */
export function markOf(name: string): number {
  return 0x2000 + [...name].reduce((hash, letter) => (hash * 31 + letter.charCodeAt(0)) % 0x2000, 0);
}

/** The commands that add each thing, with those that remove it. */
function plan(name: string, wanted: Wanted, version: IpVersion): Map<string, string> {
  const steps = new Map<string, string>();
  const step = (object: string, verb: string, what: string, details = ''): void => {
    steps.set(`${object} ${verb} ${what}${details}`, `${object} del ${what}`);
  };
  const mark = markOf(name);
  const endpoints = wanted.endpoints.filter((address) => versionOf(address) === version);
  const routes = wanted.routes.filter(({ prefix }) => versionOf(prefix.address) === version);

  for (const address of wanted.addresses.filter(({ address }) => versionOf(address) === version)) {
    step('address', 'replace', `${formatPrefix(address)} dev ${name}${version === 6 ? ' nodad' : ''}`);
  }
  const hidden = routes.filter(
    ({ prefix }) => prefix.length === 0 || endpoints.some((each) => covers(prefix, each)),
  );
  for (const endpoint of [...endpoints, ...wanted.resolvers]) {
    // Unless it is asked for by name, the endpoint itself stays outside the tunnel, for ARP and rp_filter.
    const covering = hidden.filter(({ prefix }) => covers(prefix, endpoint));
    if (covering.length > 0 && !covering.some(({ prefix }) => isHost(prefix))) {
      step('route', 'replace', `throw ${formatPrefix(hostPrefix(endpoint))} table ${mark}`);
    }
  }
  for (const route of routes) {
    const what = `${formatPrefix(route.prefix)} dev ${name}`;
    // Prepended, so that a route which was there before is back in force once ours is gone.
    if (!hidden.includes(route)) step('route', 'prepend', version === 6 ? `${what} metric 255` : what);
    else
      step(
        'route',
        'replace',
        `${what} table ${mark}`,
        route.source && ` src ${formatAddress(route.source)}`,
      );
  }
  for (const { length } of hidden.map(({ prefix }) => prefix)) {
    const priority = FIRST_RULE_PRIORITY + 2 * (128 - length);
    const shorter = length > 0 ? ` suppress_prefixlength ${length - 1}` : '';
    step('rule', 'add', `priority ${priority} not fwmark ${mark} table main suppress_prefixlength ${length}`);
    step('rule', 'add', `priority ${priority + 1} not fwmark ${mark} table ${mark}${shorter}`);
  }
  return steps;
}

export class Routing {
  mtu = 0;
  private readonly applied = { 4: new Map<string, string>(), 6: new Map<string, string>() };

  constructor(private readonly name: string) {}

  /** Adds the new before it removes the old, so that no packet meets a gap. `mend` restores what others removed. */
  async apply(wanted: Wanted, mend = false): Promise<void> {
    const { name } = this;
    if (mend || wanted.mtu !== this.mtu) {
      await ipBatch(4, [`link set dev ${name} mtu ${wanted.mtu}`]);
      // With no link-local address, the kernel sends no router solicitations down a metered link.
      await ipBestEffort(6, [`link set dev ${name} addrgenmode none`]);
      await ipBatch(4, [`link set dev ${name} up`]);
      this.mtu = wanted.mtu;
    }
    for (const version of VERSIONS) {
      const [before, after] = [this.applied[version], plan(name, wanted, version)];
      const added = [...after].filter(([add]) => !before.has(add));
      const staying = new Set(after.values()); // by its removal, since a route may be replaced in place
      const removals = [...before.values()].filter((remove) => !staying.has(remove));
      try {
        await ipBatch(
          version,
          added.map(([add]) => add),
        );
      } catch (error) {
        await ipBestEffort(
          version,
          added.map(([, remove]) => remove),
        );
        throw error;
      }
      await ipBestEffort(version, removals);
      this.applied[version] = after;
      // The kernel takes other addresses of the subnet, and at times routes, along with an address.
      if ((mend && before.size > 0) || removals.some((command) => command.startsWith('address'))) {
        await ipBestEffort(
          version,
          [...after.keys()].filter((command) => !command.startsWith('rule')),
        );
      }
    }
  }

  /** Removes what would outlast the device: the rules, and the table. */
  async clear(): Promise<void> {
    const mark = markOf(this.name);
    for (const version of VERSIONS) {
      const rules = await ip([`-${version}`, 'rule', 'show']).catch(() => '');
      const ours = rules
        .split('\n')
        .filter((rule) => rule.includes(`not from all fwmark 0x${mark.toString(16)} `));
      const removals = ours.map((rule) => `rule del priority ${parseInt(rule)} not fwmark ${mark}`);
      if (ours.length > 0) await ipBestEffort(version, [...removals, `route flush table ${mark}`]);
    }
  }
}
