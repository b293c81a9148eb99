/**
 * One end of a PPP link: IP packets on one side, frames on the other. It does no I/O and reads no clock.
 *
 *     LCP opens ─┬─ IPCP   ─ IPv4 flows
 *                ├─ IPV6CP ─ IPv6 flows
 *                └─ CCP    ─ each direction is compressed, if a method was agreed for it
 */
import { randomBytes } from 'node:crypto';
import { Verdict } from '../tunnel/verdict.js';
import { statedLength } from '../wire/ip.js';
import { Packet } from '../wire/packet.js';
import type { Automaton } from './automaton.js';
import { Ccp, type CcpHost, type Method } from './ccp.js';
import type { PppDecompressor } from './compression.js';
import {
  COMPRESSED,
  IP,
  IPV6,
  LCP,
  type PppPacket,
  STAC_LZS,
  emitFrame,
  isCompressed,
  parseFrame,
} from './frame.js';
import { ESCAPE_ALL } from './hdlc.js';
import { Ipcp, Ipv6cp } from './ipcp.js';
import { Lcp, type LcpHost } from './lcp.js';
import type { LinkSettings } from './settings.js';
import { StacCompressor, StacDecompressor } from './stac.js';

export interface LinkEvents {
  /** Sends a control frame, in order with the data frames. On a serial line, `accm` says what to escape. */
  transmit(frame: Uint8Array, accm: number): void;
  warn(text: string): void;
  /** `status` is different. */
  changed(): void;
  /** Stands in for the system's random numbers. */
  random?(bytes: number): Uint8Array;
}

export interface LinkStatus {
  readonly state: 'down' | 'negotiating' | 'up';
  readonly sending?: Method;
  readonly receiving?: Method;
}

/** Protocol 0x4021 is LZS without CCP: one history and no check value (RFC 1974, section 2). */
const WITHOUT_CCP = { histories: 1, check: 'none' } as const;

export class PppLink implements LcpHost, CcpHost {
  now = 0;
  /** The frame that `send` made. */
  frame: Uint8Array = new Uint8Array(0);
  /** The IP packet that `receive` found. It borrows the frame, unless that was compressed. */
  readonly packet = new Packet();

  readonly lcp: Lcp;
  private readonly ccp: Ccp;
  private readonly networks = new Map<number, Automaton>();
  private readonly upper: Automaton[];
  private roundTripMs: number | undefined;
  private bareCompressor?: StacCompressor;
  private bareDecompressor?: StacDecompressor;

  constructor(
    private readonly settings: LinkSettings,
    private readonly events: LinkEvents,
  ) {
    this.lcp = new Lcp(this, settings);
    this.ccp = new Ccp(this, settings);
    if (settings.ipv4) this.networks.set(IP, new Ipcp(this, settings));
    if (settings.ipv6) this.networks.set(IPV6, new Ipv6cp(this));
    this.upper = [...(settings.compression.length > 0 ? [this.ccp] : []), ...this.networks.values()];
  }

  get status(): LinkStatus {
    const isUp = [...this.networks.values()].some(({ isOpen }) => isOpen);
    const state = isUp ? 'up' : this.lcp.isOpen ? 'negotiating' : 'down';
    return { state, sending: this.ccp.sending, receiving: this.ccp.receiving };
  }

  /** The line is there. */
  start(now: number): void {
    this.now = now;
    this.lcp.start();
  }

  /** The line is gone. */
  stop(): void {
    this.lcp.stop();
  }

  /** Tells the peer that we are going. */
  terminate(): void {
    this.lcp.terminate();
  }

  tick(now: number): void {
    this.now = now;
    for (const automaton of [this.lcp, ...this.upper]) automaton.tick();
    this.ccp.requestResets(this.roundTripMs);
  }

  carries(inner: Packet): boolean {
    return this.networks.get(inner.version === 4 ? IP : IPV6)?.isOpen ?? false;
  }

  /** Unless the verdict is a drop, `frame` is what to send. It must be sent, or the peer's history has a gap. */
  send(inner: Packet, excluded: boolean): Verdict {
    if (!this.carries(inner)) return Verdict.link_down;
    const native = {
      protocol: inner.version === 4 ? IP : IPV6,
      data: inner.bytes.subarray(inner.start, inner.end),
    };
    const { compressor = this.bareCompressor, sending } = this.ccp;
    // Without order, checksums vouch for the history (see `restore`): Deflate needs one, and all need it right.
    const vouches = (): boolean =>
      inner.checksumsHold() && (sending?.codec !== 'deflate' || inner.hasDataChecksum());
    const bypasses = excluded || !(this.settings.ordered || vouches());
    let packet: PppPacket = native;
    if (bypasses) compressor?.bypass(native);
    else packet = compressor?.compress(native, inner.flowHash() >>> 8) ?? native;
    if (packet.protocol === COMPRESSED && compressor === this.bareCompressor)
      packet = { ...packet, protocol: STAC_LZS };

    const extended = sending?.codec === 'lzs' && sending.check === 'extended'; // RFC 1974, section 5.1
    const { shortProtocol, noAddress } = this.lcp.terms;
    this.frame = emitFrame(packet, shortProtocol && !(extended && packet !== native), noAddress);
    if (packet !== native) return Verdict.compressed;
    if (excluded) return Verdict.excluded;
    return compressor && !bypasses ? Verdict.no_gain : Verdict.plain;
  }

