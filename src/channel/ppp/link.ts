/**
 * One end of a PPP link: IP packets on one side, frames on the other. It does no I/O and reads no clock.
 *
 *     LCP opens ─ PAP or CHAP, if either end asks ─┬─ IPCP   ─ IPv4 flows
 *                                                  ├─ IPV6CP ─ IPv6 flows
 *                                                  └─ CCP    ─ each direction that agreed on a method is compressed
 */
import { randomBytes } from 'node:crypto';
import {
  LOOPED,
  type LinkProblem,
  NO_AGREEMENT,
  NO_NETWORK,
  PAP_NOT_ALLOWED,
  weAreRefused,
} from '../../health/ppp.js';
import { RttEstimator } from '../../path/rtt.js';
import { Verdict } from '../../stats/verdict.js';
import type { Packet } from '../../wire/packet.js';
import { Authentication } from './authentication.js';
import type { Automaton } from './automaton.js';
import { Ccp, type Method } from './ccp.js';
import { CHAP, IP, IPV6, LCP, PAP, type PppPacket, emitFrame, isCompressed, parseFrame } from './frame.js';
import { ESCAPE_ALL } from './hdlc.js';
import type { Host } from './host.js';
import { Ipcp, Ipv6cp } from './ipcp.js';
import { Lcp } from './lcp.js';
import type { LinkSettings } from './settings.js';
import { Traffic, protocolOf } from './traffic.js';

export interface LinkEvents {
  /** Sends a control frame, in order with the data frames. On a serial line, `accm` says what to escape. */
  transmit(frame: Uint8Array, accm: number): void;
  /** In a remedy, keys of the configuration stand in braces. */
  warn(cause: string, remedy?: string): void;
  /** `status` may be different. */
  changed(): void;
  /** Stands in for the system's random numbers. */
  random?(bytes: number): Uint8Array;
}

export interface LinkStatus {
  readonly state: 'down' | 'negotiating' | 'up';
  readonly sending?: Method;
  readonly receiving?: Method;
  /** The directions in which TCP/IP headers are compressed, if there are any. */
  readonly vanJacobson?: 'sending' | 'receiving' | 'both';
  /** The IPv4 address that the peer has assigned to us. */
  readonly address?: Uint8Array;
  readonly problem?: LinkProblem;
}

export class PppLink implements Host {
  now = 0;
  readonly lcp: Lcp;
  private readonly ccp: Ccp;
  private readonly ipcp: Ipcp;
  private readonly networks = new Map<number, Automaton>();
  private readonly upper: Automaton[];
  private readonly traffic: Traffic;
  /** Defined while LCP is open. */
  private authentication?: Authentication;
  private inNetworkPhase = false;
  private problem?: LinkProblem;

  constructor(
    readonly settings: LinkSettings,
    private readonly events: LinkEvents,
    readonly rtt = new RttEstimator(),
  ) {
    const { networks } = this;
    this.lcp = new Lcp(this);
    this.ccp = new Ccp(this);
    this.ipcp = new Ipcp(this);
    if (settings.ipv4) networks.set(IP, this.ipcp);
    if (settings.ipv6) networks.set(IPV6, new Ipv6cp(this));
    this.upper = [...(settings.compression.length > 0 ? [this.ccp] : []), ...networks.values()];
    this.traffic = new Traffic(settings, this.lcp, this.ccp, this.ipcp, networks);
  }

  /** The frame that `send` made. */
  get frame(): Uint8Array {
    return this.traffic.frame;
  }

  /** The IP packet that `receive` found. It borrows the frame, unless that was compressed. */
  get packet(): Packet {
    return this.traffic.packet;
  }

  get status(): LinkStatus {
    const { problem, ccp, ipcp } = this;
    if (!this.inNetworkPhase) return { state: this.lcp.isOpen ? 'negotiating' : 'down', problem };
    const oneWay = ipcp.compressor ? 'sending' : ipcp.decompressor && 'receiving';
    return {
      state: this.isUp ? 'up' : 'negotiating',
      sending: ccp.sending,
      receiving: ccp.receiving,
      vanJacobson: ipcp.compressor && ipcp.decompressor ? 'both' : oneWay,
      address: ipcp.assigned,
      problem,
    };
  }

  /** When `tick` next has something to do; Infinity for never. Any other call can change it. */
  get wakeAt(): number {
    let earliest = Math.min(this.lcp.wakeAt, this.authentication?.wakeAt ?? Infinity);
    for (const { wakeAt } of this.upper) earliest = Math.min(earliest, wakeAt);
    return earliest;
  }

  private get isUp(): boolean {
    return this.inNetworkPhase && [...this.networks.values()].some(({ isOpen }) => isOpen);
  }

  /** Starts negotiating, now that the line is open. */
  start(now: number): void {
    this.now = now;
    this.lcp.start();
  }

  /** Ends the link because the line is lost, and forgets its problem. */
  stop(): void {
    this.problem = undefined;
    this.lcp.stop();
    this.changed();
  }

