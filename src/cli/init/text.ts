/** The text of the two files, and of the instructions that go with them. */
import { type Node, isMap, isSeq, parseDocument, stringify } from 'yaml';
import { DEFAULT_UDP_PORT } from '../../config/config.js';
import { formatEndpoint } from '../../config/describe.js';
import { formatRate } from '../../config/quantities.js';
import { refuse } from '../../config/values.js';
import { formatPrefix } from '../../wire/address.js';
import { bold } from '../terminal.js';
import type { End, Plan } from './plan.js';

const INLINE = {
  schema: 'failsafe',
  collectionStyle: 'flow',
  flowCollectionPadding: false,
  lineWidth: 0,
} as const;

/** The comment that follows each key. */
const COMMENTS = {
  addresses: 'this end, inside the tunnel',
  listen_port: 'the UDP port that peers send to',
  name: 'in status, logs and metrics',
  endpoint: 'where it is, outside the tunnel',
  allowed_ips: 'routed to it, and the only sources accepted from it',
  carrier: 'the fewest bytes; through NAT, use udp at both ends',
  key_file: 'beside this file, and the same at both ends',
  encrypt: 'at both ends; nothing then crosses in the clear',
  history: 'at both ends, it compresses against earlier packets: see docs/history.md',
  rate: 'a little under what the link carries toward it',
};

function setting(key: keyof typeof COMMENTS, value: string | string[], comment = COMMENTS[key]): string {
  return `${key}: ${stringify(value, INLINE).trimEnd()} # ${comment}`;
}

function indent(lines: readonly string[], spaces: number): string {
  return lines.map((line) => `${' '.repeat(spaces)}${line}\n`).join('');
}

/** The entry for `peer` in the other end's list of peers. */
function peerLines({ carrier, history, encrypt, keyFile }: Plan, peer: End): string[] {
  const lines = [
    peer.endpoint
      ? setting('endpoint', formatEndpoint(peer.endpoint))
      : '# It has no endpoint: it is followed to wherever it proves that it holds the key.',
    setting('allowed_ips', peer.behind.map(formatPrefix)),
    carrier === 'udp' ? setting('carrier', 'udp', 'passes NAT') : setting('carrier', 'ip'),
    ...(keyFile ? [setting('key_file', keyFile)] : []),
    ...(encrypt ? [setting('encrypt', 'true')] : []),
    // A setting that was not asked for is shown as a comment, with an example.
    history ? setting('history', history) : `# ${setting('history', 'full')}`,
    peer.rate ? setting('rate', formatRate(peer.rate)) : `# ${setting('rate', '1900kbit')}`,
  ];
  return [`- ${setting('name', peer.name)}`, ...lines.map((line) => `  ${line}`)];
}

export function fileText(plan: Plan, own: End, peer: End): string {
  const port = own.endpoint?.port;
  const device = [
    setting('addresses', own.address ? [formatPrefix(own.address)] : []),
    ...(port ? [setting('listen_port', String(port))] : []),
  ];
  return `# The gateway at ${own.name}. Check this file with "ipcomp check -c ${own.name}.yaml".
# docs/configuration.md lists every key.

interface:
${indent(device, 2)}
peers:
${indent(peerLines(plan, peer), 2)}`;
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

function forwardingSteps({ routes, behind }: End): string[] {
  const switches = new Set(
    behind.map(({ address }) =>
      address.length === 4 ? 'net.ipv4.ip_forward=1' : 'net.ipv6.conf.all.forwarding=1',
    ),
  );
  return routes ? [`sudo sysctl ${[...switches].join(' ')}`] : [];
}

function firewallSteps({ carrier }: Plan, { endpoint, listenPort }: End): string[] {
  if (endpoint === undefined) return [];
  if (listenPort)
    return [`# have UDP port ${endpoint.port} forwarded to this gateway's listen_port, ${listenPort}`];
  return [
    `# let ${carrier === 'ip' ? 'IP protocols 108, 4 and 41' : `UDP port ${endpoint.port || DEFAULT_UDP_PORT}`} in through the firewall`,
  ];
}

/** `addedTo` is the hub's file, if it was there before. */
export function instructions(plan: Plan, addedTo: string | undefined): string {
  const { hub, site, keyFile } = plan;
  const steps = (end: End, file: string, commands: string[]): string => {
    const heading = `At ${end.name}, with ${file}${keyFile ? ` and ${keyFile} in one folder` : ''}:`;
    return `${bold(heading)}\n${indent([...firewallSteps(plan, end), ...forwardingSteps(end), ...commands], 2)}`;
  };
  const start = (end: End, ...more: string[]): string =>
    steps(end, `${end.name}.yaml`, [`sudo ipcomp run -c ${end.name}.yaml`, ...more]);
  const reload = [
    '# reload the gateway: send it SIGHUP, or under systemd',
    `sudo systemctl reload ipcomp@${hub.name}`,
  ];
  return [
    addedTo ? steps(hub, addedTo, reload) : start(hub),
    start(site, `sudo ipcomp probe ${hub.name} # in another terminal, to test the tunnel`),
    ...(keyFile ? [`${keyFile} is a secret: copy it by a private way, such as "scp -p".\n`] : []),
    plan.encrypt
      ? 'Packet lengths show how well data compresses; "history: headers" with "send: { codec: none }" hides that (docs/security.md).\n'
      : 'This tunnel is not encrypted. On a public link, add --encrypt.\n',
  ].join('\n');
}
