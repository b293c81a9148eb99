/** Netlink's events: a device, an address, a route, a rule, a setting such as rp_filter, or the firewall changed. */
import { type Handle, requireAddon } from '../../native/addon.js';
import { NEW_LINK } from './links.js';
import { type Message, Netlink } from './netlink.js';
import { DELETE_ROUTE, NEW_ROUTE, type Route, parseRoute } from './routes.js';

/** Of rtnetlink's groups: links; and for IPv4 and IPv6, addresses, routes, rules and settings. As a bit mask. */
export const ROUTING_GROUPS = [1, 5, 7, 8, 24, 9, 11, 19, 25].reduce(
  (bits, group) => bits | (1 << (group - 1)),
  0,
);
export const FIREWALL_GROUP = 1 << 6;

/** Wi-Fi drivers report each scan as a change of the link, in a notice far shorter than a real one. */
const WIRELESS_EVENT_BYTES = 256;

/** Past this many messages, surveying the host is quicker than reading on. */
const MAX_MESSAGES = 10_000;

export class Notifications {
  private readonly socket: Netlink;
  private readonly watch: Handle<'watch'>;

  /** `onReadable` must call `take`. */
  constructor(protocol: number, groups: number, onReadable: () => void) {
    this.socket = new Netlink(protocol, groups);
    this.watch = requireAddon().watch(this.socket.fd, onReadable);
  }

  /** Whether any event since the last call may have passed the test. */
  take(matters: (message: Message) => boolean): boolean {
    let [found, count] = [false, 0];
    try {
      for (const message of this.socket.receive()) {
        found ||= matters(message);
        if (++count === MAX_MESSAGES) return true;
      }
      return found;
    } catch {
      return true; // some were lost
    }
  }

  close(): void {
    requireAddon().unwatch(this.watch);
    this.socket.close();
  }
}

export function isRoutingChange({ type, body }: Message, matters: (route: Route) => boolean): boolean {
  if (type === NEW_LINK) return body.length > WIRELESS_EVENT_BYTES;
  return (type !== NEW_ROUTE && type !== DELETE_ROUTE) || parseRoute(body, () => undefined).some(matters);
}
