/** The option negotiation automaton (RFC 1661, section 4), which LCP, IPCP, IPV6CP and CCP all extend. */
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
} from './control.js';
import type { PppPacket } from './frame.js';

export const STATES = [
  'initial',
  'starting',
  'closed',
  'stopped',
  'closing',
  'stopping',
  'req-sent',
  'ack-rcvd',
  'ack-sent',
  'opened',
] as const;
export type State = (typeof STATES)[number];

// The table of section 4.1, in its own notation: actions, then the next state. A dash cannot happen.
// prettier-ignore
const TRANSITIONS = {
  //       0     1         2         3             4     5     6         7         8         9
  Up:     '2     irc,scr/6 -         -             -     -     -         -         -         -',
  Down:   '-     -         0         tls/1         0     1     1         1         1         tld/1',
  Open:   'tls/1 1         irc,scr/6 3             5     5     6         7         8         9',
  Close:  '0     tlf/0     2         2             4     4     irc,str/4 irc,str/4 irc,str/4 tld,irc,str/4',
  'TO+':  '-     -         -         -             str/4 str/5 scr/6     scr/6     scr/8     -',
  'TO-':  '-     -         -         -             tlf/2 tlf/3 tlf/3     tlf/3     tlf/3     -',
  'RCR+': '-     -         sta/2     irc,scr,sca/8 4     5     sca/8     sca,tlu/9 sca/8     tld,scr,sca/8',
  'RCR-': '-     -         sta/2     irc,scr,scn/6 4     5     scn/6     scn/7     scn/6     tld,scr,scn/6',
  RCA:    '-     -         sta/2     sta/3         4     5     irc/7     scr/6     irc,tlu/9 tld,scr/6',
  RCN:    '-     -         sta/2     sta/3         4     5     irc,scr/6 scr/6     irc,scr/8 tld,scr/6',
  RTR:    '-     -         sta/2     sta/3         sta/4 sta/5 sta/6     sta/6     sta/6     tld,zrc,sta/5',
  RTA:    '-     -         2         3             tlf/2 tlf/3 6         6         8         tld,scr/6',
  RUC:    '-     -         scj/2     scj/3         scj/4 scj/5 scj/6     scj/7     scj/8     scj/9',
  'RXJ+': '-     -         2         3             4     5     6         6         8         9',
  'RXJ-': '-     -         tlf/2     tlf/3         tlf/2 tlf/3 tlf/3     tlf/3     tlf/3     tld,irc,str/5',
};
type Event = keyof typeof TRANSITIONS;
const TIMED_STATES: readonly State[] = STATES.slice(4, 9);

// Section 4.6.
const RESTART_MS = 3000;
const MAX_TERMINATE = 2;
const MAX_CONFIGURE = 10;
const MAX_FAILURE = 5;

const NOTHING = new Uint8Array(0);

/** What a control protocol needs of its link. */
export interface Host {
  /** The time in milliseconds, as the link was last told it. */
  readonly now: number;
  /** The longest information field that the peer takes. */
  readonly peerMru: number;
  transmit(packet: PppPacket): void;
  random(bytes: number): Uint8Array;
  /** Something that an operator should know. */
  warn(text: string): void;
  /** A protocol opened, or left that state. */
  changed(automaton: Automaton): void;
}

/** An option to offer in its place is a Nak. `ignore` drops the whole request. */
export type Judgement = 'ack' | 'reject' | 'ignore' | Option;

export abstract class Automaton {
  abstract readonly protocol: number;
  state: State = 'initial';
  /** What each end asked for and the other granted. They hold while the state is `opened`. */
  protected ours: readonly Option[] = [];
  protected theirs: readonly Option[] = [];
  /** How long a protocol that gave up waits before it tries again. */
  protected holdOffMs = 15_000;

  private identifier = 0;
  private requestIdentifier = -1;
  private restarts = 0;
  private failures = 0;
  private deadline = Infinity;
  private refused = false;

  constructor(protected readonly host: Host) {}

  /** What we ask for at the start of a negotiation. */
  protected abstract wishes(): Option[];
  protected abstract judge(option: Option, request: readonly Option[]): Judgement;
  /** What to ask for in place of an option that the peer rejected, or would rather see as `suggested`. */
  protected abstract revise(option: Option, suggested: Uint8Array | undefined): Option | undefined;
  /** Takes a message with a code of the protocol's own. Returns false if it has no such code. */
  protected extra?(message: Message): boolean;
  protected opened?(): void;
  protected closed?(): void;

  get isOpen(): boolean {
    return this.state === 'opened';
  }

  /** The layer below is up, and the link is wanted. */
  start(): void {
    this.refused = false;
    this.ours = this.wishes();
    this.on('Open');
    this.on('Up');
  }

  /** The layer below is down. */
  stop(): void {
    this.on('Down');
  }

  terminate(): void {
    this.on('Close');
  }

  /** The peer sent a Protocol-Reject for this protocol. */
  refuse(): void {
    this.refused = true;
    this.on('RXJ-');
  }

