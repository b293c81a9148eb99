/** The listener for what fits no session: a caller whose key no peer has, or a peer whose `encrypt` differs from ours. */
import { read32 } from '../bytes.js';
import type { Finding } from '../health/finding.js';
import { peerEncrypts, peerIsPlain } from '../health/keys.js';
import { Verdict } from '../stats/verdict.js';
import type { Datagram } from '../transport/transport.js';
import * as encrypted from './encrypted/messages.js';
import type { Listener, ListenerContext, Recipient } from './listener.js';
import { callerIdOf } from './removed.js';
import type { RoamingListener } from './roaming/listener.js';
import * as roaming from './roaming/messages.js';
import type { UnknownKey } from './unknown-key.js';

/** A mismatch is listed for this long after it last showed. */
const MISMATCH_MS = 90_000;
/** Anyone can forge a clear packet, so it means nothing while the peer's encrypted ones are this recent. */
const RECENTLY_HEARD_MS = 30_000;

export class MismatchListener implements Listener {
  /** The keyed peers, each by the identifier that it would have with the other setting of `encrypt`. */
  private readonly plainPeers = new Map<number, Recipient>();
  private readonly encryptedPeers = new Map<number, Recipient>();
  private readonly seenAt = new Map<Recipient, number>();

  constructor(
    peers: readonly Recipient[],
    private readonly context: ListenerContext,
    private readonly unknownKey: UnknownKey,
    private readonly plain: RoamingListener | undefined,
  ) {
    for (const peer of peers) {
      const { key, encrypt } = peer.config;
      if (key && encrypt) this.encryptedPeers.set(callerIdOf(key, false), peer);
      else if (key) this.plainPeers.set(callerIdOf(key, true), peer);
    }
  }

  take(datagram: Datagram, present: Recipient | undefined): boolean {
    const { bytes, start, end } = datagram;
    if (encrypted.typeOf(bytes, start, end) === encrypted.Type.initiation) {
      this.refuseInitiation(datagram, present);
      return true;
    }
    const isHello = roaming.typeOf(bytes, start, end) === roaming.Type.hello;
    const owner = isHello ? this.encryptedPeers.get(read32(bytes, start + roaming.IDENTIFIER_AT)) : undefined;
    const peer = owner ?? (present?.config.encrypt ? present : undefined);
    if (peer) this.seenAt.set(peer, this.context.now);
    owner?.dropInbound(Verdict.unencrypted);
    return owner !== undefined;
  }

  /** Whether the peer seems to encrypt where we do not, or the reverse. */
  private concerns(peer: Recipient, now: number): boolean {
    const [at, { heardAt }] = [this.seenAt.get(peer) ?? -Infinity, peer.path.liveness];
    if (heardAt > at || now - at > MISMATCH_MS) return false;
    return !peer.config.encrypt || !peer.session.ready || now - heardAt > RECENTLY_HEARD_MS;
  }

  problems(now: number): Finding[] {
    const mismatches = [...this.seenAt.keys()]
      .filter((peer) => this.concerns(peer, now))
      .map(({ config }) => (config.encrypt ? peerIsPlain : peerEncrypts)(config.name));
    return [...this.unknownKey.problems(this.plain?.problems() ?? [], now), ...mismatches];
  }

  private refuseInitiation({ bytes, start, from }: Datagram, present: Recipient | undefined): void {
    const { context } = this;
    const owner = this.plainPeers.get(read32(bytes, start + encrypted.IDENTIFIER_AT));
    const plain = owner ?? (present?.config.encrypt ? undefined : present);
    if (plain) this.seenAt.set(plain, context.now);
    else if (this.plainPeers.size + this.encryptedPeers.size > 0) this.unknownKey.note(from);
    if (owner) this.plain?.notify(from); // an answer in the clear, which tells the peer what is wrong
    if (present?.config.encrypt) present.dropInbound(Verdict.auth_failed);
    else context.dropStranger(from);
  }
}
