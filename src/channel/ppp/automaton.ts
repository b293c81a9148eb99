/**
 * The option negotiation automaton (RFC 1661, section 4), which LCP, IPCP, IPV6CP and CCP all extend.
 * The RFC leaves it to us to end a negotiation that does not converge (section 4.5), so each has a budget
 * of frames, and a protocol that the peer declines stays stopped until the peer or traffic needs it.
 */
import { NO_BYTES } from '../../bytes.js';
import {
  Code,
  MESSAGE_HEADER_BYTES,
  type Message,
  type Option,
  emitMessage,
  emitOptions,
  parseMessage,
  parseOptions,
  sameBytes,
  sameOption,
  valueOf,
} from './control.js';
import { type Host, MAX_TRIES, RESTART_MS } from './host.js';
import { type Event, NEGOTIATING_STATES, type State, TIMED_STATES, transition } from './transitions.js';

// Section 4.6.
const MAX_TERMINATE = 2;
const MAX_FAILURE = 5;

/** The requests, Naks and Rejects that we send in one negotiation. */
const MAX_FRAMES = 30;
/** Silence may be the line's fault, so negotiation is tried this many times, this far apart. */
const MAX_SILENT_ROUNDS = 3;
const HOLD_OFF_MS = 15_000;

/** The answer to one option. Returning another option Naks it; `ignore` drops the whole request. */
export type OptionVerdict = 'ack' | 'reject' | 'ignore' | Option;

export abstract class Automaton {
  abstract readonly protocol: number;
  state: State = 'initial';
  /** The options that each end requested and the other acknowledged. Valid while the state is `opened`. */
  protected ours: readonly Option[] = [];
  protected theirs: readonly Option[] = [];
  /** The codes that the peer has rejected, which are not to be sent again (section 4.3). */
  protected readonly rejectedCodes = new Set<Code>();
  /** Whether the peer has refused the protocol, or our options for it. */
  protected declined = false;

  /** How many Naks we take before an option is left out. */
  protected readonly maxNaksReceived: number = MAX_FAILURE;
  private identifier = 0;
  private requestIdentifier = -1;
  private restarts = 0;
  private counters = { frames: 0, naksSent: 0, naksReceived: 0 };
  private rounds = 0;
  private deadline = Infinity;
  private stoppedAt = 0;
  private ignoreRequestsUntil = -Infinity;
  private refused = false;

  constructor(protected readonly host: Host) {}

  /** Returns the options of our first Configure-Request. */
  protected abstract initialOptions(): Option[];
  protected abstract checkOption(option: Option, request: readonly Option[]): OptionVerdict;
  /** Returns what to request in place of an option that the peer Nak'd with the value `suggested`. */
  protected revise?(option: Option, suggested: Uint8Array): Option | undefined;
  /** Whether an option must stay under negotiation, however many Naks it takes. */
  protected isRequired?(option: Option): boolean;
  /** Handles a message whose code is specific to the protocol. Returns false if the code is unknown. */
  protected receiveOtherCode?(message: Message): boolean;
  protected opened?(): void;
  protected closed?(): void;
  /** Called when the negotiation has used up MAX_FRAMES. */
  protected deadlocked?(): void;
  /** Called when the peer has sent a Terminate-Request. */
  protected terminatedByPeer?(): void;

  get isOpen(): boolean {
    return this.state === 'opened';
  }

  get hasGivenUp(): boolean {
    return this.state === 'stopped';
  }

  get wakeAt(): number {
    return this.deadline;
  }

  /** Whether Max-Failure is reached, so that Naks become Rejects. */
  protected get maxFailureReached(): boolean {
    return this.counters.naksSent >= MAX_FAILURE;
  }

  /** The layer below is up, and the link is wanted. */
  start(): void {
    this.rounds = 0;
    this.restart();
  }

  /** The layer below is down. */
  stop(): void {
    this.on('Down');
  }

  terminate(): void {
    this.on('Close');
  }

  /** Terminates, and is ready to begin again after a pause (section 4.3, on the Close event). */
  abandon(): void {
    this.decline();
    this.on('Close');
    this.on('Open');
  }

  /** The peer sent a Protocol-Reject for this protocol, so not even a Terminate-Request may follow. */
  onProtocolReject(): void {
    this.refused = this.declined = true;
    this.on('RXJ-');
  }