  tick(): void {
    if (this.host.now < this.deadline) return;
    this.deadline = Infinity;
    if (this.state !== 'stopped') return this.on(this.restarts > 0 && !this.refused ? 'TO+' : 'TO-');
    if (this.refused) return;
    this.stop();
    this.start();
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
        this.on('RTR', message);
        return true;
      case Code.TerminateAck:
        this.on('RTA');
        return true;
      case Code.CodeReject:
        this.on(message.data[0] <= (Code.CodeReject as number) ? 'RXJ-' : 'RXJ+');
        return true;
      default:
        if (!this.extra?.(message)) this.on('RUC', message);
        return true;
    }
  }

  private receiveRequest(message: Message): boolean {
    const options = parseOptions(message.data);
    if (options === undefined) return false;
    const rejects: Option[] = [];
    const naks: Option[] = [];
    for (const each of options) {
      const judgement = this.judge(each, options);
      if (judgement === 'ignore') return true;
      if (judgement === 'ack') continue;
      if (judgement === 'reject' || this.failures >= MAX_FAILURE) rejects.push(each);
      else naks.push(judgement);
    }

    if (rejects.length > 0) {
      this.on('RCR-', { ...message, code: Code.ConfigureReject, data: emitOptions(rejects) });
    } else if (naks.length > 0) {
      this.failures++;
      this.on('RCR-', { ...message, code: Code.ConfigureNak, data: emitOptions(naks) });
    } else {
      this.failures = 0;
      this.theirs = options;
      this.on('RCR+', { ...message, code: Code.ConfigureAck });
    }
    return true;
  }

  private receiveReply(message: Message): boolean {
    if (message.identifier !== this.requestIdentifier) return true; // late, or a duplicate
    const options = parseOptions(message.data);
    if (options === undefined) return false;
    if (message.code === Code.ConfigureAck && !sameBytes(message.data, emitOptions(this.ours))) return false;
    this.requestIdentifier = -1;
    if (message.code !== Code.ConfigureAck) {
      this.ours = this.ours.flatMap((ours) => {
        const answer = options.find(({ type }) => type === ours.type);
        if (answer === undefined) return [ours];
        return this.revise(ours, message.code === Code.ConfigureNak ? answer.value : undefined) ?? [];
      });
    }
    this.on(message.code === Code.ConfigureAck ? 'RCA' : 'RCN', message);
    return true;
  }

  /** `message` is the one received, or for a Configure-Request our answer to it. */
  private on(event: Event, message?: Message): void {
    const cell = TRANSITIONS[event].split(/ +/)[STATES.indexOf(this.state)];
    if (cell === '-') return;
    const before = this.state;
    this.state = STATES[Number(cell.at(-1))];
    if (!TIMED_STATES.includes(this.state) && this.state !== before) this.deadline = Infinity;
    // A peer that begins again may be another peer, with other abilities.
    if (event.startsWith('RCR') && (before === 'stopped' || before === 'opened')) this.ours = this.wishes();
    for (const action of cell.slice(0, -2).split(',')) this.act(action, event, message as Message);
  }

  private act(action: string, event: Event, message: Message): void {
    switch (action) {
      case 'tlu':
        this.opened?.();
        return this.host.changed(this);
      case 'tld':
        this.restarts = MAX_CONFIGURE;
        this.closed?.();
        return this.host.changed(this);
      case 'tlf':
        if (this.state === 'stopped') this.deadline = this.host.now + this.holdOffMs;
        return;
      case 'irc':
        this.restarts = this.state === 'closing' || this.state === 'stopping' ? MAX_TERMINATE : MAX_CONFIGURE;
        return;
      case 'zrc':
        this.restarts = 0;
        this.deadline = this.host.now + RESTART_MS;
        return;
      case 'scr':
        // A repeat keeps its identifier, so that the answer to the first still counts on a slow line.
        if (event !== 'TO+' || this.requestIdentifier < 0) this.requestIdentifier = this.nextIdentifier();
        return this.sendTimed(Code.ConfigureRequest, this.requestIdentifier, emitOptions(this.ours));
      case 'str':
        return this.sendTimed(Code.TerminateRequest, this.nextIdentifier(), NOTHING);
      case 'sca':
      case 'scn':
        return this.send(message.code, message.identifier, message.data);
      case 'sta':
        return this.send(Code.TerminateAck, message.identifier, NOTHING);
      case 'scj':
        return this.sendCut(Code.CodeReject, this.nextIdentifier(), emitMessage(message));
    }
  }

  private sendTimed(code: Code, identifier: number, data: Uint8Array): void {
    this.restarts--;
    this.deadline = this.host.now + RESTART_MS;
    this.send(code, identifier, data);
  }

  protected send(code: Code, identifier: number, data: Uint8Array): void {
    this.host.transmit({ protocol: this.protocol, data: emitMessage({ code, identifier, data }) });
  }

  /** Sends as much of the data as the peer's MRU allows. */
  protected sendCut(code: Code, identifier: number, data: Uint8Array): void {
    this.send(code, identifier, data.subarray(0, this.host.peerMru - MESSAGE_HEADER_BYTES));
  }

  protected nextIdentifier(): number {
    return (this.identifier = (this.identifier + 1) & 0xff);
  }
}
