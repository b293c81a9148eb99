/** What a wg-quick file means. Each line is either read here, or reported as not carried over. */
import type { EndpointConfig } from '../../../config/config.js';
import { MAX_NAME_SERVERS } from '../../../config/keys.js';
import { keepalive } from '../../../config/quantities.js';
import * as read from '../../../config/values.js';
import { InputError } from '../../../errors.js';
import { type Prefix, formatPrefix } from '../../../wire/address.js';
import { nameInComments } from './names.js';
import { type Report, type Section, type Setting, sectionsOf } from './sections.js';

export interface At<Value> {
  readonly line: number;
  readonly value: Value;
}

export interface WgPeer {
  readonly line: number;
  readonly name: string | undefined;
  /** As written, so perhaps with host bits. */
  readonly allowedIps: readonly At<Prefix>[];
  readonly endpoint: At<string> | undefined;
  readonly keepalive: number | undefined;
}

export interface WgFile {
  /** Of the heading [Interface]. */
  readonly line: number;
  readonly name: string | undefined;
  readonly addresses: readonly Prefix[];
  readonly listenPort: number | undefined;
  readonly dns: readonly At<Uint8Array>[];
  readonly mtu: At<number> | undefined;
  /** Whether the routes are left to the administrator. */
  readonly manualRoutes: boolean;
  /** The hub's public host, which Nyr's wireguard-install notes in a comment. */
  readonly publicHost: EndpointConfig | undefined;
  readonly peers: readonly WgPeer[];
}

const FRESH_KEYS = "WireGuard's keys; each site has a fresh one instead";
const hook = (key: string): string =>
  `${key}: its command is neither run nor copied; set up any firewall, NAT or route that it made for ipcomp0 yourself`;

/** The keys of each section, with the reason for those that are never carried over. */
const INTERFACE_KEYS = new Map([
  ...['address', 'listenport', 'dns', 'mtu', 'table'].map((key) => [key, ''] as const),
  ...['PreUp', 'PostUp', 'PreDown', 'PostDown'].map((key) => [key.toLowerCase(), hook(key)] as const),
  ['privatekey', FRESH_KEYS],
  ['fwmark', "FwMark: the gateway's packets have the mark 0x68/0x7f; see docs/hosts.md"],
  ['saveconfig', 'SaveConfig: the gateway never rewrites its file'],
]);
const PEER_KEYS = new Map([
  ...['allowedips', 'endpoint', 'persistentkeepalive'].map((key) => [key, ''] as const),
  ['publickey', FRESH_KEYS],
  ['presharedkey', FRESH_KEYS],
]);

