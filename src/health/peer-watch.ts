/** Reads one peer's counters once a second, and says what is wrong. It does no I/O and reads no clock. */
import type { Liveness } from '../path/liveness.js';
import {
  type Bytes,
  type Direction,
  type DirectionCounters,
  NO_BYTES,
  type PeerCounters,
} from '../stats/peer-counters.js';
import { OUTCOMES, Verdict } from '../stats/verdict.js';
import { type Facts, type Symptom, isRefusedHistory, keepalivesDominate } from './peers.js';

interface DropRule {
  readonly way: Direction;
  /** Whether only a compressed packet that crosses shows that the fault is gone. */
  readonly ofCompressed: boolean;
  /** The drop must occur in this many seconds: more than one, where a damaged or early packet may cause it. */
  readonly seconds: number;
  /** How many packets that cross it takes to outweigh one drop, where the fault lets some cross. */
  readonly weight?: number;
}

/** The drops that are caused by a setting or a fault, and not by ordinary running. */
const DROP_RULES = {
  unknown_cpi: { way: 'rx', ofCompressed: true, seconds: 1 },
  dictionary_mismatch: { way: 'rx', ofCompressed: true, seconds: 1, weight: 10 },
  wrong_mode: { way: 'rx', ofCompressed: true, seconds: 1 },
  corrupt: { way: 'rx', ofCompressed: true, seconds: 2 },
  forbidden_source: { way: 'rx', ofCompressed: false, seconds: 3 },
  unreachable: { way: 'tx', ofCompressed: false, seconds: 2 },
  send_failed: { way: 'tx', ofCompressed: false, seconds: 2 },
  looped: { way: 'tx', ofCompressed: false, seconds: 1, weight: 10 },
  link_down: { way: 'tx', ofCompressed: false, seconds: 3 },
} satisfies Partial<Record<keyof typeof Verdict, DropRule>>;

type DropSymptom = keyof typeof DROP_RULES;

const RULES = Object.entries(DROP_RULES) as [DropSymptom, DropRule][];

/** A fault has ended after this many seconds with no drop. The wait is long without traffic, as a stalled TCP retries ever more seldom. */
const QUIET_S = { disproved: 2, otherTraffic: 10, noTraffic: 30 };

/** A peer that has history, where we have none, keeps sending offers of it. This many drops a second are only those offers. */
const MAX_OFFERS = 3;

/** The cost is judged on sums that halve in ten minutes, so that one download does not decide. */
const COST_DECAY = 0.5 ** (1 / 600);
const COST_MIN_BYTES = 50_000;
const COST_MIN_SHARE = 0.005;
const COST_S = 10;
const COST_IDLE_S = 600;
/** With fewer bytes, the traffic must have gone on this long, and cost this much more. */
const SPARSE = { seconds: 150, share: 0.25 };

const TALLIES = [
  'inner',
  'wire',
  'own',
  'carried',
  'compressed',
  ...RULES.map(([reason]) => reason),
] as const;

/** How much one direction's counters grew between two readings. */
class Growth {
  /** In the order of TALLIES. A hub has thousands of these, so they keep only what is read. */
  private readonly last = TALLIES.map(() => 0);

  read({ innerBytes, wireBytes, ownBytes, verdicts }: DirectionCounters): Delta {
    let carried = 0;
    for (let verdict = 0; verdict < OUTCOMES.length; verdict++) carried += verdicts[verdict];
    const totals = [innerBytes, wireBytes, ownBytes, carried, verdicts[Verdict.compressed]];
    for (const [reason] of RULES) totals.push(verdicts[Verdict[reason]]);
    const delta = {} as Delta;
    for (const [i, name] of TALLIES.entries()) {
      delta[name] = Math.max(totals[i] - this.last[i], 0);
      this.last[i] = totals[i];
    }
    return delta;
  }
}

type Delta = Record<(typeof TALLIES)[number], number>;

/** A run of drops for one reason. */
interface Run {
  seconds: number;
  quiet: number;
  maxQuiet: number;
}

export class PeerWatch {
  private readonly tx = new Growth();
  private readonly rx = new Growth();
  /** The CPI of the last drops that counted as a fault. */
  cpi = 0;
  /** Sums over both directions, which decay. */
  recent = { inner: 0, wire: 0, own: 0, packets: 0 };
  private readonly runs = new Map<DropSymptom, Run>();
  private costlySeconds = 0;
  private idleSeconds = 0;
  /** Since traffic began, after the last long pause. */
  private activeSeconds = 0;

  /** Forgets what was seen under the old settings. */
  reconfigured(): void {
    this.runs.clear();
    this.recent = { inner: 0, wire: 0, own: 0, packets: 0 };
    this.activeSeconds = 0;
  }

