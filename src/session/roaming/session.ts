/** The session of a peer with a key, and no `encrypt`. Payloads are unchanged, and the peer is wherever it last proved to be. */
import { type Endpoint, sameEndpoint } from '../../path/endpoint.js';
import { udpOverheadBytes } from '../../transport/udp.js';
import { Cookies } from '../cookies.js';
import { same } from '../mac.js';
import { OpenSession } from '../open.js';
import { type SessionContext, sendAsItIs } from '../session.js';
import { Initiator } from './initiator.js';
import { MAX_MESSAGE_BYTES, NOTICE, Signer, Type, parseRequest, typeOf } from './messages.js';

export class RoamingSession extends OpenSession {
  private readonly signer: Signer;
  private readonly cookies = new Cookies();
  private readonly initiator: Initiator | undefined;
  /** Whether the log has said that the peer accepts our key. */
  private isAccepted = false;
  /** The probe of an end that does not call is a notice, which has the peer prove itself. */
  private noticeAt = Infinity;

  /** An end that `calls` names its key in its keepalives, so that the other notices when a NAT swaps two sites' ports. */
  constructor(
    context: SessionContext,
    key: Uint8Array,
    readonly calls: boolean,
  ) {
    const signer = new Signer(key);
    super(context, calls ? signer.keepalive() : undefined);
    this.signer = signer;
    this.initiator = calls ? new Initiator(signer, context.path.rtt, context.now) : undefined;
  }

  get identifier(): Uint8Array {
    return this.signer.identifier;
  }

  /** The peer says that it holds no such key. */
  get isRefused(): boolean {
    return this.initiator?.refused ?? false;
  }

  override get wakeAt(): number {
    if (this.writer.mtu === 0) return Infinity;
    return this.context.path.liveness.outage.hold(this.initiator?.wakeAt ?? this.noticeAt);
  }

  tick(now: number): void {
    const message = this.initiator ? this.initiator.tick(now) : NOTICE;
    this.noticeAt = Infinity;
    if (message) sendAsItIs(this.writer, message);
  }

  probe(now: number): void {
    if (this.initiator) this.initiator.probe(now);
    else if (this.writer.mtu > 0) this.noticeAt = now;
  }

  /** Answers a HELLO or a PROOF. A PROOF that fails is taken as a HELLO, so a caller that was slow loses little. */
  takeRequest(message: Uint8Array, from: Endpoint): Uint8Array | undefined {
    const { context, signer, cookies } = this;
    const { now, path } = context;
    const { nonce } = parseRequest(message);
    // Where both ends call, we could otherwise be led to answer our own challenge.
    if (this.initiator?.owns(nonce)) return undefined;
    const isProof = (cookie: Uint8Array): boolean => same(message, signer.proof(nonce, cookie));
    if (typeOf(message) === Type.hello || !cookies.spend(nonce, from, now, isProof))
      return signer.challenge(nonce, cookies.make(nonce, from, now));
    if (path.conflict.refuses(from, path.route, path.liveness.heardAt, now))
      return void path.conflict.note(from, now);
    if (!sameEndpoint(from, path.route)) {
      context.followPeer(from, true);
      // Its HELLO, our CHALLENGE and its PROOF crossed while it was a stranger, and were not counted.
      const messageBytes = udpOverheadBytes(from.remote) + MAX_MESSAGE_BYTES;
      context.countHandshake(2 * messageBytes, messageBytes);
    }
    return signer.welcome(nonce);
  }

  /** Takes any other message from the peer's endpoint, and returns our answer. */
  takeReply(message: Uint8Array): Uint8Array | undefined {
    const { initiator, context } = this;
    if (initiator === undefined) return undefined;
    const answer = initiator.receive(message, context.now);
    if (initiator.welcomed && !this.isAccepted) context.sessionStarted('the peer accepts our key');
    this.isAccepted = !initiator.refused && (this.isAccepted || initiator.welcomed);
    return answer;
  }
}
