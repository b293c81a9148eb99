/** A peer's `links`: the ways of reaching it, in order of preference. */
import type { z } from 'zod';
import { formatAddress } from '../wire/address.js';
import type { LinkConfig, PeerConfig } from './config.js';
import { formatEndpoint, withDefaultPort } from './endpoint.js';
import { type Fail, list, section, value } from './fields.js';
import { formatRate, keepalive, rateOrAuto } from './quantities.js';
import { describeQuota, quotaOf, quotaSection } from './quota.js';
import { checkRule, describeRule, ruleOf, trafficRule } from './traffic-rule.js';
import * as read from './values.js';

export const MAX_LINKS = 8;
export const MAX_ONLY_RULES = 64;
/** The protocols, ports and prefixes in all the rules that a peer is told. */
const MAX_RULE_VALUES = 400;
export const LINK_NAME = /^[\p{L}\p{N}][\p{L}\p{N}_. -]{0,31}$/u;

function linkName(text: string): string {
  return LINK_NAME.test(text)
    ? text
    : read.refuse(
        `${read.quote(text)} cannot name a link; use up to 32 letters, digits, spaces, dots, dashes and underscores`,
      );
}

/** The keys that a peer has too. A link that lacks one takes the peer's, but for `only` and `quota`, which both apply. */
export const sharedLinkKeys = {
  endpoint: value(read.peerEndpoint, '192.0.2.2').optional(),
  local_address: value(read.address).optional(),
  keepalive: value(keepalive).optional(),
  rate: value(rateOrAuto).optional(),
  overhead: value(read.integer(0, 1024)).optional(),
  only: list(trafficRule, { max: MAX_ONLY_RULES }).optional(),
  quota: quotaSection.optional(),
};

export const linkSection = section(
  { name: value(linkName, 'name: lte'), device: value(read.interfaceName).optional(), ...sharedLinkKeys },
  { misplaced: { key: 'the peer', key_file: 'the peer', history: 'the peer', allowed_ips: 'the peer' } },
);
export type LinkEntry = z.output<typeof linkSection>;
type SharedEntry = Omit<LinkEntry, 'name' | 'device'>;

export function linkOf(entry: LinkEntry, peer: Omit<PeerConfig, 'links'>, own: SharedEntry): LinkConfig {
  const endpoint = entry.endpoint ?? own.endpoint;
  return {
    name: entry.name,
    device: entry.device,
    endpoint: endpoint && withDefaultPort(endpoint),
    localAddress: entry.local_address ?? (entry.device ? undefined : peer.localAddress),
    keepaliveSeconds: typeof entry.keepalive === 'number' ? entry.keepalive : peer.keepaliveSeconds,
    rate: entry.rate ?? peer.rate,
    linkOverheadBytes: entry.overhead ?? peer.linkOverheadBytes,
    only: entry.only?.map(ruleOf),
    quota: entry.quota && quotaOf(entry.quota),
  };
}

/** Checks the rules of a peer's, or a link's, `only` and `quota.allow`. */
export function checkTrafficRules({ only, quota }: SharedEntry, fail: Fail): void {
  if (only?.length === 0)
    fail(['only'], 'nothing could cross; list what may, such as [tcp/22], or remove the key');
  only?.forEach((each, i) => checkRule(each, (path, message) => fail(['only', i, ...path], message)));
  quota?.allow?.forEach((each, i) =>
    checkRule(each, (path, message) => fail(['quota', 'allow', i, ...path], message)),
  );
}

export function checkLinks(
  peer: SharedEntry & { links?: LinkEntry[]; encrypt?: boolean; history?: string },
  fail: Fail,
): void {
  const { links = [], history = 'off' } = peer;
  if (links.length > 0 && !peer.encrypt)
    fail(['links'], 'links need encrypt; set "encrypt: true" and a key at both ends');
  const rules = [
    ...(peer.only ?? []),
    ...links.flatMap(({ only = [], quota }) => [...only, ...(quota?.allow ?? [])]),
  ];
  const values = rules.flatMap((rule) => Object.values(rule).flat()).length;
  if (values > MAX_RULE_VALUES)
    fail(
      [peer.only ? 'only' : 'links'],
      `these rules have ${values} protocols, ports and prefixes; keep to ${MAX_RULE_VALUES}`,
    );
  const calls = peer.endpoint !== undefined || links.some(({ endpoint }) => endpoint);
  const ways = new Map<string, string>();
  links.forEach((link, i) => {
    const failAt: Fail = (path, message) => fail(['links', i, ...path], message);
    const { name, device, endpoint = peer.endpoint, local_address: local } = link;
    checkTrafficRules(link, failAt);
    if (links.findIndex((each) => each.name === name) < i)
      failAt(['name'], `${read.quote(name)} already names a link; give each its own`);
    if (link.rate === 'auto' && history === 'off')
      failAt(['rate'], 'auto is steered by history\'s acknowledgements; set "history: full" at both ends');
    if (!calls && (device ?? local))
      failAt(
        [device ? 'device' : 'local_address'],
        'only the end that has an endpoint chooses how a link leaves; remove this key, or add the endpoint',
      );
    if (!calls) return;
    if (endpoint === undefined)
      return failAt(['endpoint'], 'this key is missing; give it here, or to the peer');
    if (local && endpoint.address && local.length !== endpoint.address.length)
      failAt(['local_address'], 'it is not of the same IP version as the endpoint; change one of them');
    const way = `${device} ${local?.join()} ${formatEndpoint(withDefaultPort(endpoint))}`;
    if (ways.has(way))
      failAt(
        [],
        `it would take the same way as ${read.quote(ways.get(way) as string)}; give it its own device, local_address or endpoint`,
      );
    ways.set(way, name);
  });
}

export function describeLink(link: LinkConfig): object {
  return {
    name: link.name,
    device: link.device,
    endpoint: link.endpoint && formatEndpoint(link.endpoint),
    local_address: link.localAddress && formatAddress(link.localAddress),
    keepalive: link.keepaliveSeconds,
    rate: link.rate ? formatRate(link.rate) : 'none',
    overhead: link.linkOverheadBytes,
    only: link.only?.map(describeRule),
    quota: link.quota && describeQuota(link.quota),
  };
}
