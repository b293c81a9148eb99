/** The flags and environment variables that stand in for a file with one peer. */
import type { GivenAs } from './config.js';
import { RATE_RANGE } from './quantities.js';

export interface Flag {
  /** `allowed-ips` is `--allowed-ips`, and IPCOMP_ALLOWED_IPS. */
  readonly name: string;
  /** `list` may be given more than once. `secret` is only a variable, as any user can read a process's arguments. */
  readonly argument: string;
  /** The key that it stands for. */
  readonly key: string;
  readonly help: string;
  /** The default, as the help words it. */
  readonly byDefault: string | undefined;
}

function flag(usage: string, key: string, help: string, byDefault?: string): Flag {
  const [name, argument] = usage.split(' ');
  return { name, argument, key, help, byDefault };
}

const PEER = 'peers.0.';

const peerFlag = (usage: string, key: string, help: string, byDefault?: string): Flag =>
  flag(usage, PEER + key, help, byDefault);

export const FLAG_GROUPS: Record<string, readonly Flag[]> = {
  'For one peer, in place of a file': [
    peerFlag('endpoint host', 'endpoint', "the peer's address or host name; over UDP, perhaps with :port"),
    peerFlag('allowed-ips list', 'allowed_ips', 'the prefixes behind the peer, parted by commas'),
    flag('addresses list', 'interface.addresses', "this end's inner addresses, parted by commas", 'none'),
    peerFlag('carrier name', 'carrier', 'ip, udp or ppp', 'ip'),
    peerFlag('mode name', 'mode', 'tunnel or transport', 'tunnel'),
    peerFlag('key-file file', 'key_file', 'the shared key, to encrypt or roam on carrier udp', 'none'),
    peerFlag('key secret', 'key', 'the shared key itself'),
    peerFlag('encrypt boolean', 'encrypt', 'encrypt with that key; set it at both ends', 'false'),
    peerFlag(
      'keepalive seconds',
      'keepalive',
      '0 (none) to 3600',
      '25 for udp, or 120 with no endpoint; 10 for ppp',
    ),
    peerFlag('local-address address', 'local_address', 'the outer source address', "the route's"),
    peerFlag('peer-name name', 'name', "the peer's name in status and metrics", 'peer'),
  ],
  Compression: [
    peerFlag('history name', 'history', 'off, headers or full; set it at both ends', 'off'),
    peerFlag(
      'hold time',
      'hold',
      'how long a short packet may wait for others: auto, or 0 to 1s; needs --history',
      '0',
    ),
    peerFlag('codec name', 'send.codec', 'deflate, lzs or none', 'deflate'),
    peerFlag('level name', 'send.level', 'fast, default, best or auto', 'default'),
    peerFlag('cpi number', 'send.cpi', 'the CPI to send: 2, 3, or 256 to 65535', '2 for deflate, 3 for lzs'),
    peerFlag(
      'receive-cpi number',
      'receive.0.cpi',
      'the CPI to accept, beside 2 and 3: 256 to 65535',
      'as --cpi',
    ),
    peerFlag(
      'receive-codec name',
      'receive.0.codec',
      'what that CPI stands for: deflate or lzs',
      'as --codec',
    ),
    peerFlag('dictionary file', 'send.dictionary', 'a dictionary, for both directions', 'none'),
    peerFlag(
      'threshold bytes',
      'threshold',
      'the shortest packet to try, 0 to 65535',
      '90, or 20 with a dictionary',
    ),
  ],
  'The link': [
    peerFlag(
      'rate rate',
      'rate',
      `keep delay low on a full link: auto, which needs --history, or a speed from ${RATE_RANGE}`,
      'none',
    ),
    peerFlag('overhead bytes', 'overhead', "the link's own bytes for each packet, 0 to 1024", '0'),
    flag('mtu bytes', 'interface.mtu', '576 to 65000, or auto', 'auto'),
  ],
  'The bill': [
    peerFlag('quota size', 'quota.bytes', "a month's wire bytes, such as 5GB; needs --state-dir", 'none'),
    peerFlag('quota-per-day size', 'quota.per_day', "a day's wire bytes, such as 300MB", 'no limit'),
    peerFlag(
      'quota-reset-day day',
      'quota.reset_day',
      'the day of the month on which it starts, 1 to 31',
      '1',
    ),
    peerFlag(
      'quota-then action',
      'quota.then',
      'once it is spent: warn, stop, or a speed such as 64kbit',
      'warn',
    ),
    peerFlag(
      'quota-allow list',
      'quota.allow',
      'the services that stay open under stop, such as tcp/22',
      'none',
    ),
    flag(
      'usage-hosts name',
      'usage.hosts',
      'whose hosts "ipcomp usage" lists: auto, local, remote or off',
      'auto',
    ),
  ],
  'Carrier ppp': [
    peerFlag('device path', 'ppp.device', 'the serial device', 'none, for PPP over UDP'),
    peerFlag('speed baud', 'ppp.speed', "the line's speed, 50 to 1000000000", '115200 with a device'),
    peerFlag(
      'van-jacobson boolean',
      'ppp.van_jacobson',
      'true, or false to leave TCP headers whole',
      'true with a device',
    ),
    peerFlag('auth-name name', 'ppp.auth.name', 'our name, if the peer asks for PAP or CHAP', 'none'),
    peerFlag('auth-secret-file file', 'ppp.auth.secret_file', 'the secret that goes with our name', 'none'),
    peerFlag('auth-secret secret', 'ppp.auth.secret', 'the secret that goes with --auth-name'),
    peerFlag(
      'auth-allow-pap boolean',
      'ppp.auth.allow_pap',
      'true to send our secret in the clear to a peer that asks for PAP',
      'false',
    ),
    peerFlag('auth-require name', 'ppp.auth.require', 'what we ask of the peer: none, pap or chap', 'none'),
    peerFlag('auth-peer-name name', 'ppp.auth.peer_name', 'the name that the peer must give', 'none'),
    peerFlag('auth-peer-secret-file file', 'ppp.auth.peer_secret_file', "the peer's secret", 'none'),
    peerFlag('auth-peer-secret secret', 'ppp.auth.peer_secret', 'the secret that goes with --auth-peer-name'),
  ],
  'This gateway': [
    flag('interface name', 'interface.name', "the TUN device's name", 'ipcomp0'),
    flag('routes boolean', 'interface.routes', 'true, or false to add no route and no rule', 'true'),
    flag(
      'kill-switch boolean',
      'interface.kill_switch',
      "true, or false to let an encrypted peer's traffic leave outside the tunnel",
      'true',
    ),
    flag(
      'outside list',
      'interface.outside',
      'the prefixes that bypass the tunnel, parted by commas',
      'none',
    ),
    flag(
      'dns list',
      'interface.dns',
      "the host's name servers while the tunnel is set up, at most 3",
      'none',
    ),
    flag(
      'interface-rate rate',
      'interface.rate',
      'the most to send to all peers together, such as 20mbit',
      'none',
    ),
    flag('listen-port port', 'interface.listen_port', 'for carriers udp and ppp, 1 to 65535', '10108'),
    flag('metrics address', 'metrics.listen', 'where to serve HTTP, or false', '127.0.0.1:10108'),
    flag('state-dir folder', 'state_dir', 'where to keep the daily totals; also beside a file', 'none'),
    flag('workers count', 'workers', 'how many threads carry packets, 1 to 64', '1'),
    flag('log-level name', 'log_level', 'debug, info, warn or error', 'info'),
  ],
};

export const FLAGS = Object.values(FLAG_GROUPS).flat();

export function variableOf({ name }: Pick<Flag, 'name'>): string {
  return `IPCOMP_${name.toUpperCase().replaceAll('-', '_')}`;
}

/**
 * Words a setting for a remedy, in the way that this gateway was configured: `send.cpi: 300`, `--cpi 300` or
 * `IPCOMP_CPI=300`. `key` is as docs/configuration.md spells it, with `receive.cpi` for an entry of that list.
 */
export function formatSetting(givenAs: GivenAs, key: string, value?: string | number | boolean): string {
  const joined = (name: string, joint: string): string =>
    value === undefined ? name : `${name}${joint}${value}`;
  if (givenAs === 'file') return joined(key, ': ');
  const found = FLAGS.find((each) => each.key.replace(PEER, '').replace('.0.', '.') === key);
  if (found === undefined) return `${joined(key, ': ')} (in a configuration file)`;
  const asFlag = givenAs === 'flags' && found.argument !== 'secret';
  return asFlag ? joined(`--${found.name}`, ' ') : joined(variableOf(found), '=');
}
