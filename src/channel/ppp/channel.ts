/** A PPP link as a peer's channel, over a serial line or UDP. */
import { copy } from '../../bytes.js';
import type { Arrival, Channel, ChannelHost, ChannelStatus } from '../channel.js';
import { isExcluded } from '../exclude.js';
import { sizeLimit } from '../compressor.js';
import { serviceOf } from '../../stats/services.js';
import { Verdict, isDrop } from '../../stats/verdict.js';
import { formatAddress } from '../../wire/address.js';
import { emitFragment, fragmentPayloadBytes } from '../../wire/fragment.js';
import { Packet } from '../../wire/packet.js';
import { MAX_HEADER_BYTES, maxFrameBytes, parseFrame } from './frame.js';
import { Deframer, stuff } from './hdlc.js';
import { type LinkStatus, PppLink } from './link.js';
import type { LinkSettings } from './settings.js';

const WARNING_QUIET_MS = 30_000;
const MAX_RECENT_WARNINGS = 16;

export interface PppSettings extends LinkSettings {
  /** The MTU that the configuration sets, or Infinity. */
  readonly ceiling: number;
  /** A key of the configuration, as the user gives it. */
  readonly wordKey: (key: string) => string;
}

export class PppChannel implements Channel {
  readonly bundles = false;
  private readonly link: PppLink;
  private now = 0;
  private started = false;
  /** On a serial line. */
  private deframer: Deframer | undefined;
  private last: LinkStatus = { state: 'down' };
  /** When each recent warning was logged. */
  private readonly warnedAt = new Map<string, number>();

  constructor(
    private readonly host: ChannelHost,
    private readonly settings: PppSettings,
  ) {
    this.link = new PppLink(settings, {
      transmit: (frame, accm) => this.write(frame, accm),
      warn: (cause, remedy) => this.warn(cause, remedy),
      changed: () => this.changed(),
    });
  }

  get wakeAt(): number {
    return this.link.wakeAt;
  }

  send(inner: Packet, now: number): Verdict | undefined {
    const { mtu } = this.host.peer;
    this.now = now;
    if (!this.link.carries(inner)) return Verdict.link_down;
    if (inner.length > sizeLimit(inner, mtu)) return Verdict.too_big;
    this.transmit(inner);
    return undefined;
  }

  receive(arrival: Arrival, now: number): void {
    const bytes = arrival.bytes.subarray(arrival.start, arrival.end);
    this.now = now;
    if (this.deframer) return this.deframer.push(bytes);
    // First, since the frame may be answered.
    if (bytes.length > MAX_HEADER_BYTES && parseFrame(bytes) !== undefined) arrival.vouch();
    this.takeFrame(bytes, arrival.wireBytes);
  }

  tick(now: number): void {
    this.now = now;
    this.link.tick(now);
  }

  /** A serial line that is lost ends the link. Over UDP it outlasts a route, for as long as its echoes allow. */
  refresh(now: number): void {
    const { outlet, peer } = this.host;
    const serial = this.settings.accm !== undefined;
    this.now = now;
    this.updateMtu();
    if (outlet.reaches(peer) && !this.started) {
      this.started = true;
      this.deframer = serial ? this.newDeframer() : undefined;
      this.link.start(now);
    } else if (!outlet.reaches(peer) && this.started && serial) {
      this.started = false;
      this.link.stop();
    }
  }

  status(): ChannelStatus {
    const { state, sending, receiving, address, problem } = this.link.status;
    const troubles = problem ? [{ ...problem, remedy: this.word(problem.remedy) }] : [];
    return { link: { state, sending, receiving }, address, troubles };
  }

  close(now: number): void {
    this.now = now;
    this.link.terminate();
  }

  private newDeframer(): Deframer {
    return new Deframer(maxFrameBytes(this.settings.mru), {
      accm: () => this.link.lcp.terms.receiveAccm,
      take: (frame, lineBytes) => this.takeFrame(frame, lineBytes),
    });
  }

