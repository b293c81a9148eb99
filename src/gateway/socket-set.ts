/** The gateway's sockets: those on `listen_port` or for raw IP, and one more for each peer that has needed another port. */
import { type Config, socketKindOf } from '../config/config.js';
import type { WorkerPool } from '../datapath/worker-pool.js';
import { SOCKET_MARK } from '../host/marks.js';
import { type SocketGroup, closeSockets, openSockets, openSpareSocket } from '../io/sockets.js';
import type { IpVersion } from '../wire/address.js';

export class SocketSet {
  private readonly shared: SocketGroup[] = [];
  /** By the peer's name. */
  private readonly spares = new Map<string, SocketGroup>();
  private listening = false;

  constructor(private readonly workers: WorkerPool) {}

  /** Opens what the configuration needs. A shared socket stays open until the end. */
  async open({ peers, interface: { listenPort } }: Config): Promise<void> {
    for (const kind of new Set(peers.flatMap((peer) => socketKindOf(peer) ?? [])))
      if (!this.shared.some((group) => group.kind === kind))
        this.shared.push(...openSockets(kind, listenPort, SOCKET_MARK));
    await this.update([]);
  }

  /** Starts to read, and closes the sockets of peers that are gone. Until the first call, packets wait in the kernel. */
  listen({ peers }: Config): Promise<void> {
    this.listening = true;
    const gone = [...this.spares].filter(([name]) => !peers.some((peer) => peer.name === name && peer.key));
    for (const [name] of gone) this.spares.delete(name);
    return this.update(gone.map(([, group]) => group));
  }

  /** Gives the peer a socket on a new port, in place of its last. Returns the port, or 0 if that failed. */
  openPort(peer: string, version: IpVersion): number {
    const [former, group] = [this.spares.get(peer), openSpareSocket(version, SOCKET_MARK)];
    if (group === undefined) return 0;
    this.spares.set(peer, group);
    void this.update(former ? [former] : []);
    return group.localPort;
  }

  close(): void {
    [...this.shared, ...this.spares.values()].forEach(closeSockets);
  }

  private async update(unused: readonly SocketGroup[]): Promise<void> {
    await this.workers.all('useSockets', [...this.shared, ...this.spares.values()], this.listening);
    unused.forEach(closeSockets);
  }
}
