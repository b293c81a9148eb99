/** Brings the device's addresses, the routes and the rules from what the host holds to what a plan says. */
import { type Steps, flatMapEach, forEach } from '../slices.js';
import { formatPrefix } from '../wire/address.js';
import { addressRequest } from './kernel/links.js';
import { withSocket } from './kernel/netlink.js';
import { MAIN_TABLE, type Route, formatRoute, routeRequest } from './kernel/routes.js';
import { formatRule, ruleRequest } from './kernel/rules.js';
import type { HostPlan } from './plan/plan.js';
import type { Survey } from './survey.js';

export type Holdings = Pick<HostPlan, 'addresses' | 'routes' | 'rules'>;

export interface Change {
  readonly verb: 'add' | 'remove' | 'set';
  readonly noun: 'address' | 'route' | 'rule' | 'device';
  readonly what: string;
  readonly request: Buffer;
  /** It is a route by an uplink, which may have gone since the survey. The next survey then plans without it. */
  readonly isByUplink?: boolean;
}

/** The kernel's answers when a thing is already as we want it. */
const ALREADY = {
  add: ['EEXIST'],
  remove: ['ENOENT', 'ESRCH', 'EADDRNOTAVAIL', 'ENODEV'],
  set: [] as string[],
};

const DEVICE_GONE = ['ENODEV', 'ENETDOWN'];

export function lacking<Item>(
  items: readonly Item[],
  others: readonly Item[],
  keyOf: (item: Item) => string,
): Item[] {
  if (items.length === 0) return [];
  const keys = new Set(others.map(keyOf));
  return items.filter((item) => !keys.has(keyOf(item)));
}

function* byName(routes: readonly Route[]): Steps<Map<string, Route>> {
  const named = new Map<string, Route>();
  yield* forEach(routes, (route) => named.set(formatRoute(route), route));
  return named;
}

/** The changes in order: the new comes before the old goes, so that no packet meets a gap. */
export function* changesBetween(
  held: Holdings,
  wanted: Holdings,
  device: string,
  { devices }: Survey,
): Steps<Change[]> {
  const indexes = new Map(devices.map(({ name, index }) => [name, index]));
  const [heldRoutes, wantedRoutes] = [yield* byName(held.routes), yield* byName(wanted.routes)];
  const newRoutes = yield* flatMapEach(wantedRoutes, ([what, route]) => {
    const old = heldRoutes.get(what);
    return old && old.source?.join() === route.source?.join() ? [] : [route];
  });
  const oldRoutes = yield* flatMapEach(heldRoutes, ([what, route]) =>
    wantedRoutes.has(what) ? [] : [route],
  );
  const addresses = (verb: 'add' | 'remove', from: Holdings, to: Holdings): Change[] =>
    lacking(from.addresses, to.addresses, formatPrefix).map((address) => ({
      verb,
      noun: 'address',
      what: formatPrefix(address),
      request: addressRequest(verb, indexes.get(device) ?? 0, address),
    }));
  const routes = (verb: 'add' | 'remove', which: readonly Route[]): Change[] =>
    which.map((route) => {
      const what = formatRoute(route);
      const how = verb === 'add' && heldRoutes.has(what) && route.table !== MAIN_TABLE ? 'replace' : verb;
      return {
        verb,
        noun: 'route',
        what,
        request: routeRequest(how, route, indexes.get(route.device ?? '')),
        isByUplink: route.device !== undefined && route.device !== device,
      };
    });
  const rules = (verb: 'add' | 'remove', from: Holdings, to: Holdings): Change[] =>
    lacking(from.rules, to.rules, formatRule).map((rule) => ({
      verb,
      noun: 'rule',
      what: formatRule(rule),
      request: ruleRequest(verb, rule),
    }));

  const oldAddresses = addresses('remove', held, wanted);
  // Routes can go with an address, so they follow it in the same write. IPv6 keeps one length for an address.
  const again = oldAddresses.length > 0 ? wanted.routes.filter((route) => route.device === device) : [];
  return [
    ...addresses('add', wanted, held),
    ...routes('add', newRoutes),
    ...rules('add', wanted, held),
    ...oldAddresses,
    ...(oldAddresses.length > 0 ? addresses('add', wanted, { ...held, addresses: [] }) : []),
    ...routes('add', again),
    // The kernel removes the first rule that has all that a request names, so the fullest go first.
    ...rules('remove', held, wanted).sort((a, b) => b.what.length - a.what.length),
    ...routes('remove', oldRoutes),
  ];
}

/** Makes all the changes that the kernel takes. Returns why it refused the first that it did not. */
export function makeChanges(changes: readonly Change[]): string | undefined {
  if (changes.length === 0) return undefined;
  const refusal = withSocket((socket) => socket.sendAll(changes.map(({ request }) => request))).find(
    ({ index, code }) =>
      !ALREADY[changes[index].verb].includes(code) &&
      !(changes[index].isByUplink && DEVICE_GONE.includes(code)),
  );
  if (refusal === undefined) return undefined;
  const { verb, noun, what } = changes[refusal.index];
  const why = refusal.code === 'EPERM' ? 'that needs root, or the NET_ADMIN capability' : refusal.reason;
  return `the kernel refuses to ${verb} the ${noun} ${what}: ${why}`;
}
