/**
 * A link's socket is bound to its device, and so needs no route of ours to send by it. Two cases do need one, and for
 * those the device has a table with a default route, which only the gateway's own packets reach:
 *
 * - rp_filter drops an answer unless the route back leaves by the same device; or, if loose, unless there is one.
 * - IPv6 sends nothing without a route, even by a point-to-point device.
 */
import { linkDevicesOf } from '../../config/config.js';
import { type IpVersion, hostPrefix, versionOf } from '../../wire/address.js';
import { UDP } from '../../wire/protocol.js';
import { type Link, STRICT_FILTER } from '../kernel/links.js';
import { MAIN_TABLE, PROTOCOLS, type Route } from '../kernel/routes.js';
import type { Rule, Selector } from '../kernel/rules.js';
import { MARK_MASK, SOCKET_MARK, linkTable, signedMark, tablesOf } from '../marks.js';
import { everything, isDefault } from './prefixes.js';
import { FIRST_PRIORITY } from './rules.js';
import type { Situation } from './situation.js';

export function planLinkRoutes(situation: Situation): { routes: Route[]; rules: Rule[] } {
  const { config, host, running } = situation;
  const [routes, rules]: [Route[], Rule[]] = [[], []];
  const tables = tablesOf(config.interface.name);
  const names = running && config.interface.routes ? linkDevicesOf(config) : [];
  for (const [i, name] of names.entries()) {
    const device = host.devices.find((each) => each.name === name);
    if (!device?.up) continue;
    const table = linkTable(tables, i);
    const has = (version: IpVersion): boolean =>
      device.addresses.some(({ address }) => versionOf(address) === version);
    const leadsOut = (version: IpVersion): boolean =>
      host.routes.some(
        ({ table, prefix, device }) =>
          table === MAIN_TABLE &&
          device === name &&
          isDefault(prefix) &&
          versionOf(prefix.address) === version,
      );
    const add = (version: IpVersion, mark: number, selectors: readonly Selector[]): void => {
      const [prefix, protocol] = [everything(version), PROTOCOLS.kernel];
      routes.push({ table, type: 'unicast', prefix, metric: 1, protocol, device: name });
      const test = { mark: signedMark(tables, mark), mask: MARK_MASK };
      for (const selector of selectors)
        rules.push({
          version,
          priority: FIRST_PRIORITY,
          ...selector,
          ...test,
          action: 'lookup',
          target: table,
        });
    };
    // The filter's look-up has no mark. What we send has one, and takes the host's route with its router.
    if (has(4) && (device.rpFilter === STRICT_FILTER || (device.rpFilter > 0 && !leadsOut(4))))
      add(4, 0, sentBy(device, situation));
    if (has(6) && device.isPointToPoint && !leadsOut(6)) add(6, SOCKET_MARK, [{ oif: name }]);
  }
  return { routes, rules };
}

/** The gateway's IPv4 datagrams that leave by the device: its links', and its look-ups of names. */
function sentBy({ name, addresses }: Link, { peers, lookUpPort }: Situation): Selector[] {
  const senders = [
    ...peers.filter(({ device }) => device === name),
    ...addresses.map(({ address }) => ({ local: address, localPort: lookUpPort })),
  ];
  return senders.flatMap(({ local, localPort }): Selector[] =>
    local?.length === 4 && localPort
      ? [{ from: hostPrefix(local), protocol: UDP, sourcePorts: [localPort, localPort] }]
      : [],
  );
}
