/** Reads the host's name servers, and sets them for `interface.dns`: through systemd-resolved, or else in resolv.conf. */
import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { promisify } from 'node:util';
import { address } from '../config/values.js';
import { fileFault } from '../errors.js';
import { formatAddress } from '../wire/address.js';

const RESOLV_CONF = '/etc/resolv.conf';
/** A container's resolv.conf is the one that it started with. deploy/docker-compose.yml keeps the host's here. */
const HOSTS_COPY = '/run/ipcomp-host/resolv.conf';
/** These list the servers behind a local stub. */
const BEHIND_RESOLVED = '/run/systemd/resolve/resolv.conf';
const BEHIND_OTHERS = ['/run/NetworkManager/no-stub-resolv.conf', '/run/dnsmasq/resolv.conf'];
const RESOLVED_STUB = '127.0.0.53';
const MAX_SERVERS = 8;
const RESOLVECTL_TIMEOUT_MS = 5000;

/** Our lines of resolv.conf come first, between two comments. The host's own servers stay in the file, commented out. */
const OUR_LINES = /^# ipcomp-gateway (\S+) sets these[^]*?^# end of ipcomp-gateway\n/m;
const HIDDEN = '#ipcomp# ';

export interface NameServers {
  /** Those that the host's networks gave it, beyond any stub on the host itself. */
  readonly upstream: readonly Uint8Array[];
  /** The same as text, where a link-local address names its device. */
  readonly upstreamHosts: readonly string[];
  /** The domains that complete a short name. */
  readonly search: readonly string[];
  readonly isResolved: boolean;
  /** Whether those of `interface.dns` are in force. */
  readonly hasOurs: boolean;
  /** Whether the system's own look-ups may go to servers that the host has left behind. */
  readonly isInContainer: boolean;
  /** The device of the gateway that has changed resolv.conf, if one has. */
  readonly changedBy: string | undefined;
}

export function readText(file: string): string | undefined {
  try {
    return readFileSync(file, 'latin1');
  } catch {
    return undefined;
  }
}

function valuesOf(key: string, text = ''): string[] {
  const lines = text.matchAll(new RegExp(`^${key}[ \\t]+([^#;\\n]*)`, 'gm'));
  return [...lines].flatMap(([, values]) => values.trim().split(/\s+/));
}

const serversOf = (text: string | undefined): string[] =>
  valuesOf('nameserver', text).filter((each) => isIP(each));

/** The text of resolv.conf as it was before a gateway changed it. */
export function withoutOurs(text: string): string {
  return text.replace(OUR_LINES, '').replace(new RegExp(`^${HIDDEN}`, 'gm'), '');
}

export function withOurs(text: string, device: string, servers: readonly string[]): string {
  return [
    `# ipcomp-gateway ${device} sets these, until "ipcomp down".`,
    ...servers.map((server) => `nameserver ${server}`),
    '# end of ipcomp-gateway',
    withoutOurs(text).replace(/^(?=nameserver\s)/gm, HIDDEN),
  ].join('\n');
}

/** `dns` is `interface.dns`. */
export function readNameServers(dns: readonly Uint8Array[] = []): NameServers {
  const copy = readText(HOSTS_COPY);
  const text = copy ?? readText(RESOLV_CONF) ?? '';
  const [own, ours] = [withoutOurs(text), dns.map(formatAddress)];
  const isResolved = serversOf(own).includes(RESOLVED_STUB) || own.startsWith(`# This is ${BEHIND_RESOLVED}`);
  const behindResolved = serversOf(readText(BEHIND_RESOLVED));
  const all = [...serversOf(own), ...behindResolved, ...BEHIND_OTHERS.map(readText).flatMap(serversOf)];
  const upstreamHosts = [...new Set(all)]
    .filter((server) => !/^(127\.|::1$)/.test(server) && !ours.includes(server))
    .slice(0, MAX_SERVERS);
  const inForce = [...serversOf(text), ...(isResolved ? behindResolved : [])];
  return {
    upstream: upstreamHosts.map((server) => address(server.split('%')[0])),
    upstreamHosts,
    search: valuesOf('(?:search|domain)', own),
    isResolved,
    hasOurs:
      isResolved || copy
        ? ours.every((server) => inForce.includes(server))
        : String(inForce) === String(ours),
    isInContainer: copy !== undefined,
    changedBy: OUR_LINES.exec(text)?.[1],
  };
}

/** Makes these the host's name servers; or with none, gives it back its own. Throws an error that says what failed. */
export async function setNameServers(
  device: string,
  dns: readonly Uint8Array[],
  hasDevice: boolean,
): Promise<void> {
  const { isResolved, changedBy = device } = readNameServers();
  const servers = dns.map(formatAddress);
  if (isResolved) {
    // Its settings belong to a device, and go with it.
    if (hasDevice && servers.length === 0) await resolvectl('revert', device);
    if (hasDevice && servers.length > 0) {
      await resolvectl('domain', device, '~.');
      await resolvectl('default-route', device, 'yes');
      await resolvectl('dns', device, ...servers);
    }
  } else if (changedBy === device) {
    const before = readText(RESOLV_CONF) ?? '';
    const after = servers.length > 0 ? withOurs(before, device, servers) : withoutOurs(before);
    try {
      // In place, since the file is often a link or a mount.
      if (after !== before) writeFileSync(RESOLV_CONF, after, 'latin1');
    } catch (error) {
      throw new Error(`${RESOLV_CONF}: ${fileFault(error)}`, { cause: error });
    }
  } else if (servers.length > 0) throw new Error(`the gateway of ${changedBy} has set its own`);
}

async function resolvectl(...args: string[]): Promise<void> {
  try {
    await promisify(execFile)('resolvectl', args, { timeout: RESOLVECTL_TIMEOUT_MS });
  } catch (error) {
    const { stderr, message } = error as Error & { stderr?: string };
    throw new Error(`resolvectl: ${(stderr || message).trim().split('\n')[0]}`, { cause: error });
  }
}
