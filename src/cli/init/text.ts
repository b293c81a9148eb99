/** The text of the two files. */
import { type Node, isMap, isSeq, parseDocument, stringify } from 'yaml';
import { formatEndpoint } from '../../config/endpoint.js';
import { formatDuration, formatRate } from '../../config/quantities.js';
import { refuse } from '../../config/values.js';
import { contains, formatAddress, formatPrefix } from '../../wire/address.js';
import type { End, Plan } from './plan.js';
import { FACTS_KEY } from './recall.js';

export function inline(value: unknown): string {
  const style = { collectionStyle: 'flow', flowCollectionPadding: false, lineWidth: 0 } as const;
  return stringify(value, { schema: 'failsafe', ...style }).trimEnd();
}

/** The comment that follows each key. */
const COMMENTS = {
  addresses: 'this end, inside the tunnel',
  listen_port: 'the UDP port that peers send to',
  dns: "this host's name servers while the tunnel is set up",
  mtu: 'the largest inner packet; without this key, the gateway finds it',
  routes: 'you add the routes to the device, and there is no kill switch',
  name: 'in status, logs and metrics',
  endpoint: 'where it is, outside the tunnel',
  allowed_ips: 'routed to it, and the only sources accepted from it',
  carrier: 'the fewest bytes; to encrypt or to pass NAT, use udp at both ends',
  key_file: 'beside this file, and the same at both ends',
  encrypt: 'at both ends; docs/security.md lists what may still leave outside the tunnel',
  isolate: 'nothing passes between two sites that both have it',
  history: 'at both ends, it compresses against earlier packets: see docs/history.md',
  hold: 'lets short packets wait a moment, to share an outer header',
  rate: 'keeps ping low: auto, or a little under what the link carries toward it',
  keepalive: 'seconds of silence before a keepalive',
  state_dir: 'for the totals of "ipcomp usage"',
};

function setting(key: keyof typeof COMMENTS, value: string | string[], comment = COMMENTS[key]): string {
  return `${key}: ${inline(value)} # ${comment}`;
}

export function indent(lines: readonly string[], spaces: number): string {
  return lines.map((line) => `${' '.repeat(spaces)}${line}\n`).join('');
}

/** The entry for `peer` in the other end's list of peers. */
function peerLines({ carrier, history, hold, encrypt, keyFile, hub }: Plan, peer: End): string[] {
  // The other sites could not reach the hub's networks past a site whose own include them.
  const isIsolated =
    peer !== hub && !peer.behind.some((own) => hub.behind.some((each) => contains(own, each)));
  const lines = [
    peer.endpoint
      ? setting('endpoint', formatEndpoint(peer.endpoint))
      : '# It has no endpoint: it is followed to wherever it proves that it holds the key.',
    setting('allowed_ips', peer.behind.map(formatPrefix)),
    carrier === 'udp' ? setting('carrier', 'udp', 'passes NAT') : setting('carrier', 'ip'),
    ...(keyFile ? [setting('key_file', keyFile)] : []),
    encrypt
      ? setting('encrypt', 'true')
      : '# Not encrypted: anyone on the path can read and forge its traffic. See docs/encryption.md.',
    ...(isIsolated ? [setting('isolate', 'true')] : []),
    // A setting that is off is shown as a comment, with an example.
    history !== 'off' ? setting('history', history) : `# ${setting('history', 'full')}`,
    ...(history === 'off'
      ? []
      : [hold ? setting('hold', formatDuration(hold)) : `# ${setting('hold', 'auto')}`]),
    peer.rate
      ? setting('rate', formatRate(peer.rate))
      : `# ${setting('rate', history !== 'off' ? 'auto' : '1900kbit')}`,
    ...(peer.keepalive ? [setting('keepalive', String(peer.keepalive))] : []),
    'send: { level: auto } # compresses as hard as the CPU can afford',
  ];
  return [`- ${setting('name', peer.name)}`, ...lines.map((line) => `  ${line}`)];
}

function nameServersOf({ dns = [] }: End): string[] | undefined {
  return dns.length > 0 ? dns.map((address) => formatAddress(address)) : undefined;
}

function hubFacts(plan: Plan): string {
  const { endpoint, behind } = plan.hub;
  const facts = {
    endpoint: endpoint && formatEndpoint(endpoint),
    allowed_ips: behind.map(formatPrefix),
    dns: nameServersOf(plan.site),
  };
  return `\n# What "ipcomp init --add-to" gives a new site. The gateway ignores it.\n${FACTS_KEY}: ${inline(facts)}\n`;
}

export function fileText(plan: Plan, own: End, peer: End): string {
  const port = own.endpoint?.port;
  const dns = nameServersOf(own);
  const device = [
    setting('addresses', own.addresses.map(formatPrefix)),
    ...(port ? [setting('listen_port', String(port))] : []),
    ...(dns ? [setting('dns', dns)] : []),
    ...(own.mtu ? [setting('mtu', String(own.mtu))] : []),
    ...(own.manualRoutes ? [setting('routes', 'false')] : []),
  ];
  return `# The gateway at ${own.name}. Check this file with "ipcomp check -c ${own.name}.yaml".
# docs/configuration.md lists every key.

interface:
${indent(device, 2)}
${setting('state_dir', `/var/lib/ipcomp/${own.name}`)}
${own === plan.hub ? hubFacts(plan) : ''}
peers:
${indent(peerLines(plan, peer), 2)}`;
}

/** The file of a new hub, which has the site of each plan. */
export function hubText([first, ...others]: readonly Plan[]): string {
  const entries = others.map((plan) => indent(peerLines(plan, plan.site), 2));
  return [fileText(first, first.hub, first.site), ...entries].join('\n');
}

/** Adds the site to the text of a valid file. A list in block style gains lines, and nothing else changes. */
export function withSite(text: string, plan: Plan): string {
  const document = parseDocument(text, { schema: 'failsafe', keepSourceTokens: true });
  const peers = document.get('peers', true);
  const lines = peerLines(plan, plan.site);
  if (isSeq(peers) && peers.srcToken?.type === 'block-seq' && peers.range) {
    const column = peers.srcToken.indent;
    // Comments that are indented under the last peer stay with it.
    const rest = new RegExp(`^.*(\\n\\s*\\n {${column + 1},}#.*|\\n {${column + 1},}#.*)*`);
    const last = text.slice(0, peers.range[1]).trimEnd().length;
    const end = last + (rest.exec(text.slice(last))?.[0].length ?? 0);
    return `${text.slice(0, end)}\n\n${indent(lines, column)}${text.slice(end + 1)}`;
  }
  if (!isSeq(peers) && !isMap(peers)) refuse("the hub's peers are not written out in a list; make them one");
  const list = parseDocument(indent(lines, 0), { schema: 'failsafe' }).contents as Node & {
    items: unknown[];
  };
  list.items.unshift(...(isSeq(peers) ? peers.items : [peers]));
  if (isSeq(peers)) Object.assign(list, { commentBefore: peers.commentBefore, comment: peers.comment });
  document.set('peers', list);
  return document.toString({ lineWidth: 0 });
}