  /** While this is true, no second may be skipped. */
  get isCountingDrops(): boolean {
    return this.runs.size > 0;
  }

  /** Stands for the ticks of some seconds in which no counter grew. */
  skip(seconds: number): void {
    if (seconds > 0) this.followCost(NO_BYTES, 0, 0, seconds);
  }

  /** Returns what the peer has newly carried. */
  tick(counters: PeerCounters, isDown = false): Bytes {
    const [tx, rx] = [this.tx.read(counters.tx), this.rx.read(counters.rx)];
    const bytes: Bytes = [tx.inner, tx.wire, rx.inner, rx.wire];
    for (const [reason, rule] of RULES)
      this.followDrops(reason, rule, rule.way === 'tx' ? tx : rx, counters.rx.cpi);
    const ownBytes = tx.own + rx.own;
    // What an outage costs says nothing of the settings, during it or afterwards.
    if (isDown) this.costlySeconds = 0;
    else this.followCost(bytes, ownBytes, tx.carried + rx.carried, 1);
    return bytes;
  }

  /** The most serious come first. */
  symptoms({ tunnel, neverAnswered }: Liveness, peer?: Facts['peer']): Symptom[] {
    const symptoms: Symptom[] = [];
    for (const [reason, { seconds }] of this.runs)
      if (seconds >= DROP_RULES[reason].seconds) symptoms.push(reason);
    // Drops of our own may be why a check goes unanswered, and say more.
    if (symptoms.length === 0 && tunnel.fault) symptoms.push(tunnel.fault);
    if (neverAnswered && !symptoms.some((each) => each in DROP_RULES)) symptoms.unshift('never_answered');
    // What encryption costs is the price of privacy, so it counts only while a setting would lower it.
    const isCurable = !peer?.encrypt || peer.history === 'off' || keepalivesDominate(peer, this.recent);
    if (symptoms.length === 0 && this.costlySeconds >= COST_S && isCurable) symptoms.push('not_saving');
    return symptoms;
  }

  private followDrops(
    reason: DropSymptom,
    { ofCompressed, weight = 1 }: DropRule,
    delta: Delta,
    cpi: number,
  ): void {
    const run = this.runs.get(reason);
    const offers = isRefusedHistory(reason, cpi) ? MAX_OFFERS : 0;
    const dropped = Math.max(delta[reason] - offers, 0);
    if (run === undefined && dropped === 0) return;
    const disproofs = ofCompressed ? delta.compressed : delta.carried;
    if (dropped * weight > disproofs) {
      if (ofCompressed) this.cpi = cpi;
      this.runs.set(reason, { seconds: (run?.seconds ?? 0) + 1, quiet: 0, maxQuiet: QUIET_S.noTraffic });
    } else if (run) {
      if (delta.carried > 0)
        run.maxQuiet = Math.min(run.maxQuiet, disproofs > 0 ? QUIET_S.disproved : QUIET_S.otherTraffic);
      if (++run.quiet >= run.maxQuiet) this.runs.delete(reason);
    }
  }

  private followCost(
    [txInner, txWire, rxInner, rxWire]: Bytes,
    ownBytes: number,
    packets: number,
    seconds: number,
  ): void {
    const { recent } = this;
    const decay = COST_DECAY ** seconds;
    recent.inner = recent.inner * decay + txInner + rxInner;
    recent.wire = recent.wire * decay + txWire + rxWire;
    recent.own = recent.own * decay + ownBytes;
    recent.packets = recent.packets * decay + packets;
    this.idleSeconds = packets > 0 ? 0 : this.idleSeconds + seconds;
    // It is harder to start than to stay, so that a tunnel at the edge does not fill the log.
    const [minBytes, minShare] =
      this.costlySeconds >= COST_S ? [COST_MIN_BYTES / 2, 0] : [COST_MIN_BYTES, COST_MIN_SHARE];
    this.activeSeconds =
      this.idleSeconds >= COST_IDLE_S || recent.packets === 0 ? 0 : this.activeSeconds + seconds;
    const isSteady = this.activeSeconds - this.idleSeconds >= SPARSE.seconds;
    const costly =
      recent.inner >= minBytes
        ? recent.wire > recent.inner * (1 + minShare)
        : isSteady &&
          recent.wire > recent.inner * (1 + (this.costlySeconds >= COST_S ? SPARSE.share / 2 : SPARSE.share));
    // Keepalives alone do not start it, since they may be going to a peer that is not yet known to be down.
    const hasTraffic = this.costlySeconds > 0 ? this.idleSeconds < COST_IDLE_S : packets > 0;
    this.costlySeconds = costly && hasTraffic ? this.costlySeconds + seconds : 0;
  }
}