  /** Schedules another negotiation if the protocol has given up, because traffic needs it. */
  retryIfStopped(): void {
    if (!this.hasGivenUp || this.refused) return;
    this.deadline = Math.min(this.deadline, this.stoppedAt + HOLD_OFF_MS);
  }

  tick(): void {
    if (this.host.now < this.deadline) return;
    this.deadline = Infinity;
    if (this.hasGivenUp) this.restart();
    else this.on(this.restarts > 0 ? 'TO+' : 'TO-');
  }

  /** Returns false if the packet is malformed. */
  receive(packet: Uint8Array): boolean {
    const message = parseMessage(packet);
    if (message === undefined) return false;
    switch (message.code) {
      case Code.ConfigureRequest:
        return this.receiveRequest(message);
      case Code.ConfigureAck:
      case Code.ConfigureNak:
      case Code.ConfigureReject:
        return this.receiveReply(message);
      case Code.TerminateRequest:
      case Code.TerminateAck:
        this.declined = true;
        this.on(message.code === Code.TerminateAck ? 'RTA' : 'RTR', message);
        if (message.code === Code.TerminateRequest) this.terminatedByPeer?.();
        return true;
      case Code.CodeReject:
        return this.receiveCodeReject(message.data[0]);
      default:
        if (!this.receiveOtherCode?.(message)) this.on('RUC', message);
        return true;
    }
  }

  /** Returns the options to request after a Nak or Reject; undefined if an essential one was refused. */
  protected reviseRequest(answer: readonly Option[], rejected: boolean): Option[] | undefined {
    const tooManyNaks = this.counters.naksReceived > this.maxNaksReceived;
    return this.ours.flatMap((ours) => {
      const suggested = valueOf(answer, ours.type);
      if (suggested === undefined) return [ours];
      return rejected || (tooManyNaks && !this.isRequired?.(ours))
        ? []
        : (this.revise?.(ours, suggested) ?? []);
    });
  }

  /** How long to wait after giving up, before trying again unasked. */
  protected holdOffMs(): number {
    return this.declined || ++this.rounds >= MAX_SILENT_ROUNDS ? Infinity : HOLD_OFF_MS;
  }

  protected restart(): void {
    this.stop();
    this.resetNegotiation();
    this.on('Open');
    this.on('Up');
  }

  private resetNegotiation(): void {
    this.refused = this.declined = false;
    this.counters = { frames: 0, naksSent: 0, naksReceived: 0 };
    this.rejectedCodes.clear();
    this.ours = this.initialOptions();
  }

  /** Also ignores requests for a while, so that a peer cannot make us renegotiate at line rate. */
  private decline(): void {
    this.declined = true;
    this.ignoreRequestsUntil = this.host.now + RESTART_MS;
  }

  private receiveRequest(message: Message): boolean {
    const options = parseOptions(message.data);
    if (options === undefined) return false;
    if (this.hasGivenUp && this.host.now < this.ignoreRequestsUntil) return true;
    // A peer that begins again may be another peer, with other abilities.
    if (this.hasGivenUp || this.isOpen) this.resetNegotiation();
    const rejects: Option[] = [];
    const naks: Option[] = [];
    for (const each of options) {
      const judgement = this.checkOption(each, options);
      if (judgement === 'ignore') return true;
      if (judgement === 'ack') continue;
      const tooManyNaks = this.maxFailureReached && !this.isRequired?.(each);
      if (judgement === 'reject' || tooManyNaks) rejects.push(each);
      else if (!valueOf(naks, judgement.type)) naks.push(judgement);
    }

    if (rejects.length > 0) {
      this.on('RCR-', { ...message, code: Code.ConfigureReject, data: emitOptions(rejects) });
    } else if (naks.length > 0) {
      this.counters.naksSent++;
      this.on('RCR-', { ...message, code: Code.ConfigureNak, data: emitOptions(naks) });
    } else {
      this.counters.naksSent = 0;
      this.theirs = options;
      this.on('RCR+', { ...message, code: Code.ConfigureAck });
    }
    return true;
  }

