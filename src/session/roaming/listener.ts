/** Asks strangers for their proof, and passes the messages of the exchange that it admits to their sessions. */
import { equal } from '../../bytes.js';
import type { Finding } from '../../health/finding.js';
import { keyRefused } from '../../health/keys.js';
import type { Endpoint } from '../../path/endpoint.js';
import type { Datagram } from '../../transport/transport.js';
import { udpOverheadBytes } from '../../transport/udp.js';
import type { Listener, ListenerContext, Recipient } from '../listener.js';
import type { UnknownKey } from '../unknown-key.js';
import * as format from './messages.js';
import { RateLimiter } from './rate-limiter.js';
import { RoamingSession } from './session.js';

const { NOTICE, Type } = format;

/** These also come from a peer that does not hear us, or does not accept us, so they do not show that the link works. */
const WITHOUT_TUNNEL = [Type.hello, Type.notice, Type.refusal];

type RoamingPeer = Recipient & { readonly session: RoamingSession };

export const isRoaming = (peer: Recipient | undefined): peer is RoamingPeer =>
  peer?.session instanceof RoamingSession;

const hex = (bytes: Uint8Array): string => Buffer.from(bytes).toString('hex');

export class RoamingListener implements Listener {
  private readonly limiter: RateLimiter;
  private readonly byIdentifier: ReadonlyMap<string, RoamingPeer>;

  constructor(
    private readonly peers: readonly RoamingPeer[],
    private readonly context: ListenerContext,
    private readonly unknownKey: UnknownKey,
  ) {
    this.limiter = new RateLimiter(peers.map(({ session }) => session.identifier));
    this.byIdentifier = new Map(peers.map((peer) => [hex(peer.session.identifier), peer]));
  }

  take(datagram: Datagram, present: Recipient | undefined): boolean {
    const { bytes, start, end, from } = datagram;
    const type = format.typeOf(bytes, start, end);
    if (type !== undefined) this.takeMessage(type, datagram, present);
    else if (present === undefined) return this.context.keep(datagram, start < end && this.notify(from));
    else if (!present.receive(datagram) && start < end) this.doubt(present, from);
    return true;
  }

  /** Answers a datagram from an endpoint that is no peer's. It may be from a site that has moved. Returns whether it did. */
  notify(from: Endpoint): boolean {
    const answers = this.limiter.answersStranger(from, this.context.now);
    if (answers) this.context.reply(NOTICE, from);
    return answers;
  }

  problems(): Finding[] {
    return this.peers.filter(({ session }) => session.isRefused).map(({ config }) => keyRefused(config.name));
  }

  /** A stop forgets where the sites are. A notice now has them calling when we are back, idle or not. */
  stop(): void {
    for (const { path, session } of this.peers)
      if (path.route && !session.calls) this.context.reply(NOTICE, path.route);
  }

  /** The peer could not use a datagram, so a NAT may have given its endpoint to another site. */
  private doubt(present: Recipient, from: Endpoint): void {
    const mayBeAnother = isRoaming(present) ? !present.session.calls : present.config.encrypt;
    if (present.path.route?.port !== from.port) this.notify(from);
    else if (mayBeAnother && this.limiter.notifiesPeer(from, this.context.now)) this.notify(from);
  }

  private takeMessage(type: format.Type, datagram: Datagram, present: Recipient | undefined): void {
    const { bytes, start, end, from } = datagram;
    const { context, limiter } = this;
    const own = isRoaming(present) ? present : undefined;
    const isAdmitted = format.isRequest(type)
      ? limiter.admitsRequest(bytes, start, from, context.now)
      : type !== Type.keepalive && own !== undefined && limiter.admitsReply(type, from, context.now);
    if (isAdmitted && context.passesOn(datagram)) return;

    if (own) own.countOverhead(udpOverheadBytes(from.remote) + end - start, !WITHOUT_TUNNEL.includes(type));
    else if (present?.config.encrypt) present.receive(datagram);
    else if (!isAdmitted) context.dropStranger(from, type === Type.keepalive);
    const isOwnHint =
      own && equal(bytes, start + format.IDENTIFIER_AT, own.session.identifier, 0, format.HINT_BYTES);
    if (type === Type.keepalive && !isOwnHint) this.notify(from);
    if (!isAdmitted) return;

    const message = bytes.slice(start, end);
    const answer = format.isRequest(type)
      ? this.answerRequest(message, from)
      : own?.session.takeReply(message);
    if (answer) context.reply(answer, from);
  }

  private answerRequest(message: Uint8Array, from: Endpoint): Uint8Array | undefined {
    const { identifier, nonce } = format.parseRequest(message);
    const peer = this.byIdentifier.get(hex(identifier));
    if (peer === undefined && format.isHello(message)) this.unknownKey.note(from);
    const answer = peer ? peer.session.takeRequest(message, from) : format.refusal(nonce);
    if (answer && format.typeOf(answer) === Type.welcome) {
      this.unknownKey.forget(from);
      this.context.release(from);
    }
    return answer;
  }
}
