/**
 * Plays a capture into two simulated gateways as its programs would have sent it through a hold. A program waits
 * for its answer, so a packet that is held delays the answer by as much, and that delays the next request.
 *
 * A packet's *lag* is how much later it goes than the capture has it. It takes on the lag with which the packet
 * that it answers left the hold, or else that of its sender's previous packet. A pause of more than about a round
 * trip is a timer's, and the excess comes off the lag, unless the flow's rhythm shows otherwise.
 */
import type { SimulatedPair } from '../datapath/simulated-pair.js';
import { Packet } from '../wire/packet.js';
import { CauseFinder, type Causes, senderOf } from './causes.js';

/** The longest that an answer takes: a round trip that varies, and a program's own work. */
const ANSWER = { roundTrips: 1.25, ms: 20 };
/** When this much is waiting its turn, the rest of the capture is put back, a step at a time. */
const MAX_WAITING = { packets: 8192, bytes: 4 << 20 };
const STEP_MS = 10;
/** An answer that took this share of a round trip has crossed the link. */
const CROSSING_ROUND_TRIPS = 0.75;
/** What each further packet adds to a bundle's time through both gateways, as measured. So a large group of clients lags a small one. */
const BUNDLED_PACKET_MS = 0.07;

interface Turn extends Partial<Pick<Causes<Turn>, 'pace' | 'answers'>> {
  readonly capturedAt: number;
  readonly side: number;
  /** The least lag that is known so far, and the true one once the packet is sent. */
  lagMs: number;
  /** Its lag on leaving the hold. */
  leftLagMs: number;
  state: 'waiting' | 'held' | 'left';
  /** Shared by the packets that left together: how much longer than usual the link took to bring their answers. */
  crossing?: { jitterMs?: number };
  /** A copy of the packet, while it waits. */
  bytes?: Uint8Array;
  answered?: Turn;
  previous?: Turn;
  /** The turns that wait for this one to change its state. */
  blocked?: Turn[];
}

export class Playback {
  /** How many packets have left, and how many outer packets they saved by leaving together. */
  readonly departures = { packets: 0, saved: 0 };
  private readonly causes = new CauseFinder<Turn>();
  /** By side, oldest first. */
  private readonly held: Turn[][] = [[], []];
  private readonly waiting = { packets: 0, bytes: 0 };
  private readonly packet = new Packet();
  private readonly answerMs: number;
  /** How far the whole capture has been put back. */
  private commonLagMs = 0;

  /** `send` hands a packet to its gateway. */
  constructor(
    private readonly pair: SimulatedPair,
    private readonly roundTripMs: number,
    private readonly send: (packet: Packet) => void,
  ) {
    this.answerMs = ANSWER.roundTrips * roundTripMs + ANSWER.ms;
  }

  /** Takes the capture's packets in order, each with its time on the simulation's clock. */
  add(packet: Packet, capturedAt: number): void {
    const { pair, waiting } = this;
    pair.advance(capturedAt + this.commonLagMs);
    while (waiting.packets >= MAX_WAITING.packets || waiting.bytes >= MAX_WAITING.bytes) {
      this.step();
      this.commonLagMs = pair.now - capturedAt;
    }
    const turn: Turn = {
      capturedAt,
      side: senderOf(packet),
      lagMs: this.commonLagMs,
      leftLagMs: 0,
      state: 'waiting',
      bytes: new Uint8Array(packet.bytes.subarray(packet.start, packet.end)),
    };
    Object.assign(turn, this.causes.add(packet, capturedAt, turn));
    waiting.packets++;
    waiting.bytes += packet.length;
    this.schedule(turn);
  }

  /** To be called when a gateway sends an outer packet, which may hold what it was holding. */
  outerSent(side: number): void {
    if (this.held[side].length > 0) this.pair.after(0, () => this.noteDepartures(side));
  }

  /** Sends all that is still waiting its turn. */
  finish(): void {
    while (this.waiting.packets > 0) this.step();
  }

  private step(): void {
    this.pair.advance(this.pair.now + STEP_MS);
    for (const side of [0, 1]) this.noteDepartures(side); // what a gateway drops leaves with no outer packet
  }

  private schedule(turn: Turn): void {
    const { answered, previous, capturedAt } = turn;
    if (previous?.state === 'waiting') return void (previous.blocked ??= []).push(turn);
    if (answered && answered.state !== 'left') return void (answered.blocked ??= []).push(turn);
    const lagMs = answered
      ? answered.leftLagMs - this.slackMs(turn, answered) + this.jitterChangeMs(turn, answered)
      : previous
        ? previous.lagMs - this.slackMs(turn, previous)
        : 0;
    turn.answered = turn.previous = undefined; // or each turn would keep all the earlier ones in memory
    const at = capturedAt + Math.max(turn.lagMs, lagMs);
    this.pair.after(Math.max(at - this.pair.now, 0), () => this.play(turn));
  }

  /** How much of the time since an earlier packet was spent waiting for a timer. */
  private slackMs({ capturedAt, pace }: Turn, earlier: Turn): number {
    const gapMs = capturedAt - earlier.capturedAt;
    if (pace === 'pause') return 0;
    return pace === 'timer' ? gapMs : Math.max(gapMs - this.answerMs, 0);
  }

  /** Packets that were captured apart each met their own jitter. In one outer packet, all meet the first one's. */
  private jitterChangeMs({ capturedAt, pace, answers }: Turn, answered: Turn): number {
    const { crossing } = answered;
    const gapMs = capturedAt - answered.capturedAt;
    const crossed = gapMs >= CROSSING_ROUND_TRIPS * this.roundTripMs && gapMs <= this.answerMs;
    if (!crossed || pace === 'timer' || !answers || !crossing) return 0;
    answers.quickestMs = Math.min(answers.quickestMs, gapMs);
    const jitterMs = gapMs - answers.quickestMs;
    return (crossing.jitterMs ??= jitterMs) - jitterMs;
  }

  private play(turn: Turn): void {
    const { packet, waiting } = this;
    const bytes = turn.bytes as Uint8Array;
    turn.bytes = undefined;
    turn.lagMs = this.pair.now - turn.capturedAt;
    waiting.packets--;
    waiting.bytes -= bytes.length;
    packet.parse(bytes, 0, bytes.length);
    this.send(packet);
    this.held[turn.side].push(turn);
    this.enter(turn, 'held');
    this.noteDepartures(turn.side);
  }

  /** A channel sends in order, so what it still holds are the latest packets. */
  private noteDepartures(side: number): void {
    const { heldPackets = 0 } = this.pair.workers[side].peers.all[0].channel;
    const held = this.held[side];
    const crossing = {};
    const left = held.splice(0, held.length - heldPackets);
    const joined = Math.max(left.length - 1, 0);
    this.departures.packets += left.length;
    this.departures.saved += joined;
    for (const turn of left) {
      turn.crossing = crossing;
      turn.leftLagMs = this.pair.now - turn.capturedAt + joined * BUNDLED_PACKET_MS;
      this.enter(turn, 'left');
    }
  }

  private enter(turn: Turn, state: Turn['state']): void {
    const { blocked = [] } = turn;
    turn.state = state;
    turn.blocked = undefined;
    for (const each of blocked) this.schedule(each);
  }
}
