/** The link control protocol (RFC 1661, sections 5 and 6; RFC 1662, section 7.1). */
import { read16, read32 } from '../bytes.js';
import { MINIMUM_MTU } from '../wire/ipv6.js';
import { Automaton, type Host, type Judgement } from './automaton.js';
import { Code, type Message, type Option, isZero, option, sameBytes, valueOf } from './control.js';
import { DEFAULT_MRU, LCP, type PppPacket, emitPacket, prepend, uint16 } from './frame.js';
import { ESCAPE_ALL } from './hdlc.js';
import type { LinkSettings } from './settings.js';

const MRU = 1;
const ACCM = 2;
const AUTHENTICATION = 3;
const MAGIC_NUMBER = 5;
const PROTOCOL_COMPRESSION = 7;
const ADDRESS_COMPRESSION = 8;

const VALUE_BYTES: Record<number, number> = {
  [MRU]: 2,
  [ACCM]: 4,
  [MAGIC_NUMBER]: 4,
  [PROTOCOL_COMPRESSION]: 0,
  [ADDRESS_COMPRESSION]: 0,
};

export const MIN_MRU = 128;
const MAX_UNANSWERED_ECHOES = 3;
const MAX_MAGIC_COLLISIONS = 3;
const NO_MAGIC = new Uint8Array(4);

/** What holds until the link opens. */
const DEFAULT_TERMS = {
  peerMru: DEFAULT_MRU,
  sendAccm: ESCAPE_ALL,
  receiveAccm: ESCAPE_ALL,
  shortProtocol: false,
  noAddress: false,
};

export interface LcpHost extends Host {
  protocolRejected(protocol: number): void;
  measuredRoundTrip(ms: number): void;
}

export class Lcp extends Automaton {
  readonly protocol = LCP;
  terms = DEFAULT_TERMS;
  protected override holdOffMs = 1000;
  private echoAt = Infinity;
  private echo = { identifier: -1, sentAt: 0 };
  private unanswered = 0;
  private collisions = 0;

  constructor(
    protected override readonly host: LcpHost,
    private readonly settings: LinkSettings,
  ) {
    super(host);
  }

  protected wishes(): Option[] {
    const { mru, accm } = this.settings;
    this.collisions = 0;
    return [
      ...(mru === DEFAULT_MRU ? [] : [option(MRU, uint16(mru))]),
      ...(accm === undefined ? [] : [accmOption(accm)]),
      option(MAGIC_NUMBER, this.host.random(4)),
      option(PROTOCOL_COMPRESSION),
      option(ADDRESS_COMPRESSION),
    ];
  }

  protected judge({ type, value }: Option): Judgement {
    if (type === AUTHENTICATION) {
      this.host.warn(
        'the peer asks for authentication, which is not supported; turn it off there (pppd: noauth)',
      );
    }
    if (value.length !== VALUE_BYTES[type]) return 'reject';
    const leastMru = this.settings.ipv6 ? MINIMUM_MTU : MIN_MRU; // RFC 5072, section 2
    if (type === MRU && read16(value, 0) < leastMru) return option(MRU, uint16(leastMru));
    if (type !== MAGIC_NUMBER || !(isZero(value) || sameBytes(value, this.magic))) return 'ack';
    if (++this.collisions <= MAX_MAGIC_COLLISIONS) return option(MAGIC_NUMBER, this.host.random(4));
    this.host.warn(
      'the line is looped back: our own frames return; check the cable, and that the far end does not echo',
    );
    return 'ignore';
  }

  protected revise({ type, value }: Option, suggested: Uint8Array | undefined): Option | undefined {
    if (suggested?.length !== value.length) return undefined;
    if (type === MAGIC_NUMBER) return option(type, this.host.random(4));
    if (type === ACCM) return accmOption(read32(value, 0) | read32(suggested, 0));
    const smallerMru =
      type === MRU && read16(suggested, 0) >= MIN_MRU && read16(suggested, 0) < read16(value, 0);
    return smallerMru ? option(type, suggested) : undefined;
  }

  protected override opened(): void {
    const accmOf = (options: readonly Option[]): number => {
      const value = valueOf(options, ACCM);
      return value ? read32(value, 0) : ESCAPE_ALL;
    };
    const mru = valueOf(this.theirs, MRU);
    this.terms = {
      peerMru: mru ? read16(mru, 0) : DEFAULT_MRU,
      sendAccm: accmOf(this.theirs) | (this.settings.accm ?? 0),
      receiveAccm: accmOf(this.ours),
      shortProtocol: valueOf(this.theirs, PROTOCOL_COMPRESSION) !== undefined,
      noAddress: valueOf(this.theirs, ADDRESS_COMPRESSION) !== undefined,
    };
    this.unanswered = 0;
    this.sendEcho(); // to learn the round trip, which paces the compressors' resets
  }

  protected override closed(): void {
    this.terms = DEFAULT_TERMS;
  }

  protected override extra({ code, identifier, data }: Message): boolean {
    if (code < Code.ProtocolReject || code > Code.DiscardRequest) return false;
    if (!this.isOpen) return true;
    if (code === Code.ProtocolReject) this.host.protocolRejected(read16(data, 0));
    if (code === Code.EchoRequest)
      this.sendCut(Code.EchoReply, identifier, prepend([...this.magic], data.subarray(4)));
    if (code === Code.EchoReply && identifier === this.echo.identifier) {
      this.host.measuredRoundTrip(this.host.now - this.echo.sentAt);
    }
    return true;
  }

  rejectProtocol(packet: PppPacket): void {
    this.sendCut(Code.ProtocolReject, this.nextIdentifier(), emitPacket(packet, false));
  }

  /** Any frame from the peer shows that it is there, unless it is our own come back. */
  heard({ protocol, data }: PppPacket): void {
    if (protocol === LCP && !isZero(this.magic) && sameBytes(data.subarray(4, 8), this.magic)) return;
    this.unanswered = 0;
    this.scheduleEcho();
  }

  override tick(): void {
    super.tick();
    if (!this.isOpen || this.host.now < this.echoAt) return;
    if (this.unanswered < MAX_UNANSWERED_ECHOES) return this.sendEcho();
    this.host.warn(`the peer did not answer ${MAX_UNANSWERED_ECHOES} echo requests; starting the link again`);
    this.stop();
    this.start();
  }

  private sendEcho(): void {
    this.unanswered++;
    this.echo = { identifier: this.nextIdentifier(), sentAt: this.host.now };
    this.scheduleEcho();
    this.send(Code.EchoRequest, this.echo.identifier, this.magic);
  }

  private scheduleEcho(): void {
    this.echoAt = this.host.now + (this.settings.echoMs || Infinity);
  }

  private get magic(): Uint8Array {
    return valueOf(this.ours, MAGIC_NUMBER) ?? NO_MAGIC;
  }
}

function accmOption(accm: number): Option {
  return option(ACCM, [...uint16(accm >>> 16), ...uint16(accm & 0xffff)]);
}