  private receiveReply(message: Message): boolean {
    const { code, identifier, data } = message;
    if (identifier !== this.requestIdentifier) return true; // late, or a duplicate
    const options = parseOptions(data);
    if (options === undefined) return false;
    const wasAsked = (each: Option): boolean => this.ours.some((ours) => sameOption(ours, each));
    if (code === Code.ConfigureAck && !sameBytes(data, emitOptions(this.ours))) return false;
    if (code === Code.ConfigureReject && !options.every(wasAsked)) return false;
    this.requestIdentifier = -1;
    if (code !== Code.ConfigureAck && NEGOTIATING_STATES.includes(this.state)) {
      if (code === Code.ConfigureNak) this.counters.naksReceived++;
      const revised = this.reviseRequest(options, code === Code.ConfigureReject);
      if (revised) this.ours = revised;
      else this.abandon();
    }
    this.on(code === Code.ConfigureAck ? 'RCA' : 'RCN', message);
    return true;
  }

  private receiveCodeReject(code: Code | undefined): boolean {
    if (code === undefined) return false;
    const fundamental = code >= Code.ConfigureRequest && code <= Code.CodeReject;
    if (fundamental) this.declined = true;
    else this.rejectedCodes.add(code);
    this.on(fundamental ? 'RXJ-' : 'RXJ+');
    return true;
  }

  /** `message` is the one received, or for a Configure-Request our answer to it. */
  private on(event: Event, message?: Message): void {
    const step = transition(this.state, event);
    if (step === undefined) return;
    if (!TIMED_STATES.includes(step.next) && step.next !== this.state) this.deadline = Infinity;
    this.state = step.next;
    for (const action of step.actions) this.act(action, event, message as Message);
    const extraNaks = Math.min(this.counters.naksReceived, this.maxNaksReceived - MAX_FAILURE);
    if (this.counters.frames < MAX_FRAMES + extraNaks || !NEGOTIATING_STATES.includes(this.state)) return;
    this.decline();
    this.deadlocked?.();
    this.on('TO-');
  }

  private act(action: string, event: Event, message: Message): void {
    switch (action) {
      case 'tlu':
        this.declined = false;
        this.rounds = this.counters.frames = 0;
        this.opened?.();
        return this.host.changed(this);
      case 'tld':
        this.restarts = MAX_TRIES;
        this.closed?.();
        return this.host.changed(this);
      case 'tlf':
        if (!this.hasGivenUp) return;
        this.stoppedAt = this.host.now;
        this.deadline = Math.max(this.host.now + this.holdOffMs(), this.ignoreRequestsUntil);
        return this.host.changed();
      case 'irc':
        this.restarts = NEGOTIATING_STATES.includes(this.state) ? MAX_TRIES : MAX_TERMINATE;
        return;
      case 'zrc':
        this.restarts = 0;
        this.deadline = this.host.now + RESTART_MS;
        return;
      case 'scr':
        this.counters.frames++;
        // A repeat keeps its identifier, so that the answer to the first still counts on a slow line.
        if (event !== 'TO+' || this.requestIdentifier < 0) this.requestIdentifier = this.nextIdentifier();
        return this.sendTimed(Code.ConfigureRequest, this.requestIdentifier, emitOptions(this.ours));
      case 'str':
        return this.sendTimed(Code.TerminateRequest, this.nextIdentifier(), NO_BYTES);
      case 'scn':
        this.counters.frames++;
        return this.send(message.code, message.identifier, message.data);
      case 'sca':
        return this.send(message.code, message.identifier, message.data);
      case 'sta':
        return this.send(Code.TerminateAck, message.identifier, NO_BYTES);
      case 'scj':
        return this.sendTruncated(Code.CodeReject, this.nextIdentifier(), emitMessage(message));
    }
  }

  private sendTimed(code: Code, identifier: number, data: Uint8Array): void {
    this.restarts--;
    this.deadline = this.host.now + RESTART_MS;
    this.send(code, identifier, data);
  }

  protected send(code: Code, identifier: number, data: Uint8Array): void {
    if (this.refused || this.rejectedCodes.has(code)) return;
    this.host.transmit({ protocol: this.protocol, data: emitMessage({ code, identifier, data }) });
  }

  /** Sends as much of the data as the peer's MRU allows. */
  protected sendTruncated(code: Code, identifier: number, data: Uint8Array): void {
    this.send(code, identifier, data.subarray(0, this.host.lcp.terms.peerMru - MESSAGE_HEADER_BYTES));
  }

  protected nextIdentifier(): number {
    return (this.identifier = (this.identifier + 1) & 0xff);
  }
}
