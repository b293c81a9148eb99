/**
 * The session of a peer with `encrypt`. Every payload is encrypted, and whatever else comes is dropped. The peer is
 * wherever its newest authentic packet came from. docs/reference/encryption-format.md specifies it.
 *
 *     initiator                            responder
 *       │ ─ initiation ───────────────────────▶ │   its keys are pending
 *       │ ◀───────────────────────── response ─ │
 *       │ ─ ping, and the packets that waited ▶ │   it takes the keys into use, and follows the peer
 *       │ ◀──────────────────────── keepalive ─ │
 */
import { type Endpoint, sameAddress, sameEndpoint } from '../../path/endpoint.js';
import type { Path } from '../../path/path.js';
import { Verdict } from '../../stats/verdict.js';
import type { Datagram } from '../../transport/transport.js';
import { type EncryptionStatus, type Session, type SessionContext, sendAsItIs } from '../session.js';
import { Admission } from './admission.js';
import type { HandshakeContext } from './handshake-context.js';
import { HeaderPolicy } from './header-policy.js';
import { Initiator } from './initiator.js';
import { KeyRing } from './key-ring.js';
import { type SessionKeys, decrypted } from './keys.js';
import * as format from './messages.js';
import { type Ephemeral, newEphemeral } from './noise.js';
import { Renewal } from './renewal.js';
import { Responder } from './responder.js';
import { SharedKeys } from './shared-keys.js';
import { SILENT_VERSION, versionIn, withVersion } from './version.js';
import { EncryptingWriter } from './writer.js';

const { Control, Type } = format;

/** A short packet from an unknown endpoint is tried only if its counter is at most this far past the expected one. */
const MAX_SEARCH_DISTANCE = 64;
const KEEPALIVE = new Uint8Array(0);

export class EncryptedSession implements Session, HandshakeContext {
  readonly writer: EncryptingWriter;
  readonly shared: SharedKeys;
  peerVersion: string | undefined = undefined;

  private readonly ring = new KeyRing();
  private readonly initiator: Initiator = new Initiator(this);
  private readonly responder: Responder = new Responder(this);
  private readonly renewal = new Renewal(this.initiator);
  private readonly headers: HeaderPolicy;
  private readonly admission: Admission;
  private handshakes = 0;
  private owesAnswer = false;
  private owesVersion = false;

  /** `calls` says that we have an endpoint for the peer. */
  constructor(
    private readonly context: SessionContext,
    keys: readonly Uint8Array[],
    private readonly calls: boolean,
  ) {
    this.shared = new SharedKeys(keys);
    this.admission = new Admission(context, this.shared, this.initiator, this.responder);
    this.headers = new HeaderPolicy(context, calls);
    this.writer = new EncryptingWriter(context, this.ring, this.headers, this.renewal);
    // An end that does not call may still know where the peer is, as after a change of key.
    this.initiator.start(context.now, calls);
  }

  get path(): Path {
    return this.context.path;
  }

  get flags(): Uint8Array {
    const limits = format.READS_LIMITS | (this.context.hasLimits ? format.HAS_LIMITS : 0);
    return Uint8Array.of(limits | (this.calls ? format.CALLS : 0));
  }

  get bestKey(): format.Credentials | undefined {
    return this.ring.current && this.shared.after(this.ring.current.credentials);
  }

  get ready(): boolean {
    return this.ring.current !== undefined;
  }

  /** When the oldest initiation that is still unanswered was sent; Infinity if there is none. */
  get unansweredSince(): number {
    return this.initiator.since;
  }

  get wakeAt(): number {
    const { ring, responder, renewal, initiator } = this;
    const erasing = Math.min(ring.wakeAt, responder.wakeAt, renewal.expiresAt, initiator.expiresAt);
    if (this.writer.mtu === 0) return erasing;
    return this.owesAnswer || this.owesVersion
      ? -Infinity
      : Math.min(erasing, initiator.wakeAt, renewal.pingAt);
  }

  tick(now: number): void {
    const { ring, responder, renewal, initiator } = this;
    if (now >= ring.wakeAt) ring.tick();
    if (now >= responder.wakeAt) responder.eraseOldest(1);
    if (now >= initiator.expiresAt) initiator.expire();
    if (now >= renewal.expiresAt) this.end(0, now);
    if (this.writer.mtu === 0) return;
    if (now >= renewal.pingAt && renewal.tick(now)) this.sendPing();
    if (this.owesVersion) this.sendControl(withVersion(Control.answer));
    else if (this.owesAnswer) this.sendKeepalive();
    this.owesAnswer = this.owesVersion = false;
    if (now >= initiator.wakeAt) this.sendInitiations(now);
  }

  hurry(now: number): void {
    this.initiator.hurry(now);
  }

