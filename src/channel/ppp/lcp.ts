/** The link control protocol (RFC 1661, sections 5 and 6; RFC 1662, section 7.1). */
import { read16, read32 } from '../../bytes.js';
import {
  LOOPED,
  NO_AGREEMENT,
  NO_CREDENTIALS,
  PAP_NOT_ALLOWED,
  UNKNOWN_METHOD,
  peerWillNot,
} from '../../health/ppp.js';
import { MINIMUM_MTU } from '../../wire/ipv6.js';
import type { AuthTerms } from './authentication.js';
import { Automaton, type OptionVerdict } from './automaton.js';
import { Code, type Message, type Option, isZero, option, sameBytes, valueOf } from './control.js';
import { CHAP, DEFAULT_MRU, LCP, PAP, type PppPacket, emitPacket, prepend, uint16 } from './frame.js';
import { ESCAPE_ALL } from './hdlc.js';
import { RESTART_MS } from './host.js';
import { AUTH_METHODS, type AuthMethod } from './settings.js';

const MRU = 1;
const ACCM = 2;
const AUTHENTICATION = 3;
const MAGIC_NUMBER = 5;
const PROTOCOL_COMPRESSION = 7;
const ADDRESS_COMPRESSION = 8;

const MD5 = 5;
const AUTH_OPTIONS = {
  pap: option(AUTHENTICATION, uint16(PAP)),
  chap: option(AUTHENTICATION, [...uint16(CHAP), MD5]),
};

function methodOf(value: Uint8Array | undefined): AuthMethod | undefined {
  return value && AUTH_METHODS.find((method) => sameBytes(AUTH_OPTIONS[method].value, value));
}

export const MIN_MRU = 128;
const MAX_MAGIC_COLLISIONS = 3;
/** A peer may repeat its request before our Nak reaches it, so a second demand is not yet insistence. */
const MAX_PAP_DEMANDS = 2;
const MAGIC_BYTES = 4;
const NO_MAGIC = new Uint8Array(MAGIC_BYTES);
const MIN_HOLD_OFF_MS = 1000;
const MAX_HOLD_OFF_MS = 60_000;

/** The terms that apply until the link opens. */
const DEFAULT_TERMS = {
  peerMru: DEFAULT_MRU,
  sendAccm: ESCAPE_ALL,
  receiveAccm: ESCAPE_ALL,
  shortProtocol: false,
  noAddress: false,
};

const MAX_UNANSWERED_ECHOES = 3;

export class Lcp extends Automaton {
  readonly protocol = LCP;
  terms = DEFAULT_TERMS;
  /** Whether the latest negotiation received its own requests back. */
  looped = false;
  private unansweredEchoes = 0;
  private echoedAt = 0;
  private echoAt = Infinity;
  private echoMs = this.host.settings.echoMs ?? 0;
  private echoIdentifier = -1;
  /** The data of our echo requests, by which we recognise them on a looped line. */
  private echoData: Uint8Array = NO_MAGIC;
  private collisions = 0;
  private refusals = 0;
  /** How often we have declined PAP, since the peer last settled for CHAP or carried traffic. */
  private papDemands = 0;

  override get wakeAt(): number {
    return Math.min(super.wakeAt, this.echoAt);
  }

  get authTerms(): AuthTerms {
    const [prove, verify] = [this.theirs, this.ours].map((each) => methodOf(valueOf(each, AUTHENTICATION)));
    return { prove, verify };
  }

  /** Whether the peer asked for PAP in vain, and has agreed to nothing in its place. */
  get declinedPap(): boolean {
    return this.papDemands > 0;
  }

  /** The link carries traffic, so the back-off starts afresh. */
  succeeded(): void {
    this.refusals = this.papDemands = 0;
  }

  /** LCP never stops trying, but it asks a peer that turns it away ever less often. */
  protected override holdOffMs(): number {
    if (this.collisions === 0) this.looped = false;
    return Math.min(MIN_HOLD_OFF_MS * (this.declined ? 2 ** this.refusals++ : 1), MAX_HOLD_OFF_MS);
  }

  protected initialOptions(): Option[] {
    const { mru, accm, auth } = this.host.settings;
    this.collisions = 0;
    return [
      ...(mru === DEFAULT_MRU ? [] : [option(MRU, uint16(mru))]),
      ...(accm === undefined ? [] : [accmOption(accm)]),
      ...(auth?.require ? [AUTH_OPTIONS[auth.require.method]] : []),
      this.newMagic(),
      option(PROTOCOL_COMPRESSION),
      option(ADDRESS_COMPRESSION),
    ];
  }

