/** The gateway's sockets: those on `listen_port` or for raw IP, and one more for each peer that has needed another port. */
import { type Config, socketKindOf } from '../config/config.js';
import type { WorkerPool } from '../datapath/worker-pool.js';
import { SOCKET_MARK } from '../host/marks.js';
import { type SocketGroup, closeSockets, openSockets, openSpareSocket } from '../io/sockets.js';
import type { IpVersion } from '../wire/address.js';

export class SocketSet {
  private readonly shared: SocketGroup[] = [];
  private readonly spares = new Map<object, SocketGroup>();
  private listening = false;

  constructor(private readonly workers: WorkerPool) {}

  /** Opens what the configuration needs. A shared socket stays open until the end. */
  async open({ peers, interface: { listenPort } }: Config): Promise<void> {
    for (const kind of new Set(peers.flatMap((peer) => socketKindOf(peer) ?? [])))
      if (!this.shared.some((group) => group.kind === kind))
        this.shared.push(...openSockets(kind, listenPort, SOCKET_MARK));
    await this.update([]);
  }

  /** Starts to read. Until the first call, packets wait in the kernel. */
  listen(): Promise<void> {
    this.listening = true;
    return this.update([]);
  }

  portFor(owner: object, version: IpVersion, _device: string | undefined, isFresh: boolean): number {
    const former = this.spares.get(owner);
    if (former?.version === version && !isFresh) return former.localPort;
    const group = openSpareSocket(version, SOCKET_MARK);
    if (group === undefined) return 0;
    this.spares.set(owner, group);
    void this.update(former ? [former] : []);
    return group.localPort;
  }

  closePort(owner: object): void {
    const group = this.spares.get(owner);
    if (group && this.spares.delete(owner)) void this.update([group]);
  }

  close(): void {
    [...this.shared, ...this.spares.values()].forEach(closeSockets);
  }

  private async update(unused: readonly SocketGroup[]): Promise<void> {
    await this.workers.all('useSockets', [...this.shared, ...this.spares.values()], this.listening);
    unused.forEach(closeSockets);
  }
}
