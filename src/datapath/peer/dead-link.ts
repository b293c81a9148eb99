/** What becomes of inner packets while the link in use is dead. They wait as for a handshake, in case a try succeeds. */
import type { Session } from '../../session/session.js';
import { CHECK_SERVICE, serviceOf } from '../../stats/services.js';
import { Verdict } from '../../stats/verdict.js';
import type { Packet } from '../../wire/packet.js';
import type { Link } from '../link/link.js';

/** A check is the try of a peer with no probe. A PPP link that is not open drops packets itself, and says why. */
export function passesDeadLink({ isDead, role, path }: Link, inner: Packet): boolean {
  return isDead && (path.liveness.isNegotiating || (!role.probes && serviceOf(inner) === CHECK_SERVICE));
}

/** The reason for dropping a packet that has waited too long. */
export function whyItWaited(peer: { mtu: number; session: Session; link: Link }): Verdict {
  if (peer.mtu === 0) return Verdict.unreachable;
  return peer.session.ready && peer.link.isDead ? Verdict.peer_down : Verdict.no_session;
}
