/** The problems of a peer's quota, and of the totals that it is counted in. */
import type { Finding } from './finding.js';

export interface QuotaFacts {
  readonly peer: string;
  readonly link?: string;
  /** The quota, in words, and the share of it that is used. */
  readonly size: string;
  readonly share: number;
  /** `warn`, `stop`, or a speed. */
  readonly action: string;
  readonly resetsOn: string;
  readonly runsOutOn: string | null;
  /** How the quota's size is set. */
  readonly setting: string;
  /** Whether the peer holds to it too. */
  readonly isShared: boolean;
}

const owner = (peer: string, link?: string): string => (link ? `the link ${link} to ${peer}` : peer);

export function quotaLow({ peer, link, size, share, resetsOn, runsOutOn, setting }: QuotaFacts): Finding {
  const outlook = runsOutOn
    ? `at this pace it runs out on ${runsOutOn}, before the reset on ${resetsOn}`
    : `it is reset on ${resetsOn}`;
  return {
    kind: 'quota_low',
    peer,
    cause: `${Math.floor(100 * share)}% of the quota of ${size} for ${owner(peer, link)} is used, and ${outlook}`,
    remedy: `see who spends it with "ipcomp usage"; or raise ${setting}, and reload`,
  };
}

export function quotaSpent({ peer, link, size, action, resetsOn, setting, isShared }: QuotaFacts): Finding {
  const isOneSided = action !== 'warn' && !isShared;
  const effect =
    action === 'warn'
      ? 'traffic goes on'
      : action === 'stop'
        ? 'its traffic is stopped'
        : `it is slowed to ${action}`;
  return {
    kind: 'quota_spent',
    peer,
    cause: `the quota of ${size} for ${owner(peer, link)} is spent, and ${effect}${isOneSided ? ` at this end; what ${peer} sends is still paid for` : ''}`,
    remedy: `wait for the reset on ${resetsOn}, or raise ${setting} and reload; "ipcomp usage" shows who spent it${isOneSided ? '. Set the same quota there; an encrypted peer of this release needs none' : ''}`,
  };
}

export interface StoreFault {
  readonly path: string;
  readonly cause: string;
  readonly code: string | undefined;
  readonly isLaterFormat: boolean;
}

export function totalsNotStored({ path, cause, isLaterFormat }: StoreFault): Finding {
  return {
    kind: 'totals_not_stored',
    cause: `cannot keep the totals in ${path}: ${cause}; they are counted in memory, and a reboot may lose them`,
    remedy: isLaterFormat
      ? 'upgrade, or move the file away'
      : "see that the disk has room, and that the gateway's user can write there",
  };
}
