/**
 * Routing rules, in rtnetlink's messages. The numbers are those of <linux/fib_rules.h>.
 *
 *     family (1) | length of `to` (1) | length of `from` (1) | - (4) | action (1) | flags (4) | attributes
 */
import { type IpVersion, type Prefix, formatPrefix } from '../../wire/address.js';
import {
  CREATE,
  EXCLUSIVE,
  FAMILIES,
  type Netlink,
  attribute,
  native16,
  native32,
  numberOf,
  parseAttributes,
  readNative16,
  readNative32,
  request,
  text,
  textOf,
} from './netlink.js';
import { PROTOCOLS } from './routes.js';

const [NEW_RULE, DELETE_RULE, GET_RULE] = [32, 33, 34];
const HEADER_BYTES = 12;
const FIELDS = {
  to: 1,
  from: 2,
  iif: 3,
  goto: 4,
  priority: 6,
  mark: 10,
  table: 15,
  mask: 16,
  oif: 17,
  madeBy: 21,
  protocol: 22,
  sourcePorts: 23,
  destinationPorts: 24,
};
const ACTIONS = { lookup: 1, goto: 2, nop: 3, unreachable: 7 };
const ACTION_NAMES = new Map(Object.entries(ACTIONS).map(([name, code]) => [code, name as Rule['action']]));
const INVERTED = 2;

/** The first and the last. */
export type PortRange = readonly [number, number];

/** What a packet must have, for a rule to apply. */
export interface Selector {
  readonly from?: Prefix;
  readonly to?: Prefix;
  /** `lo` stands for this host's own packets. */
  readonly iif?: string;
  /** The device that a socket is bound to. */
  readonly oif?: string;
  readonly protocol?: number;
  readonly sourcePorts?: PortRange;
  readonly destinationPorts?: PortRange;
}

export interface Rule extends Selector {
  readonly version: IpVersion;
  readonly priority: number;
  readonly inverted?: boolean;
  readonly mark: number;
  readonly mask: number;
  readonly action: keyof typeof ACTIONS;
  /** The table to look up, or the priority to go to. */
  readonly target: number;
}

/** As `ip rule` would take it. */
export function formatRule(rule: Rule): string {
  const { from, to, iif, oif, protocol, sourcePorts, destinationPorts, target } = rule;
  return [
    `IPv${rule.version} priority ${rule.priority}`,
    rule.inverted && 'not',
    from && `from ${formatPrefix(from)}`,
    to && `to ${formatPrefix(to)}`,
    `fwmark 0x${rule.mark.toString(16)}/0x${rule.mask.toString(16)}`,
    iif && `iif ${iif}`,
    oif && `oif ${oif}`,
    protocol && `ipproto ${protocol}`,
    sourcePorts && `sport ${sourcePorts.join('-')}`,
    destinationPorts && `dport ${destinationPorts.join('-')}`,
    rule.action,
    target,
  ]
    .filter(Boolean)
    .join(' ');
}

/** The rules whose actions are among ours. */
export function readRules(socket: Netlink): Rule[] {
  return Array.from(socket.dump(GET_RULE, Buffer.alloc(HEADER_BYTES)), parseRule).flat();
}

function parseRule(body: Buffer): Rule[] {
  const [family, toLength, fromLength, , , , , code] = body;
  const action = ACTION_NAMES.get(code);
  if (action === undefined || (family !== FAMILIES[4] && family !== FAMILIES[6])) return [];
  const fields = parseAttributes(body.subarray(HEADER_BYTES));
  const number = (type: number): number => numberOf(fields.get(type)) ?? 0;
  const prefix = (value: Buffer | undefined, length: number): Prefix | undefined =>
    value && { address: Uint8Array.from(value), length };
  const ports = (value: Buffer | undefined): PortRange | undefined =>
    value && [readNative16(value, 0), readNative16(value, 2)];
  return [
    {
      version: family === FAMILIES[4] ? 4 : 6,
      priority: number(FIELDS.priority),
      inverted: (readNative32(body, 8) & INVERTED) !== 0,
      mark: number(FIELDS.mark),
      mask: number(FIELDS.mask),
      from: prefix(fields.get(FIELDS.from), fromLength),
      to: prefix(fields.get(FIELDS.to), toLength),
      iif: textOf(fields.get(FIELDS.iif)),
      oif: textOf(fields.get(FIELDS.oif)),
      protocol: fields.get(FIELDS.protocol)?.[0],
      sourcePorts: ports(fields.get(FIELDS.sourcePorts)),
      destinationPorts: ports(fields.get(FIELDS.destinationPorts)),
      action,
      target: number(action === 'goto' ? FIELDS.goto : FIELDS.table),
    },
  ];
}

export function ruleRequest(verb: 'add' | 'remove', rule: Rule): Buffer {
  const { from, to, iif, oif, protocol, sourcePorts, destinationPorts, action, target } = rule;
  const fields = [
    Buffer.of(FAMILIES[rule.version], to?.length ?? 0, from?.length ?? 0, 0, 0, 0, 0, ACTIONS[action]),
    native32(rule.inverted ? INVERTED : 0),
    attribute(FIELDS.priority, native32(rule.priority)),
    attribute(FIELDS.mark, native32(rule.mark)),
    attribute(FIELDS.mask, native32(rule.mask)),
    // Network managers flush the rules that they do not know, except the kernel's.
    verb === 'add' && attribute(FIELDS.madeBy, Buffer.of(PROTOCOLS.kernel)),
    from && attribute(FIELDS.from, from.address),
    to && attribute(FIELDS.to, to.address),
    iif && text(FIELDS.iif, iif),
    oif && text(FIELDS.oif, oif),
    protocol && attribute(FIELDS.protocol, Buffer.of(protocol)),
    sourcePorts && attribute(FIELDS.sourcePorts, native16(...sourcePorts)),
    destinationPorts && attribute(FIELDS.destinationPorts, native16(...destinationPorts)),
    target && attribute(action === 'goto' ? FIELDS.goto : FIELDS.table, native32(target)),
  ].filter((field) => Buffer.isBuffer(field));
  return verb === 'add' ? request(NEW_RULE, CREATE | EXCLUSIVE, fields) : request(DELETE_RULE, 0, fields);
}
