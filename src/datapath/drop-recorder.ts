/** Counts dropped packets, and explains them in the log without flooding it. */
import type { Log } from '../channel/channel.js';
import type { Counters } from '../stats/counters.js';
import type { Peer } from './peer-table.js';
import type { Direction, DirectionCounters } from '../stats/peer-counters.js';
import { VERDICT_NAMES, Verdict } from '../stats/verdict.js';
import { formatAddress } from '../wire/address.js';
import { FIRST_PRIVATE_CPI, HISTORY_CPI, WELL_KNOWN_CPIS } from '../wire/ipcomp.js';

const QUIET_MS = 10_000;
const MAX_LINES_PER_QUIET = 20;

function acceptLine(cpi: number): string {
  const known = Object.entries(WELL_KNOWN_CPIS).find(([, each]) => each === cpi);
  if (known) return `add "- { cpi: ${cpi}, codec: ${known[0]} }" to this peer's receive list`;
  if (cpi < 256) return 'it is reserved by RFC 3173, so change it at the sender';
  const dictionary = cpi >= FIRST_PRIVATE_CPI ? ', and its dictionary if it has one' : '';
  return `add "- { cpi: ${cpi}, codec: deflate }" to this peer's receive list, with the sender's codec${dictionary}`;
}

type Explanation = (address: string, number: number) => string;

/** A reason that is not here is part of normal running, and is logged only at level `debug`. */
const EXPLANATIONS: Partial<Record<Verdict, Explanation>> = {
  [Verdict.no_peer]: (address) => `no peer has ${address} in its allowed_ips`,
  [Verdict.unreachable]: () =>
    'there is no route to the endpoint, or its name does not resolve, or the keyed peer has not called yet',
  [Verdict.send_failed]: (_, errno) =>
    `the kernel refused to send it (errno ${errno}); check this host's firewall`,
  [Verdict.unknown_source]: (address) =>
    `${address} is not the endpoint of any peer with this carrier, nor where a keyed peer has proved to be`,
  [Verdict.truncated]: () => 'it ends within its headers',
  [Verdict.unknown_cpi]: (_, cpi) => `CPI ${cpi} is not accepted; ${acceptLine(cpi)}`,
  [Verdict.corrupt]: (_, cpi) =>
    `it does not decompress; check that CPI ${cpi} means the same codec at both ends`,
  [Verdict.oversize]: () => 'it expands past 65,535 bytes',
  [Verdict.nested]: () => 'it would have to be decompressed twice',
  [Verdict.wrong_mode]: () => 'one end is in tunnel mode and the other in transport mode',
  [Verdict.bad_inner]: () => "the inner packet's length or version disagrees with its header",
  [Verdict.forbidden_source]: (address) => `the inner source ${address} is not in this peer's allowed_ips`,
  [Verdict.dictionary_mismatch]: (_, cpi) =>
    `CPI ${cpi} does not match a dictionary here; compare the hashes that "ipcomp status" shows at both ends`,
  [Verdict.tun_refused]: () => 'the TUN device refused it; check that the interface is up',
  [Verdict.looped]: () =>
    "it is one of our own, which this host routed back into the tunnel in a loop; keep firewall rules from overwriting the mark of the gateway's packets, and the endpoint out of routes to the device",
  [Verdict.merged]: () =>
    'the kernel merged UDP datagrams, and does not say where they met; use Linux 6.2 or later with packet sockets allowed, or carrier udp, or run "ethtool -K DEVICE gro off"',
  [Verdict.bad_frame]: () => "the frame is damaged; if many are, check the line's speed and flow control",
};

export class Drops {
  private readonly loggedAt = new WeakMap<DirectionCounters, Float64Array>();
  private budget = 0;
  private budgetAt = 0;

  constructor(
    private readonly counters: Counters,
    private readonly log: Log,
  ) {}

  /** Returns true if the drop is due a line in the log, for which the caller gathers what `explain` needs. */
  count(peer: Peer | undefined, direction: Direction, reason: Verdict, packets = 1): boolean {
    const { now, strangers } = this.counters;
    const tally = (peer?.tallies ?? strangers)[direction];
    tally.verdicts[reason] += packets;

    if (Math.abs(now - this.budgetAt) >= QUIET_MS) [this.budget, this.budgetAt] = [MAX_LINES_PER_QUIET, now];
    if (this.budget === 0) return false;
    const loggedAt = this.loggedAt.get(tally) ?? new Float64Array(VERDICT_NAMES.length);
    if (Math.abs(now - loggedAt[reason]) < QUIET_MS) return false;
    loggedAt[reason] = now;
    this.loggedAt.set(tally, loggedAt);
    this.budget--;
    return true;
  }

  explain(
    peer: Peer | undefined,
    direction: Direction,
    reason: Verdict,
    address?: Uint8Array,
    number = 0,
  ): void {
    const total = (peer?.tallies ?? this.counters.strangers)[direction].verdicts[reason];
    const fields = { peer: peer?.policy.name, direction, reason: Verdict[reason], total };
    const offersHistory =
      number === HISTORY_CPI && (reason === Verdict.unknown_cpi || reason === Verdict.dictionary_mismatch);
    const why = offersHistory
      ? 'the peer has history on and this end has not; traffic crosses without it, so set history at both ends to save more'
      : EXPLANATIONS[reason]?.(address ? formatAddress(address) : '', number);
    this.log(why ? 'warn' : 'debug', fields, why ? `dropped a packet: ${why}` : 'dropped a packet');
  }

  /** For a reason that needs no details. */
  add(peer: Peer | undefined, direction: Direction, reason: Verdict, packets = 1): void {
    if (this.count(peer, direction, reason, packets)) this.explain(peer, direction, reason);
  }
}
