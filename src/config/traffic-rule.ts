/** A rule that picks packets, for `exclude` and `quota.allow`. */
import { z } from 'zod';
import type { ExcludeRule } from '../channel/policy.js';
import { formatPrefix } from '../wire/address.js';
import { hasPorts } from '../wire/protocol.js';
import { type Fail, list, section, value } from './fields.js';
import * as read from './values.js';

/** A rule may also be written as `status` names a service: `tcp/22`, or `icmp`. */
function fromService(written: unknown): unknown {
  const [, protocol, port] =
    (typeof written === 'string' && /^\s*([a-z]\w*)(?:\/(\S+))?\s*$/i.exec(written)) || [];
  return protocol === undefined ? written : { protocol, ...(port && { port }) };
}

export const trafficRule = z.preprocess(
  fromService,
  section({
    protocol: list(value(read.protocol)).optional(),
    port: list(value(read.portRange)).optional(),
    prefix: list(value(read.network)).optional(),
  }),
);
type RuleEntry = z.output<typeof trafficRule>;

/** The paths given to `fail` start at the rule. */
export function checkRule({ protocol, port, prefix }: RuleEntry, fail: Fail): void {
  if ((!protocol && !port && !prefix) || [protocol, port, prefix].some((values) => values?.length === 0))
    fail([], 'the rule is empty; give it a protocol, a port or a prefix');
  else if (port && protocol && !protocol.every(hasPorts))
    fail(['port'], 'only tcp, udp and sctp have ports; put other protocols in a rule of their own');
}

export function ruleOf({ protocol, port, prefix }: RuleEntry): ExcludeRule {
  return { protocols: protocol, ports: port, prefixes: prefix };
}

export function describeRule({ protocols, ports, prefixes }: ExcludeRule): object {
  const port = ports?.map(([first, last]) => (first === last ? first : `${first}-${last}`));
  return { protocol: protocols, port, prefix: prefixes?.map(formatPrefix) };
}
