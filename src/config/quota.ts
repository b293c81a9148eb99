/** The `quota` section of a peer. */
import type { z } from 'zod';
import type { ExcludeRule } from '../channel/policy.js';
import { list, section, value } from './fields.js';
import { formatRate, formatSize, rate, size } from './quantities.js';
import { describeRule, ruleOf, trafficRule } from './traffic-rule.js';
import * as read from './values.js';

const MIN_QUOTA_BYTES = 1000;

export interface QuotaConfig {
  /** Wire bytes, both ways together. */
  readonly bytes: number;
  /** The most in one day. */
  readonly perDay?: number;
  readonly resetDay: number;
  /** What happens once it is spent. A number is a speed, in bits a second. */
  readonly action: 'warn' | 'stop' | number;
  /** The traffic that still crosses under `stop`. */
  readonly allow: readonly ExcludeRule[];
}

function action(text: string): QuotaConfig['action'] {
  if (/^(warn|stop)$/i.test(text)) return read.oneOf(['warn', 'stop'])(text);
  if (!/^[\d.]/.test(text))
    read.refuse(`${read.quote(text)} is not known; use warn, stop, or a speed such as 64kbit`);
  return rate(text) || read.refuse('a speed of 0 carries nothing; write stop');
}

export const quotaSection = section(
  {
    bytes: value(size(MIN_QUOTA_BYTES), 'bytes: 5GB'),
    per_day: value(size(MIN_QUOTA_BYTES), 'per_day: 300MB').optional(),
    reset_day: value(read.integer(1, 31)).optional(),
    then: value(action).optional(),
    allow: list(trafficRule, { mayBeBlank: true }).optional(),
  },
  { shorthand: () => 'bytes' },
);

export function quotaOf({
  bytes,
  per_day: perDay,
  reset_day: resetDay = 1,
  then = 'warn',
  allow = [],
}: z.output<typeof quotaSection>): QuotaConfig {
  return { bytes, perDay, resetDay, action: then, allow: allow.map(ruleOf) };
}

export function formatAction({ action }: Pick<QuotaConfig, 'action'>): string {
  return typeof action === 'number' ? formatRate(action) : action;
}

export function describeQuota(quota: QuotaConfig): object {
  return {
    bytes: formatSize(quota.bytes),
    per_day: quota.perDay && formatSize(quota.perDay),
    reset_day: quota.resetDay,
    then: formatAction(quota),
    allow: quota.allow.map(describeRule),
  };
}
