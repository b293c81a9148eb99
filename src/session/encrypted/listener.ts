/** Finds whose an encrypted datagram is, wherever it came from; and notices a peer whose `encrypt` differs from ours. */
import { read32 } from '../../bytes.js';
import type { Finding } from '../../health/finding.js';
import { handshakeUnanswered, peerEncrypts, peerIsPlain } from '../../health/keys.js';
import { sameAddress } from '../../path/endpoint.js';
import type { Path } from '../../path/path.js';
import { TokenBucket } from '../../token-bucket.js';
import type { Datagram } from '../../transport/transport.js';
import * as roaming from '../roaming/messages.js';
import type { Session } from '../session.js';
import { IDENTIFIER_AT, identifierOf } from './messages.js';
import { EncryptedSession } from './session.js';

/** A short packet names no peer, so one from an unknown endpoint has to be tried. These bound that work, each second. */
const MAX_SEARCHES = 1000;
const MAX_TRIALS = 10_000;
/** A mismatch is listed for this long after it last showed. */
const MISMATCH_MS = 90_000;
/** Anyone can forge a clear packet, so it means nothing while the peer's encrypted ones are this recent. */
const RECENTLY_HEARD_MS = 30_000;
const UNANSWERED_MS = 3000;

export interface Peer {
  readonly config: { readonly name: string; readonly key?: Uint8Array };
  readonly path: Path;
  readonly session: Session;
}

export class EncryptedListener<P extends Peer> {
  private readonly encrypted: { peer: P; session: EncryptedSession }[] = [];
  /** Every peer with a key, by the identifier that it has, or would have, with `encrypt`. */
  private readonly byIdentifier = new Map<number, P>();
  /** The encrypted peers, by the start of the identifier that they would have without it. */
  private readonly byRoamingIdentifier = new Map<number, P>();
  private readonly mismatchAt = new Map<P, number>();
  private readonly searches = new TokenBucket(MAX_SEARCHES, MAX_SEARCHES / 10);
  private readonly trials = new TokenBucket(MAX_TRIALS, MAX_TRIALS / 5);

  constructor(peers: readonly P[]) {
    for (const peer of peers) {
      const { session, config } = peer;
      if (session instanceof EncryptedSession) this.encrypted.push({ peer, session });
      else if (config.key) this.byIdentifier.set(identifierOf(config.key), peer);
    }
    for (const { peer, session } of this.encrypted) {
      this.byIdentifier.set(session.credentials.identifier, peer);
      this.byRoamingIdentifier.set(read32(session.identifier, 0), peer);
    }
  }

  get hasPeers(): boolean {
    return this.encrypted.length > 0;
  }

  /** The peer that a message names, for any type but the short one. */
  named({ bytes, start }: Datagram): P | undefined {
    return this.byIdentifier.get(read32(bytes, start + IDENTIFIER_AT));
  }

  /** The peer, other than `tried`, that sent a short packet. Those at its address go first, as NATs mostly change ports. */
  search(datagram: Datagram, tried: P | undefined, now: number): P | undefined {
    if (this.encrypted.length === 0 || !this.searches.take(now)) return undefined;
    for (const atAddress of [true, false]) {
      for (const { peer, session } of this.encrypted) {
        const { route } = peer.path;
        const isAtAddress = route !== undefined && sameAddress(route.remote, datagram.from.remote);
        if (isAtAddress !== atAddress || peer === tried || !session.expects(datagram)) continue;
        if (!this.trials.take(now)) return undefined;
        if (session.decrypts(datagram)) return peer;
      }
    }
    return undefined;
  }

  /** The encrypted peer whose key a HELLO of the plain roaming exchange offers. */
  offeredInClear({ bytes, start, end }: Datagram): P | undefined {
    const isHello = roaming.typeOf(bytes, start, end) === roaming.Type.hello;
    return isHello ? this.byRoamingIdentifier.get(read32(bytes, start + roaming.IDENTIFIER_AT)) : undefined;
  }

  /** The peer seems to encrypt where we do not, or the reverse. */
  noteMismatch(peer: P, now: number): void {
    this.mismatchAt.set(peer, now);
  }

  problems(now: number): Finding[] {
    const findings = new Map<P, Finding>();
    for (const { peer, session } of this.encrypted)
      if (!session.ready && now - session.unansweredSince >= UNANSWERED_MS)
        findings.set(peer, handshakeUnanswered(peer.config.name));
    for (const [peer, at] of this.mismatchAt) {
      const { config, path, session } = peer;
      const { heardAt } = path.liveness;
      const encrypts = session instanceof EncryptedSession;
      if (heardAt > at || now - at > MISMATCH_MS) this.mismatchAt.delete(peer);
      else if (!encrypts) findings.set(peer, peerEncrypts(config.name));
      else if (!session.ready || now - heardAt > RECENTLY_HEARD_MS)
        findings.set(peer, peerIsPlain(config.name));
    }
    return [...findings.values()];
  }
}