  probe(now: number): void {
    const { isDead } = this.path.liveness.outage; // a handshake alone suits a peer with or without keys
    if (isDead || this.initiator.since < Infinity || !this.ready) this.initiator.hurry(now);
    if (this.ready && !isDead) this.renewal.pingAt = now;
  }

  useLongestHeader(): void {
    this.headers.wantsLong = true;
  }

  /** Goes on with these shared keys, unless the one in use is not among them. */
  takeKeys(keys: readonly Uint8Array[], now: number): boolean {
    const { shared, ring } = this;
    const before = shared.all;
    if (!shared.replace(keys, ring.current?.credentials)) return false;
    if (before.some((each) => !shared.all.includes(each))) {
      ring.eraseIf(({ credentials }) => !shared.all.includes(credentials));
      this.responder.eraseOldest(Infinity);
      this.initiator.expire();
    }
    if (!this.ready && shared.all[0] !== before[0]) this.initiator.hurry(now);
    this.notePeersKey(shared.peersNewer, now);
    return true;
  }

  notePeersKey(identifier: number | undefined, now: number): void {
    this.shared.peersNewer = identifier;
    if (this.bestKey !== this.ring.current?.credentials) this.renewal.moveToNewKey(this.calls, now);
  }

  status(now: number): EncryptionStatus {
    const { current } = this.ring;
    return {
      active: current !== undefined,
      key_age_seconds: current ? Math.floor((now - current.createdAt) / 1000) : null,
      handshakes: this.handshakes,
      key_id: current?.confirmed ? format.formatIdentifier(current.credentials.identifier) : null,
      key_ids: this.shared.all.map(({ identifier }) => format.formatIdentifier(identifier)),
    };
  }

  close(): void {
    this.sendControl(Uint8Array.of(Control.close));
    this.ring.eraseFrom(0);
    this.responder.eraseOldest(Infinity);
  }

  newEphemeral(): Ephemeral {
    return newEphemeral();
  }

  // The way out.

  sendKeepalive(): void {
    this.owesAnswer = false;
    this.writer.sendControl(KEEPALIVE);
  }

  sendControl(message: Uint8Array): void {
    this.writer.sendControl(message);
  }

  repeatHandshake(now: number): void {
    if (this.initiator.since < Infinity) this.sendInitiations(now);
  }

  private sendPing(): void {
    const { confirmed, peerLimits } = this.ring.current as SessionKeys;
    this.sendControl(
      confirmed || peerLimits === 'ignores' ? Uint8Array.of(Control.ping) : withVersion(Control.ping),
    );
  }

  private sendInitiations(now: number): void {
    for (const message of this.initiator.tick(now)) sendAsItIs(this.context.transport, message);
  }

  // The way in.

  /** Whether a short packet from an unknown endpoint is worth a call to `decrypts`. */
  expects({ bytes, start }: Datagram): boolean {
    const distance = this.ring.current?.distanceOf(bytes, start) ?? -1;
    return distance >= 0 && distance < MAX_SEARCH_DISTANCE;
  }

  /** Whether a short packet is this peer's. It changes nothing. */
  decrypts({ bytes, start, end }: Datagram): boolean {
    return this.ring.current?.decrypt(Type.short, bytes, start, end) ?? false;
  }

  unwrap(datagram: Datagram, now: number): boolean {
    const type = format.typeOf(datagram.bytes, datagram.start, datagram.end);
    if (type === undefined) return this.drop(Verdict.unencrypted);
    if (type >= Type.long) return this.receivePacket(type, datagram, now);
    const message = datagram.bytes.subarray(datagram.start, datagram.end);
    const dropped =
      type === Type.initiation
        ? this.admission.takeInitiation(message, datagram, now)
        : this.receiveAnswer(type, message, datagram.wireBytes, now);
    return dropped !== undefined && this.drop(dropped);
  }

  private receiveAnswer(
    type: format.Type,
    message: Uint8Array,
    wireBytes: number,
    now: number,
  ): Verdict | undefined {
    const initiation = type === Type.notice ? undefined : this.initiator.answeredBy(message);
    if (!initiation && !(type === Type.notice && this.answersQuery(message))) return Verdict.auth_failed;
    // A later challenge may be a replay, so it does not show that the peer is there; though its cookie is kept.
    const isRepeat = type === Type.challenge && initiation?.cookie !== undefined;
    if (!isRepeat) this.context.countOverhead(wireBytes);
    if (initiation === undefined) this.end(0, now);
    const keys = initiation && this.initiator.receive(initiation, type, message, now);
    if (keys) this.establish(keys, now);
    return isRepeat ? Verdict.replayed : undefined;
  }

