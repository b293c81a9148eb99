/** What `ipcomp init --from-wg` says of its work. */
import { type Prefix, formatPrefix } from '../../../wire/address.js';
import { bold, table } from '../../terminal.js';
import { dnsNotes, firewallSteps, missedLine, privacyLine } from '../steps.js';
import { indent } from '../text.js';
import type { Conversion } from './convert.js';

const list = (prefixes: readonly Prefix[]): string => prefixes.map(formatPrefix).join(' ');

/** What the file could not tell, and what was taken for it. */
function assumption(
  { plans: [{ hub, site }], from, listed }: Conversion,
  addTo: string | undefined,
): string[] {
  if (from === 'hub')
    return [
      `A hub's file does not say what its clients route, nor their DNS. The sites route ${list(hub.behind)} to the hub. For more, give --hub-networks and --dns, or convert a client's own file: "ipcomp init --from-wg CLIENT.conf --add-to ${hub.name}.yaml --force".\n`,
    ];
  if (listed) return [`${addTo} has ${site.name} already, so it and the site's key are unchanged.\n`];
  if (addTo) return [];
  return [
    `A client's file does not give the hub's address in the tunnel, so ${hub.name}.yaml assumes ${list(hub.addresses)}. If you have the hub's file, convert that first, and then this one with --add-to.\n`,
  ];
}

/** `addTo` is the hub's file, if it was there before. */
export function summary(conversion: Conversion, addTo: string | undefined): string {
  const { plans, skipped } = conversion;
  const [plan] = plans;
  const rows = plans.map(({ site }) => [site.name, list(site.behind)]);
  const firewall = firewallSteps(plan, plan.hub).map((step) => step.replace(/^# /, ''));
  return [
    `${table([['site', 'prefixes'], ...rows], 2)}\n`,
    ...(skipped.length > 0 ? [`${bold('Not carried over:')}\n${indent(skipped, 2)}`] : []),
    ...assumption(conversion, addTo),
    ...dnsNotes(plan).map((note) => (plans.length > 1 ? `For every site: ${note}` : note)),
    `${bold('Sites are now kept apart')}, though WireGuard's clients can usually reach each other. Removing "isolate" from a site in the hub's file joins it to the others.\n`,
    `${bold('Follow docs/from-wireguard.md')} before you start or reload a gateway, or it takes the addresses of sites that still use WireGuard. At ${plan.hub.name}, ${firewall.join(', and ')}. Copy each site's files by a private way: its key is a secret.\n`,
    ...missedLine(plan),
    privacyLine(plan),
  ].join('\n');
}
