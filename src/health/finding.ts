/**
 * The files of this folder are the catalogue of problems. Other code detects a fault, and takes its words from
 * here; so the log, `status`, `probe`, `check` and the dashboard agree, and a new problem is one entry.
 *
 *     peers.ts   a peer's drops, silence and cost       host.ts    the host's devices, routes and settings
 *     ppp.ts     what keeps a PPP link down             keys.ts    a keyed peer
 *     path.ts    the way to a peer                      probe.ts   what the pings of `ipcomp probe` show
 *     quota.ts   a peer's quota
 */

/** Something that is wrong, for as long as it is. Its `kind` is public, as a label of the metrics. */
export interface Finding {
  readonly kind: string;
  readonly peer?: string | null;
  readonly cause: string;
  readonly remedy: string;
  /** Traffic flows as it should, so it gets a line in the log, and is not listed as a problem. */
  readonly harmless?: boolean;
}

/** The problems that say only that a peer does not answer, and those that say why. */
const UNANSWERED = ['never_answered', 'handshake_unanswered'];
const REASONS = ['wrong_key', 'encrypt_mismatch', 'name_unresolved'];
const URGENCY: Record<string, number> = {
  wrong_key: 3,
  never_answered: 2,
  handshake_unanswered: 2,
  peer_silent: 1,
  quota_low: -1,
  not_saving: -2,
};

/** A peer that has never answered comes first, or the reason if that is known, and what only costs money comes last. */
export function inOrderOfUrgency(findings: readonly Finding[]): Finding[] {
  const explained = new Set(findings.filter(({ kind }) => REASONS.includes(kind)).map(({ peer }) => peer));
  const hostIsDown = findings.some(({ kind }) => kind === 'device_down' || kind === 'routing_failed');
  const urgencyOf = ({ kind, peer }: Finding): number =>
    Math.min(URGENCY[kind] ?? 0, hostIsDown || explained.has(peer) ? 0 : Infinity);
  return findings
    .filter(({ kind, peer }) => !(UNANSWERED.includes(kind) && explained.has(peer)))
    .sort((a, b) => urgencyOf(b) - urgencyOf(a));
}
