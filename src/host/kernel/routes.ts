/**
 * Routes, in rtnetlink's messages. The numbers are those of <linux/rtnetlink.h>.
 *
 *     route       family (1) | prefix length (1) | - (2) | table (1) | protocol (1) | scope (1) | type (1) | flags (4) | attributes
 *     next hop    length (2) | flags (1) | weight (1) | index (4) | attributes
 */
import { forEach, inSlices } from '../../slices.js';
import { type Prefix, formatAddress, formatPrefix, versionOf } from '../../wire/address.js';
import {
  CREATE,
  FAMILIES,
  type Netlink,
  REPLACE,
  attribute,
  native32,
  numberOf,
  parseAttributes,
  readNative16,
  readNative32,
  request,
  withSocket,
} from './netlink.js';

export const [NEW_ROUTE, DELETE_ROUTE] = [24, 25];
const GET_ROUTE = 26;
const [HEADER_BYTES, HOP_HEADER_BYTES] = [12, 8];
const FIELDS = {
  prefix: 1,
  from: 2,
  device: 4,
  router: 5,
  metric: 6,
  source: 7,
  hops: 9,
  table: 15,
  mark: 16,
  via: 18,
};
const SCOPES = { global: 0, link: 253, host: 254, any: 255 };
const [CLONED, FIB_MATCH] = [0x200, 0x2000];

const TYPES = { unicast: 1, local: 2, blackhole: 6, unreachable: 7, prohibit: 8, throw: 9 };
const TYPE_NAMES = new Map(Object.entries(TYPES).map(([name, code]) => [code, name as keyof typeof TYPES]));

export const MAIN_TABLE = 254;
/** Who made a route or a rule. The number `ipcomp` is our own choice. */
export const PROTOCOLS = { kernel: 2, ra: 9, dhcp: 16, ipcomp: 108 };

export interface Route {
  readonly table: number;
  readonly prefix: Prefix;
  readonly type: keyof typeof TYPES;
  readonly metric: number;
  readonly protocol: number;
  readonly device?: string;
  readonly router?: Uint8Array;
  /** For sockets that do not choose their own. */
  readonly source?: Uint8Array;
}

/** As `ip route` would show it. Two routes that differ only in their source are the same route to the kernel. */
export function formatRoute({ type, prefix, router, device, table, metric }: Route): string {
  const how = `${router ? ` via ${formatAddress(router)}` : ''}${device ? ` dev ${device}` : ''}`;
  const where = `${table === MAIN_TABLE ? '' : ` table ${table}`}${metric > 0 ? ` metric ${metric}` : ''}`;
  return `${type === 'unicast' ? '' : `${type} `}${formatPrefix(prefix)}${how}${where}`;
}

const copy = (bytes: Buffer | undefined): Uint8Array | undefined => bytes && Uint8Array.from(bytes);

/** Returns a route for each next hop, and none for a kind that is of no concern, such as multicast routing's. */
export function parseRoute(body: Buffer, nameOf: (index: number) => string | undefined): Route[] {
  const [family, length, , , table, protocol, , code] = body;
  const type = TYPE_NAMES.get(code);
  const size = family === FAMILIES[4] ? 4 : family === FAMILIES[6] ? 16 : 0;
  if (type === undefined || size === 0 || readNative32(body, 8) & CLONED) return [];
  const fields = parseAttributes(body.subarray(HEADER_BYTES));
  const routeBy = (index: number | undefined, hop: Map<number, Buffer>): Route => ({
    table: numberOf(fields.get(FIELDS.table)) ?? table,
    prefix: { address: copy(fields.get(FIELDS.prefix)) ?? new Uint8Array(size), length },
    type,
    metric: numberOf(fields.get(FIELDS.metric)) ?? 0,
    protocol,
    device: index && (type === 'unicast' || type === 'local') ? nameOf(index) : undefined,
    router: copy(hop.get(FIELDS.router) ?? hop.get(FIELDS.via)?.subarray(2)),
    source: copy(fields.get(FIELDS.source)),
  });

  const hops = fields.get(FIELDS.hops);
  if (hops === undefined) return [routeBy(numberOf(fields.get(FIELDS.device)), fields)];
  const routes: Route[] = [];
  for (let at = 0; at + HOP_HEADER_BYTES <= hops.length;) {
    const end = at + Math.max(readNative16(hops, at), HOP_HEADER_BYTES);
    routes.push(
      routeBy(readNative32(hops, at + 4), parseAttributes(hops.subarray(at + HOP_HEADER_BYTES, end))),
    );
    at = end;
  }
  return routes;
}

/** Shows each route of each table to `visit`, in slices, since a host that runs BGP has a million. */
export function readRoutes(
  socket: Netlink,
  nameOf: (index: number) => string | undefined,
  visit: (route: Route) => void,
): Promise<void> {
  const bodies = socket.dump(GET_ROUTE, Buffer.alloc(HEADER_BYTES));
  return inSlices(forEach(bodies, (body) => parseRoute(body, nameOf).forEach(visit)));
}

/** Whether a table has a route for such a packet by the device with this index. */
export function hasRouteBy(index: number, from: Uint8Array, to: Uint8Array, mark: number): boolean {
  const fields = [
    Buffer.of(FAMILIES[versionOf(to)], 8 * to.length, 8 * from.length, 0, 0, 0, 0, 0),
    native32(FIB_MATCH),
    attribute(FIELDS.prefix, to),
    attribute(FIELDS.from, from),
    attribute(FIELDS.device, native32(index)),
    attribute(FIELDS.mark, native32(mark)),
  ];
  return withSocket((socket) => socket.send([request(GET_ROUTE, 0, fields)])).length === 0;
}

/** A route that is added goes before others of its metric, so that they are back in force once it is gone. */
export function routeRequest(
  verb: 'add' | 'replace' | 'remove',
  route: Route,
  index: number | undefined,
): Buffer {
  const { prefix, type, source } = route;
  // The kernel finds a new route's router among the routes of link scope, and one of our own tables' must not be it.
  const isOnLink = type === 'unicast' && route.table === MAIN_TABLE;
  const scope = verb === 'remove' ? 'any' : isOnLink ? 'link' : type === 'local' ? 'host' : 'global';
  const family = FAMILIES[versionOf(prefix.address)];
  const fields = [
    Buffer.of(family, prefix.length, 0, 0, 0, route.protocol, SCOPES[scope], TYPES[type]),
    native32(0),
    attribute(FIELDS.table, native32(route.table)),
    attribute(FIELDS.prefix, prefix.address),
    attribute(FIELDS.metric, native32(route.metric)),
    ...(index === undefined ? [] : [attribute(FIELDS.device, native32(index))]),
    ...(source ? [attribute(FIELDS.source, source)] : []),
  ];
  if (verb === 'remove') return request(DELETE_ROUTE, 0, fields);
  return request(NEW_ROUTE, verb === 'add' ? CREATE : CREATE | REPLACE, fields);
}