  private receivePacket(type: format.Type, datagram: Datagram, now: number): boolean {
    const { ring, context } = this;
    const known = ring.decrypt(type, datagram.bytes, datagram.start, datagram.end);
    const handshake = known
      ? undefined
      : this.responder.decrypt(type, datagram.bytes, datagram.start, datagram.end);
    const keys = known ?? handshake?.keys;
    if (keys === undefined && !this.ready && type === Type.query) this.admission.takeQuery(datagram, now);
    if (keys === undefined) return this.drop(this.ready ? Verdict.auth_failed : Verdict.no_session);
    const isNewest = decrypted.counter > keys.window.newest;
    if (!keys.window.accept(decrypted.counter)) return this.drop(Verdict.replayed);

    if (handshake) {
      this.responder.complete(handshake);
      context.countHandshake(handshake.wireBytes, handshake.overheadBytes + handshake.response.length);
      this.path.rtt.seed(now - handshake.answeredAt);
      keys.confirmedAt = now;
      if (!this.ready) this.follow(datagram.from, true); // first, as what `establish` sets off is sent there
      this.establish(keys, now);
    }
    if (handshake || !keys.confirmed) ring.confirm(keys, now);
    const { bytes, length } = decrypted;
    const isControl = length === 0 || bytes[0] < format.CONTROL_LIMIT;
    // This comes first, since it may show that the packet came by another link.
    const order = keys === ring.current ? decrypted.counter : -Infinity;
    const isOfLinks =
      isControl && length > 1 && context.takeControl(bytes.subarray(0, length), datagram.from, order);
    this.path.liveness.heard(now);
    if (isNewest && ring.isNewest(keys)) this.follow(datagram.from, handshake !== undefined);
    else if (isNewest && ring.isLongReplaced(now) && !sameEndpoint(datagram.from, this.path.route))
      this.path.conflict.note(datagram.from, now); // another machine goes on with the keys that it made
    if (keys === ring.current && !handshake) this.renewal.heard();
    this.headers.heard(ring.current as SessionKeys);
    context.confirmSender();

    if (isControl) return this.receiveControl(keys, datagram, isOfLinks, now);
    if (keys === ring.current) this.renewal.received(keys, now);
    datagram.bytes = bytes;
    datagram.start = 0;
    datagram.end = length;
    datagram.lateBy = ring.packetsSince(keys, decrypted.counter);
    return true;
  }

  private receiveControl(keys: SessionKeys, { wireBytes }: Datagram, isOfLinks: boolean, now: number): false {
    const control: format.Control | undefined =
      decrypted.length > 0 && !isOfLinks ? decrypted.bytes[0] : undefined;
    this.context.countOverhead(wireBytes);
    const version =
      control === undefined ? undefined : versionIn(decrypted.bytes.subarray(0, decrypted.length));
    this.peerVersion = version ?? this.peerVersion;
    this.owesAnswer ||= control === Control.ping;
    this.owesVersion ||= control === Control.ping && version !== undefined;
    if (control === Control.close) this.end(this.ring.all.indexOf(keys), now);
    return false;
  }

  private answersQuery(notice: Uint8Array): boolean {
    const tags = this.headers.queryTags();
    return this.shared.all.some((credentials) => tags.some((tag) => credentials.verifies(notice, tag)));
  }

  /** An end that calls chooses its own address, so it follows only the peer's. */
  private follow(from: Endpoint, hasShaken: boolean): void {
    const { route } = this.path;
    const stays = route?.port === from.port && sameAddress(route.remote, from.remote);
    if (!stays || !(this.calls || sameAddress(route.local, from.local)))
      this.context.followPeer(from, hasShaken);
  }

  private drop(reason: Verdict): false {
    this.context.dropInbound(reason);
    return false;
  }

  // The keys.

  private establish(keys: SessionKeys, now: number): void {
    const { ring } = this;
    const wasReady = this.ready;
    const crossed = ring.add(keys);
    this.handshakes++;
    if (keys === ring.current) {
      this.initiator.stop();
      this.renewal.restart(keys, now);
      this.headers.heard(keys);
      if (keys.peerLimits === 'ignores') this.peerVersion = SILENT_VERSION;
      else if (this.peerVersion === SILENT_VERSION) this.peerVersion = undefined;
      this.context.keysChanged(keys.peerLimits);
    }
    if (crossed) this.renewal.pingAt = now; // in case one of the two handshakes was from before a restart
    if (!wasReady) this.context.sessionStarted('the encrypted session is up');
  }

  /** Erases all but the `count` newest keys. */
  private end(count: number, now: number): void {
    this.ring.eraseFrom(count);
    if (this.ready) return;
    this.renewal.restart(undefined, now);
    this.headers.forgetQueries();
    if (this.calls) this.initiator.start(now, true);
  }
}
