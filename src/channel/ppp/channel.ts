/** A PPP link as a peer's channel. On a serial line it also does the framing, whose escapes LCP negotiates. */
import { copy } from '../../bytes.js';
import { Verdict, isDrop } from '../../stats/verdict.js';
import { type Payload, UNLABELLED } from '../../transport/transport.js';
import { formatAddress } from '../../wire/address.js';
import { emitFragment, fragmentPayloadBytes } from '../../wire/fragment.js';
import { Packet } from '../../wire/packet.js';
import type { Channel, ChannelContext, ChannelStatus } from '../channel.js';
import { sizeLimit } from '../compressor.js';
import { isExcluded } from '../exclude.js';
import { MAX_HEADER_BYTES, maxFrameBytes, parseFrame } from './frame.js';
import { Deframer, stuff } from './hdlc.js';
import { type LinkStatus, PppLink } from './link.js';
import type { LinkSettings } from './settings.js';

/** On a dead link the timers run for this long after each try: enough for LCP to start again, and not to repeat itself. */
const TRY_MS = 2000;

/** What a reload may change while the link stays up. */
export interface PppOptions {
  echoMs(): number;
  /** Words a key of the configuration as the user gives it. */
  wordKey(key: string): string;
}

export class PppChannel implements Channel {
  private readonly link: PppLink;
  private now = 0;
  private started = false;
  private deframer: Deframer | undefined;
  private lastLogged: LinkStatus = { state: 'down' };

  constructor(
    private readonly context: ChannelContext,
    private readonly settings: LinkSettings,
    private readonly options: PppOptions,
  ) {
    const events = {
      transmit: (frame: Uint8Array, accm: number) => this.write(frame, accm),
      warn: (cause: string, remedy?: string) =>
        context.warn(remedy ? `${cause}; ${this.word(remedy)}` : cause),
      changed: () => this.changed(),
    };
    this.link = new PppLink(settings, events, context.path.rtt);
  }

  get wakeAt(): number {
    return this.context.path.liveness.outage.hold(this.link.wakeAt, TRY_MS);
  }

  get mtu(): number {
    return Math.min(this.link.lcp.terms.peerMru, (this.context.writer.mtu || Infinity) - MAX_HEADER_BYTES);
  }

  send(inner: Packet): Verdict | undefined {
    if (!this.link.carries(inner)) return Verdict.link_down;
    if (inner.length > sizeLimit(inner, this.context.mtu)) return Verdict.too_big;
    this.transmit(inner);
    return undefined;
  }

  receive(payload: Payload, now: number): void {
    const bytes = payload.bytes.subarray(payload.start, payload.end);
    this.now = now;
    if (this.deframer) return this.deframer.push(bytes);
    // This comes first, since the frame may be answered.
    if (bytes.length > MAX_HEADER_BYTES && parseFrame(bytes) !== undefined) this.context.confirmSender();
    this.receiveFrame(bytes, payload.wireBytes);
  }

  tick(now: number): void {
    this.link.tick(now);
  }

  /** A serial line that is lost ends the link. Over UDP it outlasts a route, for as long as its echoes allow. */
  refresh(now: number): void {
    const reachable = this.context.writer.mtu > 0;
    const serial = this.settings.accm !== undefined;
    this.link.setEchoInterval(this.options.echoMs(), now);
    if (reachable && !this.started) {
      this.started = true;
      this.deframer = serial ? this.newDeframer() : undefined;
      this.link.start(now);
      this.context.path.liveness.isNegotiating = !serial;
    } else if (!reachable && this.started && serial) {
      this.started = false;
      this.link.stop();
    }
  }

  status(): ChannelStatus {
    const { state, sending, receiving, address, problem } = this.link.status;
    const worded = problem && { ...problem, remedy: this.word(problem.remedy) };
    return { link: { state, sending, receiving }, address, problem: worded };
  }

  close(): void {
    this.link.lcp.terminate();
    this.context.path.liveness.isNegotiating = false;
  }

  private newDeframer(): Deframer {
    return new Deframer(maxFrameBytes(this.settings.mru), {
      accm: () => this.link.lcp.terms.receiveAccm,
      take: (frame, lineBytes) => this.receiveFrame(frame, lineBytes),
    });
  }

  private receiveFrame(frame: Uint8Array | undefined, wireBytes: number): void {
    const { context, link } = this;
    const verdict = link.receive(frame, this.now);
    if (verdict === undefined) context.countOverhead(wireBytes);
    else if (isDrop(verdict)) context.dropInbound(verdict);
    else context.deliver(link.packet, verdict, 0, wireBytes);
  }

  private transmit(inner: Packet): void {
    const { context, link } = this;
    if (inner.version === 4 && inner.length > link.lcp.terms.peerMru) return this.transmitFragments(inner);
    const verdict = link.send(inner, isExcluded(context.codecs.policy.exclude, inner));
    if (isDrop(verdict)) context.dropOutbound(verdict, 1);
    else this.write(link.frame, link.lcp.terms.sendAccm, inner, verdict);
  }

  /** PPP has no outer packet to fragment, so the inner one is cut, as a router would. */
  private transmitFragments(inner: Packet): void {
    const { peerMru } = this.link.lcp.terms;
    const step = fragmentPayloadBytes(inner, peerMru);
    const bytes = new Uint8Array(peerMru);
    const fragment = new Packet();
    for (let from = inner.payloadStart; from < inner.end; from += step) {
      fragment.parse(bytes, 0, emitFragment(inner, from, Math.min(from + step, inner.end), 0, bytes, 0));
      this.transmit(fragment);
    }
  }

  private write(frame: Uint8Array, accm: number, inner?: Packet, outcome = Verdict.plain): void {
    const { context } = this;
    const bytes = this.settings.accm === undefined ? frame : stuff(frame, accm);
    const at = context.writer.reserve(false);
    if (at < 0) return inner && context.dropOutbound(Verdict.unreachable, 1);
    copy(bytes, 0, bytes.length, context.writer.bytes, at);
    if (inner) context.countSent(inner, outcome);
    context.writer.commit(bytes.length, UNLABELLED, 0);
  }

  private changed(): void {
    const [before, status] = [this.lastLogged, this.link.status];
    this.context.path.liveness.isNegotiating = this.deframer === undefined && status.state === 'down';
    if (terms(before) === terms(status)) return;
    this.lastLogged = status;
    const { state, sending, receiving, vanJacobson = 'none', address } = status;
    const fields = {
      sending: sending?.codec ?? 'none',
      receiving: receiving?.codec ?? 'none',
      van_jacobson: vanJacobson,
      address: address && formatAddress(address),
    };
    if (state !== before.state) {
      // A link that fails to authenticate goes down again and again, and its warning says why.
      const notable = state === 'up' || before.state === 'up';
      this.context.log(notable ? 'info' : 'debug', fields, `the PPP link is ${state}`);
    } else if (state === 'up') {
      this.context.log('info', fields, "the PPP link's terms have changed");
    }
    this.context.channelChanged();
  }

  private word(text: string): string {
    return text.replace(/\{([a-z_.]+)\}/g, (_, key: string) => this.options.wordKey(key));
  }
}

function terms({ state, sending, receiving, vanJacobson, address }: LinkStatus): string {
  return JSON.stringify([state, sending, receiving, vanJacobson, address]);
}