  private takeFrame(frame: Uint8Array | undefined, wireBytes: number): void {
    const { host, link } = this;
    let verdict = link.receive(frame, this.now);
    if (verdict === undefined) return host.countOverhead(wireBytes);
    const { bytes, start, end } = link.packet;
    if (!isDrop(verdict)) verdict = host.inbound.fromLink(host.peer, 0, verdict, bytes, start, end);
    host.settle(verdict, wireBytes);
  }

  private transmit(inner: Packet): void {
    const { host, link } = this;
    if (inner.version === 4 && inner.length > link.peerMru) return this.transmitFragments(inner);
    const verdict = link.send(inner, isExcluded(host.peer.policy.exclude, inner));
    if (isDrop(verdict)) host.lose(verdict, 1);
    else this.write(link.frame, link.lcp.terms.sendAccm, inner, verdict);
  }

  /** PPP has no outer packet to fragment, so the inner one is cut, as a router would. */
  private transmitFragments(inner: Packet): void {
    const step = fragmentPayloadBytes(inner, this.link.peerMru);
    const bytes = new Uint8Array(this.link.peerMru);
    const fragment = new Packet();
    for (let from = inner.payloadStart; from < inner.end; from += step) {
      fragment.parse(bytes, 0, emitFragment(inner, from, Math.min(from + step, inner.end), 0, bytes, 0));
      this.transmit(fragment);
    }
  }

  private write(frame: Uint8Array, accm: number, inner?: Packet, outcome = Verdict.plain): void {
    const { peer, outlet } = this.host;
    const bytes = this.settings.accm === undefined ? frame : stuff(frame, accm);
    const at = outlet.reserve(peer, false);
    if (at < 0) return inner && this.host.lose(Verdict.unreachable, 1);
    copy(bytes, 0, bytes.length, outlet.bytes, at);
    if (inner) outlet.load(outcome, serviceOf(inner), inner.length);
    outlet.commit(peer, bytes.length, 0);
  }

  private updateMtu(): void {
    const { peer } = this.host;
    const overUdp = peer.path?.mtu ? peer.path.mtu - peer.overheadBytes - MAX_HEADER_BYTES : Infinity;
    peer.mtu = Math.min(this.link.peerMru, overUdp, this.settings.ceiling);
  }

  private changed(): void {
    const [before, status] = [this.last, this.link.status];
    const { state, sending, receiving, vanJacobson = 'none', address } = status;
    const fields = {
      sending: sending?.codec ?? 'none',
      receiving: receiving?.codec ?? 'none',
      van_jacobson: vanJacobson,
      address: address && formatAddress(address),
    };
    this.updateMtu();
    if (terms(before) === terms(status)) return;
    this.last = status;
    if (state !== before.state) {
      // A link that fails to authenticate goes down again and again, and its warning says why.
      const news = state === 'up' || before.state === 'up';
      this.host.log(news ? 'info' : 'debug', fields, `the PPP link is ${state}`);
    } else if (state === 'up') {
      this.host.log('info', fields, "the PPP link's terms have changed");
    }
    this.host.changed();
  }

  private word(text: string): string {
    return text.replace(/\{([a-z_.]+)\}/g, (_, key: string) => this.settings.wordKey(key));
  }

  private warn(cause: string, remedy?: string): void {
    const { warnedAt, now } = this;
    if (now < (warnedAt.get(cause) ?? -Infinity) + WARNING_QUIET_MS) return;
    if (warnedAt.size === MAX_RECENT_WARNINGS) warnedAt.clear();
    warnedAt.set(cause, now);
    this.host.log('warn', {}, remedy ? `${cause}; ${this.word(remedy)}` : cause);
  }
}

function terms({ state, sending, receiving, vanJacobson, address }: LinkStatus): string {
  return JSON.stringify([state, sending, receiving, vanJacobson, address]);
}