  /** A known option of the wrong length gets a Nak, unless it should have no value (sections 5.3 and 6). */
  protected checkOption({ type, value }: Option, request: readonly Option[]): OptionVerdict {
    // What may be our own request is judged by its magic number alone.
    if (this.isOurMagic(valueOf(request, MAGIC_NUMBER)))
      return type === MAGIC_NUMBER ? this.collide() : 'ack';
    switch (type) {
      case MRU: {
        const least = this.host.settings.ipv6 ? MINIMUM_MTU : MIN_MRU; // RFC 5072, section 2
        if (value.length !== 2) return option(MRU, uint16(DEFAULT_MRU));
        return read16(value, 0) < least ? option(MRU, uint16(least)) : 'ack';
      }
      case ACCM:
        return value.length === 4 ? 'ack' : accmOption(ESCAPE_ALL);
      case AUTHENTICATION:
        return this.checkAuthentication(value);
      case MAGIC_NUMBER:
        return value.length === MAGIC_BYTES && !isZero(value) ? 'ack' : this.newMagic();
      case PROTOCOL_COMPRESSION:
      case ADDRESS_COMPRESSION:
        return value.length === 0 ? 'ack' : 'reject';
      default:
        return 'reject';
    }
  }

  private checkAuthentication(value: Uint8Array): OptionVerdict {
    const { secret, allowPap = false } = this.host.settings.auth ?? {};
    if (secret === undefined) {
      this.host.report(NO_CREDENTIALS);
      return 'reject';
    }
    const method = methodOf(value);
    if (method === 'pap' && !allowPap) {
      if (++this.papDemands > MAX_PAP_DEMANDS) this.host.report(PAP_NOT_ALLOWED);
    } else if (method) {
      this.papDemands = 0;
      return 'ack';
    } else if (this.maxFailureReached) this.host.report(UNKNOWN_METHOD);
    return AUTH_OPTIONS.chap;
  }

  /** pppd does not repeat its demand for PAP: it opens the link without, and then ends it. */
  protected override terminatedByPeer(): void {
    if (this.declinedPap) this.host.report(PAP_NOT_ALLOWED);
  }

  /** Section 6.4. */
  private collide(): OptionVerdict {
    if (++this.collisions <= MAX_MAGIC_COLLISIONS) return this.newMagic();
    this.foundLoop();
    return 'ignore';
  }

  private foundLoop(): void {
    this.looped = true;
    this.host.report(LOOPED);
  }

  /** Without its magic number, a looped line would agree with itself. */
  protected override isRequired({ value }: Option): boolean {
    return this.isOurMagic(value);
  }

  protected override reviseRequest(answer: readonly Option[], rejected: boolean): Option[] | undefined {
    const revised = super.reviseRequest(answer, rejected);
    const required = this.host.settings.auth?.require;
    if (!required || (revised && valueOf(revised, AUTHENTICATION))) return revised;
    this.host.report(peerWillNot(required.method));
    return undefined;
  }

  protected override revise({ type, value }: Option, suggested: Uint8Array): Option | undefined {
    // CHAP may stand in for PAP, and nothing for CHAP.
    if (type === AUTHENTICATION) return methodOf(suggested) === 'chap' ? AUTH_OPTIONS.chap : { type, value };
    if (type === MAGIC_NUMBER) return this.newMagic();
    if (suggested.length !== value.length) return undefined;
    if (type === ACCM) return accmOption(read32(value, 0) | read32(suggested, 0));
    const smallerMru =
      type === MRU && read16(suggested, 0) >= MIN_MRU && read16(suggested, 0) < read16(value, 0);
    return smallerMru ? option(type, suggested) : undefined;
  }

  protected override deadlocked(): void {
    if (!this.looped) this.host.report(NO_AGREEMENT);
  }

