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

/** Problems are listed by this, the highest first: a peer that has never answered leads, and what only costs money ends. */
export function urgencyOf({ kind }: Finding): number {
  return { not_saving: -2, quota_low: -1 }[kind] ?? 0;
}
