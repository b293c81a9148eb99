/** Netlink events: a device, an address, a route, a rule or a setting such as rp_filter changed. */
import { Netlink, ROUTE } from './netlink.js';

/** Of rtnetlink's groups: links; and for IPv4 and IPv6, addresses, routes, rules and settings. */
const GROUPS = [1, 5, 7, 8, 24, 9, 11, 19, 25];
const [NEW_LINK, NEW_ROUTE, DELETE_ROUTE] = [16, 24, 25];

// Offsets in a route message.
const PREFIX_LENGTH = 1;
const PROTOCOL = 5;
/** The protocols up to this are the kernel's and `ip`'s; the rest are routing daemons'. */
const PROTOCOL_STATIC = 4;

/** Wi-Fi drivers report each scan as a change of the link, in a notice far shorter than a real one. */
const WIRELESS_EVENT_BYTES = 256;

/** Past this many messages, surveying the host is quicker than reading on. */
const MAX_MESSAGES = 10_000;

export class Notifications {
  private readonly socket = new Netlink(
    ROUTE,
    GROUPS.reduce((bits, group) => bits | (1 << (group - 1)), 0),
  );

  /** Whether anything that may concern the gateway has changed since the last call. */
  take(): boolean {
    let [changed, count] = [false, 0];
    try {
      for (const { type, body } of this.socket.receive()) {
        changed ||= isRelevant(type, body);
        if (++count === MAX_MESSAGES) return true;
      }
      return changed;
    } catch {
      return true; // some were lost
    }
  }

  close(): void {
    this.socket.close();
  }
}

function isRelevant(type: number, body: Buffer): boolean {
  if (type === NEW_LINK) return body.length > WIRELESS_EVENT_BYTES;
  if (type !== NEW_ROUTE && type !== DELETE_ROUTE) return true;
  return body[PREFIX_LENGTH] === 0 || body[PROTOCOL] <= PROTOCOL_STATIC;
}