/** Undefined where the reader refuses the text. */
function attempt<Value>(reader: read.Reader<Value>, text: string): Value | undefined {
  try {
    return reader(text);
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

class Settings {
  private readonly settings: readonly Setting[];

  constructor(
    sections: readonly Section[],
    keys: ReadonlyMap<string, string>,
    private readonly report: Report,
  ) {
    const all = sections.flatMap(({ settings }) => settings);
    for (const { line, key, value } of all) {
      // An unknown line is not quoted, since it may be a piece of a secret.
      const reason = keys.get(key);
      if (reason === undefined) report.skip(line, 'wg-quick has no such setting in this section');
      else if (reason && value) report.skip(line, reason);
    }
    this.settings = all.filter(({ value }) => value !== '');
  }

  private all(key: string): Setting[] {
    return this.settings.filter((setting) => setting.key === key.toLowerCase());
  }

  /** The items of a key whose lines add up. */
  items(key: string): At<string>[] {
    return this.all(key).flatMap(({ line, value }) =>
      (value.match(/[^\s,]+/g) ?? []).map((item) => ({ line, value: item })),
    );
  }

  prefixes(key: string): At<Prefix>[] {
    return this.items(key).map(({ line, value }) => ({
      line,
      value: this.report.read(line, key, value, read.addressWithLength),
    }));
  }

  /** The value of a key whose last line counts. */
  last(key: string): At<string> | undefined {
    const lines = this.all(key);
    for (const { line } of lines.slice(0, -1)) this.report.skip(line, `${key}: a later line replaces it`);
    return lines.at(-1);
  }

  /** The same for a number that the gateway can do without. `otherwise` says what it does then. */
  number(key: string, reader: read.Reader<unknown>, otherwise: string): At<number> | undefined {
    const setting = this.last(key);
    if (setting === undefined) return undefined;
    const value = attempt(reader, setting.value);
    if (typeof value === 'number' && value > 0) return { line: setting.line, value };
    this.report.skip(setting.line, `${key}: ${otherwise}`);
    return undefined;
  }
}

function nameServersOf(settings: Settings, report: Report): At<Uint8Array>[] {
  const servers: At<Uint8Array>[] = [];
  for (const { line, value: text } of settings.items('DNS')) {
    const value = attempt(read.nameServer, text);
    if (!/^[\d.]+$|:/.test(text)) report.skip(line, "DNS: search domains; set them in the host's resolver");
    else if (value === undefined) report.skip(line, "DNS: an item that is not one host's address");
    else if (servers.some((each) => Buffer.compare(each.value, value) === 0)) continue;
    else if (servers.length < MAX_NAME_SERVERS) servers.push({ line, value });
    else report.skip(line, `DNS: the name servers after the first ${MAX_NAME_SERVERS}`);
  }
  return servers;
}

/** Routes that were in a table of their own must not take over all of the host's traffic. */
function hasManualRoutes(settings: Settings, report: Report): boolean {
  const table = settings.last('Table');
  if (table === undefined || /^(auto|main|254)$/i.test(table.value)) return false;
  report.skip(
    table.line,
    'Table: it became "routes: false", so the gateway adds no routes and has no kill switch; add the routes to ipcomp0 yourself',
  );
  return true;
}

function peerOf(section: Section, report: Report): WgPeer {
  const settings = new Settings([section], PEER_KEYS, report);
  return {
    line: section.line,
    name: nameInComments(section),
    allowedIps: settings.prefixes('AllowedIPs'),
    endpoint: settings.last('Endpoint'),
    keepalive: settings.number('PersistentKeepalive', keepalive, 'the default of "keepalive" applies')?.value,
  };
}

export function distinctPrefixes(prefixes: readonly Prefix[]): Prefix[] {
  return [...new Map(prefixes.map((prefix) => [formatPrefix(prefix), prefix])).values()];
}

export function parseWg(text: string, report: Report): WgFile {
  const sections = sectionsOf(text, report);
  const [own, peers] = ['interface', 'peer'].map((wanted) => sections.filter(({ kind }) => kind === wanted));
  if (own.length === 0) read.refuse(`${report.file}: it has no [Interface]; is it a wg-quick file?`);
  const second = own.filter(({ settings }) => settings.some(({ key }) => key === 'privatekey')).at(1);
  if (second) report.refuse(second.line, "a second host's [Interface] starts here; give each its own file");
  for (const section of sections.filter(({ kind }) => kind !== 'interface' && kind !== 'peer'))
    for (const { line } of [section, ...section.settings]) report.skip(line, 'wg-quick has no such section');

  const settings = new Settings(own, INTERFACE_KEYS, report);
  const port = settings.last('ListenPort');
  if (port) report.skip(port.line, 'ListenPort: WireGuard keeps its port, so that both tunnels can run');
  const noted = own[0].comments.above.map((comment) => /^ENDPOINT (\S+)$/.exec(comment)?.[1]).find(Boolean);
  const publicHost = noted === undefined ? undefined : attempt(read.peerEndpoint, noted);
  return {
    line: own[0].line,
    name: nameInComments(own[0]),
    addresses: distinctPrefixes(settings.prefixes('Address').map(({ value }) => value)),
    listenPort: port && attempt(read.port, port.value),
    dns: nameServersOf(settings, report),
    mtu: settings.number('MTU', read.mtu, 'it is out of range, so the gateway finds the MTU itself'),
    manualRoutes: hasManualRoutes(settings, report),
    publicHost: publicHost && { ...publicHost, port: 0 },
    peers: peers.map((section) => peerOf(section, report)),
  };
}
