/**
 * Looks up an endpoint's name outside the tunnel. The system's resolver cannot, since its queries cannot be told from
 * other programs'. These leave by a socket with our mark, for the servers that the host's networks gave it.
 */
import { randomInt } from 'node:crypto';
import { type Socket, createSocket } from 'node:dgram';
import { isIP } from 'node:net';
import { domainToASCII } from 'node:url';
import { address } from '../config/values.js';
import { requireAddon } from '../native/addon.js';
import type { IpVersion } from '../wire/address.js';
import { DNS_PORT, type Question, parseAnswer, writeQuery } from '../wire/dns.js';
import { SOCKET_MARK } from './marks.js';
import { readText } from './name-servers.js';

/** The next server is asked after this long. An earlier one's answer still counts. */
const NEXT_SERVER_MS = 1500;
/** Long enough for a satellite's round trip, and the server's own search. */
const LAST_WAIT_MS = 4000;
/** How long the addresses of one IP version wait for the other's. */
const OTHER_VERSION_MS = 500;

/** A server to ask. Without `by`, the host's routes choose the way to it. */
export interface Way {
  readonly server: string;
  readonly by?: { readonly index: number; readonly local: Uint8Array };
}

type Listener = (message: Buffer, from: string) => void;

export class DirectResolver {
  private readonly sockets = new Map<IpVersion, { socket: Socket; fd: number }>();
  private readonly listeners = new Set<Listener>();
  private isClosed = false;

  /** The port that IPv4's queries come from. It stays the same, so that a rule can let the answers past rp_filter. */
  get port(): number {
    return this.open(4).socket.address().port;
  }

  /** Returns no address if neither /etc/hosts nor any of the servers has one. */
  async lookUp(
    host: string,
    family: IpVersion | 0,
    ways: readonly Way[],
    search: readonly string[],
  ): Promise<Uint8Array[]> {
    const versions: IpVersion[] = family ? [family] : [4, 6];
    const name = domainToASCII(host).replace(/\.$/, '');
    const listed = fromHostsFile(name).filter((each) => versions.includes(isIP(each) as IpVersion));
    if (listed.length > 0) return listed.map(address);
    const completed = host.includes('.')
      ? []
      : search.map((domain) => `${name}.${domain}`.replace(/\.+$/, ''));
    for (const each of [...completed, name]) {
      const found = await this.ask(each, versions, ways);
      if (found.length > 0) return found;
    }
    return [];
  }

  close(): void {
    this.isClosed = true;
    for (const { socket } of this.sockets.values()) socket.close();
    this.sockets.clear();
  }

  private ask(name: string, versions: readonly IpVersion[], ways: readonly Way[]): Promise<Uint8Array[]> {
    const questions = versions.map((version): Question => ({ id: randomInt(0x10000), name, version }));
    const answers = new Map<Question, Uint8Array[]>();
    let [asked, timer]: [number, NodeJS.Timeout | undefined] = [0, undefined];
    return new Promise((resolve) => {
      const found = (): Uint8Array[] => questions.flatMap((question) => answers.get(question) ?? []);
      const after = (ms: number, action: () => void): void => {
        clearTimeout(timer);
        timer = setTimeout(action, ms).unref();
      };
      const finish = (): void => {
        clearTimeout(timer);
        this.listeners.delete(listener);
        resolve(found());
      };
      const askNext = (): void => {
        if (asked === ways.length || this.isClosed) return finish();
        const way = ways[asked++];
        answers.clear();
        after(asked < ways.length ? NEXT_SERVER_MS : LAST_WAIT_MS, askNext);
        for (const question of questions)
          this.send(writeQuery(question), way, () => way === ways[asked - 1] && after(0, askNext));
      };
      const listener: Listener = (message, from) => {
        if (!ways.slice(0, asked).some(({ server }) => server === from)) return;
        for (const question of questions) {
          const addresses = parseAnswer(message, question);
          if (addresses === undefined || answers.get(question)?.length) continue;
          answers.set(question, addresses);
          if (answers.size === questions.length) after(0, found().length > 0 ? finish : askNext);
          else if (addresses.length > 0) after(OTHER_VERSION_MS, finish);
        }
      };
      this.listeners.add(listener);
      askNext();
    });
  }

  private send(query: Uint8Array, { server, by }: Way, failed: () => void): void {
    try {
      const { socket, fd } = this.open(isIP(server) as IpVersion);
      if (by) requireAddon().sendByDevice(fd, by.index, by.local, address(server), DNS_PORT, query);
      else socket.send(query, DNS_PORT, server, (error) => error && failed());
    } catch {
      failed(); // the host has no IPv6, or the device has gone
    }
  }

  private open(version: IpVersion): { socket: Socket; fd: number } {
    const opened = this.sockets.get(version);
    if (opened) return opened;
    const fd = requireAddon().openMarkedSocket(version, SOCKET_MARK);
    const socket = createSocket(`udp${version}`).bind({ fd }).unref();
    socket.on('error', () => {}); // a query that is lost times out
    socket.on('message', (message, from) => {
      if (from.port === DNS_PORT) for (const listener of this.listeners) listener(message, from.address);
    });
    this.sockets.set(version, { socket, fd });
    return { socket, fd };
  }
}

function fromHostsFile(name: string): string[] {
  return (readText('/etc/hosts') ?? '').split('\n').flatMap((line) => {
    const [first, ...names] = line.replace(/#.*/, '').trim().toLowerCase().split(/\s+/);
    return names.includes(name) && !first.includes('%') ? [first] : [];
  });
}