  protected override opened(): void {
    const accmOf = (options: readonly Option[]): number => {
      const value = valueOf(options, ACCM);
      return value ? read32(value, 0) : ESCAPE_ALL;
    };
    const mru = valueOf(this.theirs, MRU);
    this.terms = {
      peerMru: mru ? read16(mru, 0) : DEFAULT_MRU,
      sendAccm: accmOf(this.theirs) | (this.host.settings.accm ?? 0),
      receiveAccm: accmOf(this.ours),
      shortProtocol: valueOf(this.theirs, PROTOCOL_COMPRESSION) !== undefined,
      noAddress: valueOf(this.theirs, ADDRESS_COMPRESSION) !== undefined,
    };
    this.looped = false;
    this.echoData = isZero(this.magic) ? prepend([...NO_MAGIC], this.host.random(MAGIC_BYTES)) : this.magic;
    this.unansweredEchoes = 0;
    this.sendEcho(); // to learn the round trip, which paces the compressors' resets
  }

  protected override closed(): void {
    this.terms = DEFAULT_TERMS;
    this.echoAt = Infinity;
  }

  protected override receiveOtherCode(message: Message): boolean {
    const { code, data } = message;
    if (code < Code.ProtocolReject || code > Code.DiscardRequest) return false;
    if (!this.isOpen) return true;
    if (code !== Code.ProtocolReject) this.receiveEcho(message);
    else if (read16(data, 0) === LCP) this.abandon();
    else this.host.protocolRejected(read16(data, 0));
    return true;
  }

  private receiveEcho({ code, identifier, data }: Message): void {
    const magic = data.subarray(0, MAGIC_BYTES);
    // We never answer our own request, so an answer is the peer's, even if it has copied our number.
    const answers = code === Code.EchoReply && identifier === this.echoIdentifier;
    const ours = this.isOurMagic(magic) || sameBytes(data, this.echoData);
    if (ours && !answers) {
      this.foundLoop();
      return this.restart();
    }
    // Any other number comes from a peer with which we have not negotiated.
    if (ours || isZero(magic) || sameBytes(magic, valueOf(this.theirs, MAGIC_NUMBER) ?? magic)) this.heard();
    if (answers) this.host.rtt.sample(this.host.now - this.echoedAt);
    if (code === Code.EchoRequest)
      this.sendTruncated(Code.EchoReply, identifier, prepend([...this.magic], data.subarray(MAGIC_BYTES)));
  }

  rejectProtocol(packet: PppPacket): void {
    this.sendTruncated(Code.ProtocolReject, this.nextIdentifier(), emitPacket(packet, false));
  }

  /** A frame has shown that the peer is there. */
  heard(): void {
    this.unansweredEchoes = 0;
    if (this.isOpen) this.scheduleEcho();
  }

  setEchoInterval(ms: number): void {
    if (ms === this.echoMs) return;
    this.echoMs = ms;
    if (this.isOpen) this.scheduleEcho();
  }

  /** Sends an echo request to find out whether the line is looped, since traffic puts off the usual ones. */
  suspectLoop(): void {
    if (this.isOpen && this.host.now >= this.echoedAt + RESTART_MS) this.sendEcho();
  }

  override tick(): void {
    super.tick();
    if (this.host.now < this.echoAt) return;
    if (this.rejectedCodes.has(Code.EchoRequest)) this.unansweredEchoes = 0;
    if (this.unansweredEchoes < MAX_UNANSWERED_ECHOES) return this.sendEcho();
    this.host.warn(`the peer did not answer ${MAX_UNANSWERED_ECHOES} echo requests; starting the link again`);
    this.restart();
  }

  private sendEcho(): void {
    this.unansweredEchoes++;
    this.echoedAt = this.host.now;
    this.echoIdentifier = this.nextIdentifier();
    this.scheduleEcho();
    this.send(Code.EchoRequest, this.echoIdentifier, this.echoData);
  }

  private scheduleEcho(): void {
    this.echoAt = this.host.now + (this.echoMs || Infinity);
  }

  private newMagic(): Option {
    const value = this.host.random(MAGIC_BYTES);
    return option(MAGIC_NUMBER, isZero(value) ? [0, 0, 0, 1] : value);
  }

  private isOurMagic(value: Uint8Array | undefined): boolean {
    return value !== undefined && !isZero(value) && sameBytes(value, this.magic);
  }

  private get magic(): Uint8Array {
    return valueOf(this.ours, MAGIC_NUMBER) ?? NO_MAGIC;
  }
}

function accmOption(accm: number): Option {
  return option(ACCM, [...uint16(accm >>> 16), ...uint16(accm & 0xffff)]);
}
