/** From what `ipcomp probe` saw to what is wrong, and the fix. */
import { MIN_PATH_MTU } from '../path/mtu-search.js';
import type { Counts, VerdictName } from '../stats/verdict.js';
import { formatAddress } from '../wire/address.js';
import { MINIMUM_MTU } from '../wire/ipv6.js';
import { NO_ROUTE, PEER_PROBLEMS } from './peers.js';

/** The part of a peer's entry in /status that is needed. */
interface PeerStatus extends Record<'tx' | 'rx', { packets: Counts; drops: Counts }> {
  carrier: string;
  mode: string;
  endpoint: string;
  mtu: number | null;
  history?: object | null;
  send: { cpi: number | null; codec: string; dictionary: string | null };
}

export interface Evidence {
  readonly before: PeerStatus;
  readonly after: PeerStatus;
  readonly from: Uint8Array;
  readonly to: Uint8Array;
  /** Which echoes were answered: a small one, two of medium size, and a random one as large as the MTU. */
  readonly small: boolean;
  readonly compressible: boolean;
  readonly random: boolean;
  readonly full: boolean;
  /** Whether a compressible one was answered that crossed without history. True where history is not active. */
  readonly fallback: boolean;
  /** The largest random echo that was answered. */
  readonly largest: number;
}

export interface Diagnosis {
  readonly healthy: boolean;
  readonly text: string;
}

const MAX_ECHO_HEADER_BYTES = 48;
const USE_UDP = 'or set "carrier: udp" at both ends';

function fault({
  before,
  after,
  from,
  to,
  small,
  compressible,
  random,
  fallback,
  largest,
}: Evidence): string {
  // Drops at this end leave no doubt.
  for (const [kind, { probe }] of Object.entries(PEER_PROBLEMS)) {
    const drops = (peer: PeerStatus): number => (probe && peer[probe[0]].drops[kind as VerdictName]) ?? 0;
    if (probe && drops(after) > drops(before)) return probe[1];
  }
  const { carrier, endpoint, send, mode } = after;
  // An encrypted peer's packets wait for the handshake, so none has been dropped yet.
  if (after.mtu === null && carrier === 'udp') return NO_ROUTE;
  const plainProtocol = to.length === 4 ? 4 : 41;

  if (!small && !compressible && !random) {
    const outer = carrier === 'ip' ? `IP protocols 108 and ${plainProtocol}` : 'its UDP port';
    return [
      `No answer from the peer at ${endpoint}. Run "ipcomp status" there:`,
      '  - If no gateway is running, start it.',
      `  - If it has not heard from us, the endpoint is wrong, or a firewall blocks ${outer}.`,
      '  - If it drops unknown_source, its endpoint for us is not the address that our packets come from.',
      `  - If it drops forbidden_source, add ${formatAddress(from)} to its allowed_ips for us.`,
      `  - If it receives but sends nothing, ${formatAddress(to)} does not answer pings; try another with --to.`,
    ].join('\n');
  }
  const refused = `the peer does not accept CPI ${send.cpi}`;
  const accept = `add "- { cpi: ${send.cpi}, codec: ${send.codec} }"${send.dictionary ? ', with the dictionary,' : ''} to its receive list for us, which is [2, 3] by default`;
  if (compressible && !fallback)
    return `Packets cross while history is active, and would be lost whenever it is not: ${refused}. There, ${accept}.`;
  if (!compressible) {
    if (carrier === 'ppp')
      return 'Plain packets cross, and compressed ones do not. Look for out_of_sync drops at both ends.';
    if (carrier === 'udp')
      return `Plain packets cross, and compressed ones do not: ${refused}. There, ${accept}.`;
    return [
      `Plain packets cross, and compressed ones do not. Either protocol 108 is blocked, or ${refused}.`,
      'The two look alike from this end. Run "ipcomp status" on the peer (on a Linux kernel, read /proc/net/xfrm_stat):',
      `  - If it drops unknown_cpi, corrupt or dictionary_mismatch (XfrmInNoStates), ${accept}.`,
      `  - If not, allow IP protocol 108 both ways in the firewalls between, ${USE_UDP}.`,
    ].join('\n');
  }
  if (!small || !random) {
    if (carrier !== 'ip' || mode !== 'tunnel')
      return 'Compressed packets cross, and some plain ones do not. Look for loss on the link, or a firewall that drops pings.';
    return `Compressed packets cross, and plain ones do not: protocol ${plainProtocol} is blocked. Allow it both ways in the firewalls between, ${USE_UDP}.`;
  }
  // History shrinks an echo's headers, and not those of every packet.
  const mtu = Math.max(largest - (after.history ? MAX_ECHO_HEADER_BYTES : 0), MIN_PATH_MTU);
  const ipv6 = mtu < MINIMUM_MTU ? ' (which needs IPv6 out of the settings)' : '';
  return [
    `The path MTU is smaller than it seems: inner packets over ${largest} bytes vanish unless they compress, and no ICMP error comes back.`,
    `Set "mtu: ${mtu}" under interface at both ends${ipv6}, or let ICMP "too big" errors through the firewalls between.`,
  ].join('\n');
}

export function diagnose(evidence: Evidence): Diagnosis {
  const { before, after, small, compressible, random, fallback, full, largest } = evidence;
  if (!(small && compressible && random && fallback && full))
    return { healthy: false, text: fault(evidence) };
  const compressed = (way: 'tx' | 'rx'): boolean =>
    after[way].packets.compressed !== before[way].packets.compressed;
  const notes = [
    `The tunnel works, for packets of up to ${largest} bytes.`,
    after.mtu !== before.mtu &&
      `The path MTU turned out smaller, and the gateway has followed it down from ${before.mtu}.`,
    !compressed('tx') && 'Nothing was compressed on the way out; see send.codec, threshold and exclude.',
    !compressed('rx') && "Nothing came back compressed; see the peer's settings.",
  ];
  return { healthy: true, text: notes.filter(Boolean).join('\n') };
}
