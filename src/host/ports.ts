/** Which of the host's ports are its servers', and which its clients'. */
import { closeSync, existsSync, openSync, readSync } from 'node:fs';
import type { PortRange } from './kernel/rules.js';
import { readText } from './name-servers.js';

/** NFS and other clients that run as root take their ports from here. */
const RESERVED_CLIENTS: PortRange = [665, 1023];
const DEFAULT_CLIENTS = '32768 60999';
/** A routing rule takes no higher. */
const LAST_PORT = 65534;
const MAX_LISTENERS = 16;
/** This holds some hundreds of sockets. */
const TABLE_BYTES = 64 << 10;
const STATES = { connected: '01', listening: '0A' };
const LOOPBACK = /^(\w{6}7F|0{24}01000000)$/;

/** The local ports of a protocol's sockets in this state, but for those on loopback. */
function portsOf(protocol: 'tcp' | 'udp', state: keyof typeof STATES): number[] {
  const files = [`/proc/net/${protocol}`, `/proc/net/${protocol}6`].filter((file) => existsSync(file));
  const ports = files.flatMap((file) => {
    const [fd, bytes] = [openSync(file, 'r'), Buffer.alloc(TABLE_BYTES)];
    const rows = (end: number): RegExpMatchArray[] => [
      ...bytes.toString('latin1', 0, end).matchAll(/^ *\d+: (\w+):(\w{4}) \w+:\w{4} (\w\w) /gm),
    ];
    // The kernel lists TCP's listeners first, and takes long over the rest.
    const isDone = (end: number): boolean =>
      state === 'listening' && rows(end).some((row) => row[3] !== STATES.listening);
    let end = 0;
    for (let count = 1; count > 0 && !isDone(end); end += count)
      count = readSync(fd, bytes, end, bytes.length - end, null);
    closeSync(fd);
    return rows(end).flatMap(([, host, port, found]) =>
      found === STATES[state] && !LOOPBACK.test(host) ? [parseInt(port, 16)] : [],
    );
  });
  return [...new Set(ports)].sort((a, b) => a - b);
}

/** All but the ranges that clients take their ports from, and those within them on which a server listens. In order. */
export function readServerPorts(): PortRange[] {
  const range = readText('/proc/sys/net/ipv4/ip_local_port_range') ?? DEFAULT_CLIENTS;
  const [low, high] = range.trim().split(/\s+/).map(Number);
  const candidates: PortRange[] = [
    [1, Math.min(RESERVED_CLIENTS[0], low) - 1],
    [RESERVED_CLIENTS[1] + 1, low - 1],
    [high + 1, LAST_PORT],
  ];
  const ranges = candidates.filter(([first, last]) => first <= last);
  const listeners = portsOf('tcp', 'listening')
    .filter((port) => port <= LAST_PORT && !ranges.some(([first, last]) => port >= first && port <= last))
    .slice(0, MAX_LISTENERS);
  return [...ranges, ...listeners.map((port): PortRange => [port, port])].sort(([a], [b]) => a - b);
}

/** The ports of the UDP flows that this host's clients have open. */
export function readClientPorts(): number[] {
  return portsOf('udp', 'connected');
}