  setEchoInterval(ms: number, now: number): void {
    this.now = now;
    this.lcp.setEchoInterval(ms);
  }

  tick(now: number): void {
    this.now = now;
    this.lcp.tick();
    this.authentication?.tick();
    for (const automaton of this.upper) automaton.tick();
    this.ccp.requestResets();
  }

  /** Whether the packet's IP version is open. If its negotiation was given up, asking starts another. */
  carries(inner: Packet): boolean {
    const network = this.networks.get(protocolOf(inner));
    network?.retryIfStopped();
    return network?.isOpen ?? false;
  }

  /** Unless the verdict is a drop, `frame` is what to send. It must be sent, or the peer's history has a gap. */
  send(inner: Packet, excluded: boolean): Verdict {
    return this.carries(inner) ? this.traffic.send(inner, excluded) : Verdict.link_down;
  }

  /**
   * `frame` is undefined for one that arrived damaged. Returns undefined for a control frame. After an
   * outcome, `packet` is the IP packet.
   */
  receive(frame: Uint8Array | undefined, now: number): Verdict | undefined {
    this.now = now;
    const packet = frame && parseFrame(frame);
    if (packet === undefined) {
      this.ipcp.decompressor?.lost();
      return Verdict.bad_frame;
    }
    const { protocol, data } = packet;
    const control = (wellFormed: boolean): Verdict | undefined =>
      wellFormed ? undefined : Verdict.bad_frame;
    if (protocol === LCP) return control(this.lcp.receive(data));
    this.lcp.heard();
    if (this.authentication && (protocol === PAP || protocol === CHAP))
      return control(this.authentication.receive(packet));
    if (!this.inNetworkPhase) return Verdict.link_down; // RFC 1661, sections 3.4 and 3.5

    const automaton = this.upper.find((each) => each.protocol === protocol);
    const verdict = automaton ? control(automaton.receive(data)) : this.traffic.receive(packet);
    if (verdict === Verdict.out_of_sync) this.lcp.suspectLoop();
    this.ccp.requestResets();
    return verdict;
  }

  // What follows is for the control protocols.

  /** LCP is always sent in full, so that it is understood whatever the peer thinks was agreed. */
  transmit(packet: PppPacket): void {
    const { noAddress, sendAccm } = this.lcp.terms;
    const isLcp = packet.protocol === LCP;
    this.events.transmit(emitFrame(packet, false, noAddress && !isLcp), isLcp ? ESCAPE_ALL : sendAccm);
  }

  random(bytes: number): Uint8Array {
    return this.events.random?.(bytes) ?? randomBytes(bytes);
  }

  warn(cause: string, remedy?: string): void {
    this.events.warn(cause, remedy);
  }

  report(problem: LinkProblem): void {
    if (problem.cause === this.problem?.cause) return;
    if (problem === NO_AGREEMENT && this.problem?.kind === 'ppp_authentication') return; // which says more
    this.problem = problem;
    this.warn(problem.cause, problem.remedy);
    this.events.changed();
  }

  changed(layer?: { readonly protocol: number }): void {
    if (layer === this.lcp && this.lcp.isOpen) this.authenticate();
    else if (layer === this.lcp) this.tearDown();
    if (layer === this.ccp) this.peerLostPackets(); // those on their way as compression began or ended

    if (this.isUp) this.lcp.succeeded();
    if (this.isUp || (this.problem === LOOPED && !this.lcp.looped)) this.problem = undefined;
    const stranded = this.inNetworkPhase && [...this.networks.values()].every(({ hasGivenUp }) => hasGivenUp);
    if (stranded) this.report(this.lcp.declinedPap ? PAP_NOT_ALLOWED : NO_NETWORK);
    this.events.changed();
  }

  private authenticate(): void {
    this.authentication = new Authentication(this, this.lcp.authTerms);
    this.passed();
  }

  private tearDown(): void {
    const unfinished = this.authentication?.end();
    this.authentication = undefined;
    this.inNetworkPhase = false;
    for (const each of this.upper) each.stop();
    // The peer's Terminate-Request stands in for a verdict that was lost (RFC 1994, section 4.1).
    if (unfinished && this.lcp.state === 'stopping') this.report(weAreRefused(unfinished));
  }

  passed(): void {
    this.authentication?.advance();
    if (this.inNetworkPhase || !this.authentication?.passed) return;
    this.inNetworkPhase = true;
    this.traffic.start();
    for (const each of this.upper) each.start();
  }

  failed(problem: LinkProblem): void {
    this.lcp.abandon();
    this.report(problem);
  }

  protocolRejected(protocol: number): void {
    this.traffic.onProtocolReject(protocol);
    const layer = isCompressed(protocol) ? this.ccp : this.networks.get(protocol);
    if (layer?.isOpen) layer.abandon();
    this.upper.find((each) => each.protocol === protocol)?.onProtocolReject();
    this.changed();
  }

  peerLostPackets(): void {
    this.ipcp.compressor?.forget();
  }
}
