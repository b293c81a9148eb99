/** What became of a packet. Each name is also its label in the metrics; docs/reference/metrics.md explains them. */
export enum Verdict {
  // Outcomes: the packet goes on.
  compressed,
  below_threshold,
  no_gain,
  skipped,
  excluded,
  plain,

  // Reasons for a drop.
  no_peer,
  unreachable,
  too_big,
  queue_full,
  send_failed,
  unknown_source,
  truncated,
  unknown_cpi,
  corrupt,
  oversize,
  nested,
  wrong_mode,
  bad_inner,
  forbidden_source,
  dictionary_mismatch,
  congestion,
  tun_refused,
  link_down,
  bad_frame,
  out_of_sync,
  looped,
  merged,
  over_quota,
  not_allowed,
  isolated,
  peer_down,

  // The drops of an encrypted session. Anyone can cause them, so they do not show that the peer is there.
  no_session,
  auth_failed,
  replayed,
  unencrypted,
}

export type VerdictName = keyof typeof Verdict;
export type Counts = Partial<Record<VerdictName, number>>;

export const VERDICT_NAMES = Object.values(Verdict).filter(
  (name) => typeof name === 'string',
) as VerdictName[];

export function isDrop(verdict: Verdict): boolean {
  return verdict > Verdict.plain;
}

export const OUTCOMES = VERDICT_NAMES.filter((name) => !isDrop(Verdict[name]));
export const DROP_REASONS = VERDICT_NAMES.filter((name) => isDrop(Verdict[name]));
