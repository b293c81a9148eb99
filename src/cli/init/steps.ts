/** What `ipcomp init` says to do with its files. */
import { basename, dirname, join, resolve } from 'node:path';
import { DEFAULT_UDP_PORT } from '../../config/config.js';
import { covers, formatAddress } from '../../wire/address.js';
import { bold } from '../terminal.js';
import { type End, type Plan, isFullTunnel } from './plan.js';
import { indent } from './text.js';

const SERVICE_FOLDER = '/etc/ipcomp';

function forwardingSteps({ routes, behind }: End): string[] {
  const switches = new Set(
    behind.map(({ address }) =>
      address.length === 4 ? 'net.ipv4.ip_forward=1' : 'net.ipv6.conf.all.forwarding=1',
    ),
  );
  return routes ? [`sudo sysctl ${[...switches].join(' ')}`] : [];
}

export function firewallSteps({ carrier }: Plan, { endpoint, listenPort }: End): string[] {
  if (endpoint === undefined) return [];
  if (listenPort)
    return [`# have UDP port ${endpoint.port} forwarded to this gateway's listen_port, ${listenPort}`];
  return [
    `# let ${carrier === 'ip' ? 'IP protocols 108, 4 and 41' : `UDP port ${endpoint.port || DEFAULT_UDP_PORT}`} in through the firewall`,
  ];
}

function natSteps({ behind }: End): string[] {
  return isFullTunnel(behind)
    ? ['# masquerade what the site sends to the internet: see docs/deployment.md']
    : [];
}

/** Quotes a path for the shell, if it needs that. */
export function quoted(path: string): string {
  return /^[\w./@+-]+$/.test(path) ? path : `'${path.replaceAll("'", "'\\''")}'`;
}

/** Gives the package's service an end's files. */
function installStep(paths: string[]): string {
  const all = paths.map(quoted).join(' ');
  return resolve(dirname(paths[0])) === SERVICE_FOLDER
    ? `sudo chown ipcomp ${all}`
    : `sudo install -o ipcomp -m 600 ${all} ${SERVICE_FOLDER}/`;
}

/** The ways to start an end whose files are `paths`, the configuration first. */
function startSteps(paths: string[]): string[] {
  return [
    "# in a container, with the files in the clone's deploy folder, and from there:",
    `IPCOMP_CONFIG=${basename(paths[0])} docker compose up -d`,
    '# or with the package:',
    installStep(paths),
    `sudo systemctl enable --now ipcomp@${basename(paths[0], '.yaml')}`,
    '# or in this terminal:',
    `sudo ipcomp run -c ${quoted(paths[0])}`,
  ];
}

/** The ways to reload the gateway of this file. The package's service may need `before` first. */
export function reloadSteps(file: string, before: string[] = []): string[] {
  return [
    '# reload the gateway; in a container:',
    "docker compose exec --user ipcomp gateway sh -c 'kill -HUP 1'",
    '# or with the package:',
    ...before,
    `sudo systemctl reload ${quoted(`ipcomp@${basename(file, '.yaml')}`)}`,
    '# or in a terminal: kill -HUP PID',
  ];
}

/** What the site's lookups need, or where they go if that is not through the tunnel. */
export function dnsNotes({ hub, site, encrypt }: Plan): string[] {
  const { dns = [] } = site;
  if (dns.length === 0 && isFullTunnel(hub.behind)) {
    const why = encrypt ? ", since DNS to its uplink's router is blocked" : '';
    return [
      `${site.name} needs a name server that it can reach through the tunnel${why}. Add "dns: [ADDRESS]" under "interface:" in ${site.name}.yaml; init writes that line when given --dns ADDRESS.\n`,
    ];
  }
  return dns
    .filter((address) => !hub.behind.some((prefix) => covers(prefix, address)))
    .map(
      (address) =>
        `The name server ${formatAddress(address)} is not in the hub's networks, so lookups do not reach it through the tunnel.\n`,
    );
}

/** One line on what the tunnel lacks of the recommended history and rate. */
export function missedLine({ history, hub, site }: Plan): string[] {
  const missed = [
    history === 'off' && ['saves little on short packets', '--history full'],
    !hub.rate && !site.rate && ['is slow to answer when full', '--rate auto'],
  ].filter((each) => each !== false);
  if (missed.length === 0) return [];
  const faults = missed.map(([fault]) => fault).join(' and ');
  return [`This tunnel ${faults}; use ${missed.map(([, flag]) => flag).join(' ')}.\n`];
}

export function privacyLine({ encrypt, carrier }: Plan): string {
  if (encrypt)
    return 'This tunnel is encrypted. Packet lengths show how well data compresses; "history: headers" with "send: { codec: none }" hides that (docs/security.md).\n';
  const flags = carrier === 'ip' ? '--encrypt true --carrier udp' : '--encrypt true';
  return `${bold('This tunnel is not encrypted')}: anyone on the path can read and forge its traffic. To encrypt it, use ${flags}.\n`;
}

/** `folder` has the new files. `addedTo` is the hub's file, if it was there before. */
export function instructions(plan: Plan, folder: string, addedTo: string | undefined): string {
  const { hub, site, keyFile } = plan;
  const filesOf = (end: End, where = folder): string[] =>
    [`${end.name}.yaml`, ...(keyFile ? [keyFile] : [])].map((file) => join(where, file));
  const section = (heading: string, lines: string[]): string => `${bold(heading)}\n${indent(lines, 2)}`;
  const prepare = (end: End): string[] => [
    ...firewallSteps(plan, end),
    ...forwardingSteps(end),
    ...natSteps(end),
  ];
  const reload = reloadSteps(
    hub.name,
    addedTo ? [installStep([addedTo, ...filesOf(hub, dirname(addedTo)).slice(1)])] : [],
  );
  return [
    section(`At ${hub.name}:`, [...prepare(hub), ...(addedTo ? reload : startSteps(filesOf(hub)))]),
    `Copy ${filesOf(site).join(' and ')} to ${site.name}${keyFile ? ', by a private way such as "scp -p": the key is a secret' : ''}.\n`,
    section(`At ${site.name}:`, [...prepare(site), ...startSteps(filesOf(site, '.'))]),
    'Then test it there with "sudo ipcomp probe", or in a container with "docker compose exec gateway ipcomp probe".\n',
    ...dnsNotes(plan),
    ...missedLine(plan),
    privacyLine(plan),
  ].join('\n');
}
