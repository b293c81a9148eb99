import { OpenSession } from '../open.js';
import type { SessionContext } from '../session.js';
import { Signer } from './messages.js';

/** The session of a peer with a key. Payloads are unchanged, and the peer is wherever exchange.ts last put it. */
export class RoamingSession extends OpenSession {
  override readonly identifier: Uint8Array;

  /** The initiator's keepalives name its key, so that the responder notices when a NAT swaps two sites' ports. */
  constructor(context: SessionContext, key: Uint8Array, initiates: boolean) {
    const signer = new Signer(key);
    super(context, initiates ? signer.keepalive() : undefined);
    this.identifier = signer.identifier;
  }
}