  /** Returns undefined for a control frame. After an outcome, `packet` is the IP packet. */
  receive(frame: Uint8Array, now: number): Verdict | undefined {
    this.now = now;
    const packet = parseFrame(frame);
    if (packet === undefined) return Verdict.bad_frame;
    const { protocol } = packet;
    this.lcp.heard(packet);
    if (protocol !== LCP && !this.lcp.isOpen) return Verdict.link_down;

    const automaton = protocol === LCP ? this.lcp : this.upper.find((each) => each.protocol === protocol);
    if (automaton) return automaton.receive(packet.data) ? undefined : Verdict.bad_frame;
    if (protocol === STAC_LZS && this.bareDecompressor)
      return this.restoreBare(this.bareDecompressor, packet);
    const verdict = this.restore(this.ccp.decompressor, packet);
    this.ccp.requestResets(this.roundTripMs);
    return verdict;
  }

  private restoreBare(decompressor: StacDecompressor, { data }: PppPacket): Verdict | undefined {
    const verdict = this.restore(decompressor, { protocol: COMPRESSED, data });
    // There is no CCP to ask for a reset, so the next packet that stands alone has to do.
    for (const request of decompressor.resetRequests(this.now)) decompressor.acknowledge(request);
    return verdict;
  }

  private restore(decompressor: PppDecompressor | undefined, received: PppPacket): Verdict | undefined {
    const compressed = isCompressed(received.protocol);
    const packet = decompressor ? decompressor.decompress(received) : received;
    if (packet === undefined || isCompressed(packet.protocol)) return Verdict.out_of_sync;
    const network = this.networks.get(packet.protocol);
    const whole = network !== undefined && this.parseInner(packet);

    // Deflate does not number native packets, and starts again from zero at each reset. So where frames
    // can be reordered or repeated, a right number does not prove a right history; the checksums must.
    const suspect = network
      ? !whole || (!this.settings.ordered && !this.packet.checksumsHold())
      : !this.settings.ordered;
    if (compressed && suspect) {
      decompressor?.distrust();
      return Verdict.out_of_sync;
    }
    if (network === undefined) return void this.lcp.rejectProtocol(packet);
    if (!network.isOpen) return Verdict.link_down;
    if (!whole) return Verdict.bad_inner;
    return compressed ? Verdict.compressed : Verdict.plain;
  }

  /** The information field may be padded (RFC 1661, section 2). */
  private parseInner({ protocol, data }: PppPacket): boolean {
    const length = Math.min(statedLength(data, 0), data.length);
    return this.packet.parse(data, 0, length) && this.packet.version === (protocol === IP ? 4 : 6);
  }

  // What follows is for the control protocols.

  get peerMru(): number {
    return this.lcp.terms.peerMru;
  }

  get shortProtocol(): boolean {
    return this.lcp.terms.shortProtocol;
  }

  /** LCP is always sent in full, so that it is understood whatever the peer thinks was agreed. */
  transmit(packet: PppPacket): void {
    const { noAddress, sendAccm } = this.lcp.terms;
    const isLcp = packet.protocol === LCP;
    this.events.transmit(emitFrame(packet, false, noAddress && !isLcp), isLcp ? ESCAPE_ALL : sendAccm);
  }

  random(bytes: number): Uint8Array {
    return this.events.random?.(bytes) ?? randomBytes(bytes);
  }

  warn(text: string): void {
    this.events.warn(text);
  }

  changed(automaton: Automaton): void {
    if (automaton === this.lcp) {
      const { compression, level, lzs } = this.settings;
      const bare = this.lcp.isOpen && compression.includes('lzs');
      this.bareDecompressor = bare ? new StacDecompressor(WITHOUT_CCP) : undefined;
      this.bareCompressor =
        bare && lzs.withoutCcp ? new StacCompressor({ ...WITHOUT_CCP, level, mru: this.peerMru }) : undefined;
      for (const each of this.upper) {
        if (this.lcp.isOpen) each.start();
        else each.stop();
      }
    }
    this.events.changed();
  }

  protocolRejected(protocol: number): void {
    if (protocol === STAC_LZS) this.bareCompressor = undefined;
    const carrier = isCompressed(protocol) ? this.ccp : this.networks.get(protocol);
    (carrier ?? this.upper.find((each) => each.protocol === protocol))?.refuse();
  }

  measuredRoundTrip(ms: number): void {
    this.roundTripMs = ms;
  }
}
