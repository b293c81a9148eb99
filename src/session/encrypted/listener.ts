/** Finds whose an encrypted datagram is, wherever it came from. */
import { read32 } from '../../bytes.js';
import type { Finding } from '../../health/finding.js';
import { handshakeUnanswered } from '../../health/keys.js';
import { sameAddress } from '../../path/endpoint.js';
import { Verdict } from '../../stats/verdict.js';
import { TokenBucket } from '../../token-bucket.js';
import type { Datagram } from '../../transport/transport.js';
import type { Listener, ListenerContext, Recipient } from '../listener.js';
import { IDENTIFIER_AT, Type, typeOf } from './messages.js';
import { EncryptedSession } from './session.js';

/** A short packet names no peer, so one from an unknown endpoint has to be tried. These bound that work, each second. */
const MAX_SEARCHES = 1000;
const MAX_TRIALS = 10_000;
const UNANSWERED_MS = 3000;

type EncryptedPeer = Recipient & { readonly session: EncryptedSession };

export class EncryptedListener implements Listener {
  private readonly peers: readonly EncryptedPeer[];
  private readonly byIdentifier: ReadonlyMap<number, EncryptedPeer>;
  private readonly searches = new TokenBucket(MAX_SEARCHES, MAX_SEARCHES / 10);
  private readonly trials = new TokenBucket(MAX_TRIALS, MAX_TRIALS / 5);

  constructor(
    peers: readonly Recipient[],
    private readonly context: ListenerContext,
  ) {
    this.peers = peers.filter((peer): peer is EncryptedPeer => peer.session instanceof EncryptedSession);
    this.byIdentifier = new Map(
      this.peers.flatMap((peer) => peer.session.shared.all.map(({ identifier }) => [identifier, peer])),
    );
  }

  take(datagram: Datagram, present: Recipient | undefined): boolean {
    const { bytes, start, end, from } = datagram;
    const type = typeOf(bytes, start, end);
    if (type === undefined) return false;
    const isShort = type === Type.short;
    const own = present?.config.encrypt ? present : undefined;
    if (isShort && own?.receive(datagram)) return true;
    const peer = isShort
      ? this.search(datagram, own)
      : this.byIdentifier.get(read32(bytes, start + IDENTIFIER_AT));
    if (peer) peer.receive(datagram);
    else if (type === Type.initiation || present !== own) return false;
    else if (own === undefined) this.context.dropStranger(from, isShort && this.peers.length > 0);
    else if (!isShort) own.dropInbound(Verdict.auth_failed);
    return true;
  }

  problems(now: number): Finding[] {
    return this.peers
      .filter(({ session }) => !session.ready && now - session.unansweredSince >= UNANSWERED_MS)
      .map(({ config }) => handshakeUnanswered(config.name));
  }

  /** The peer, other than `tried`, that sent a short packet. Those at its address go first, as NATs mostly change ports. */
  private search(datagram: Datagram, tried: Recipient | undefined): EncryptedPeer | undefined {
    const { now } = this.context;
    if (this.peers.length === 0 || !this.searches.take(now)) return undefined;
    for (const atAddress of [true, false]) {
      for (const peer of this.peers) {
        const { session } = peer;
        const { route } = peer.path;
        const isAtAddress = route !== undefined && sameAddress(route.remote, datagram.from.remote);
        if (isAtAddress !== atAddress || peer === tried || !session.expects(datagram)) continue;
        if (!this.trials.take(now)) return undefined;
        if (session.decrypts(datagram)) return peer;
      }
    }
    return undefined;
  }
}
