/** The flags and environment variables that stand in for a file with one peer. */
import type { Source } from './load.js';

export interface Flag {
  /** `allowed-ips` is `--allowed-ips`, and IPCOMP_ALLOWED_IPS. */
  readonly name: string;
  readonly argument: string;
  /** The key that it stands for. */
  readonly key: string;
  readonly help: string;
}

const flag = (name: string, argument: string, key: string, help: string): Flag => ({
  name,
  argument,
  key,
  help,
});

export const FLAGS: readonly Flag[] = [
  flag('endpoint', 'host', 'peers.0.endpoint', "the peer's address or host name"),
  flag('allowed-ips', 'prefixes', 'peers.0.allowed_ips', 'what lies behind the peer, parted by commas'),
  flag('addresses', 'prefixes', 'interface.addresses', "this end's inner addresses, parted by commas"),
  flag('codec', 'name', 'peers.0.send.codec', 'deflate, lzs or none'),
  flag('level', 'name', 'peers.0.send.level', 'fast, default, best or auto'),
  flag('cpi', 'number', 'peers.0.send.cpi', 'the CPI to send, which is accepted too'),
  flag('receive-cpi', 'number', 'peers.0.receive.0.cpi', 'the CPI to accept instead, for the same codec'),
  flag('dictionary', 'file', 'peers.0.send.dictionary', 'a dictionary, for both directions'),
  flag('carrier', 'name', 'peers.0.carrier', 'ip, udp or ppp'),
  flag('mode', 'name', 'peers.0.mode', 'tunnel or transport'),
  flag('threshold', 'bytes', 'peers.0.threshold', 'the shortest packet to try'),
  flag('device', 'path', 'peers.0.ppp.device', 'the serial device, for carrier ppp'),
  flag('speed', 'baud', 'peers.0.ppp.speed', "the serial line's speed"),
  flag('local-address', 'address', 'peers.0.local_address', 'the outer source address'),
  flag('peer-name', 'name', 'peers.0.name', "the peer's name in status and metrics"),
  flag('interface', 'name', 'interface.name', "the TUN device's name"),
  flag('mtu', 'bytes', 'interface.mtu', 'a number, or auto'),
  flag('listen-port', 'port', 'interface.listen_port', 'the UDP port, for carriers udp and ppp'),
  flag('metrics', 'address', 'metrics.listen', 'where to serve HTTP, or false'),
  flag('workers', 'count', 'workers', 'how many threads carry packets'),
  flag('log-level', 'name', 'log_level', 'debug, info, warn or error'),
];

export function variableOf({ name }: Flag): string {
  return `IPCOMP_${name.toUpperCase().replaceAll('-', '_')}`;
}

type Tree = { [key: string]: Tree | string | Tree[] | undefined };

/** `values` holds what was given, by flag name. */
export function flagSource(values: ReadonlyMap<string, string>): Source {
  const peer: Tree = { name: 'peer' };
  const entries: Tree = { peers: [peer] };
  for (const { name, key } of FLAGS.filter(({ name }) => values.has(name) && name !== 'receive-cpi')) {
    const steps = key.split('.');
    const holder = steps.slice(0, -1).reduce((tree, step) => (tree[step] ??= {}) as Tree, entries);
    holder[steps[steps.length - 1]] = values.get(name);
  }

  const cpi = values.get('receive-cpi') ?? values.get('cpi');
  if (cpi !== undefined) {
    const codec = values.get('codec')?.toLowerCase() === 'lzs' ? 'lzs' : 'deflate';
    const own = Number(cpi) < 256 ? { cpi } : { cpi, codec, dictionary: values.get('dictionary') };
    peer.receive = [
      own,
      ...['2', '3'].filter((known) => Number(known) !== Number(cpi)).map((cpi) => ({ cpi })),
    ];
  }

  return {
    entries,
    folder: '.',
    rank: () => 0,
    place(path) {
      let key = `${path.join('.')}.`;
      if (!values.has('receive-cpi') || key.includes('dictionary')) key = key.replace('receive.0', 'send');
      const found = FLAGS.find((each) => key.startsWith(`${each.key}.`) || `${each.key}.`.startsWith(key));
      return found ? `--${found.name} (${variableOf(found)})` : path.join('.');
    },
  };
}
