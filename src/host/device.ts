/** The settings of the gateway's own device. */
import { MINIMUM_MTU } from '../wire/ipv6.js';
import {
  type Link,
  addressRequest,
  makeNoLinkLocal,
  promoteSecondaries,
  readLinks,
  setAlias,
  setMtu,
  setUp,
} from './kernel/links.js';
import { withSocket } from './kernel/netlink.js';
import { type Change, makeChanges } from './routing.js';

/**
 * The aliases of a gateway's device. `ipcomp down` stops a gateway by changing it, which takes the same right as
 * lifting the kill switch does, and works from one container to another.
 */
export const ALIASES = { running: 'ipcomp-gateway', stop: 'ipcomp-gateway: down' };

export function findDevice(name: string): Link | undefined {
  return withSocket(readLinks).find((device) => device.name === name);
}

/** Returns what the kernel refused, if anything. */
export function setUpDevice(name: string, mtu: number, up: boolean): string | undefined {
  const device = findDevice(name);
  if (device === undefined) return `${name} is gone`;
  const { index } = device;
  const set = (what: string, request: Buffer): Change => ({
    verb: 'set',
    noun: 'device',
    what: `${name} ${what}`,
    request,
  });
  const refusal = makeChanges([
    set(`to an MTU of ${mtu}`, setMtu(index, mtu)),
    set('to keep its secondary addresses', promoteSecondaries(index)),
    ...(device.alias ? [] : [set('to its alias', setAlias(index, ALIASES.running))]),
  ]);
  // The device has IPv6 only from an MTU of 1,280, and rising to that gives it a link-local address.
  const gained =
    findDevice(name)?.linkLocal.filter(({ address }) => address.length === 16 && device.mtu < MINIMUM_MTU) ??
    [];
  withSocket((socket) =>
    socket.send([makeNoLinkLocal(index), ...gained.map((each) => addressRequest('remove', index, each))]),
  );
  return refusal ?? (up ? makeChanges([set('up', setUp(index))]) : undefined);
}
