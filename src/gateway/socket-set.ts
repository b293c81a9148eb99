/** The gateway's sockets: those on `listen_port` or for raw IP, and one more for each named link, and each peer that has needed another port. */
import { type Config, socketKindOf } from '../config/config.js';
import type { WorkerPool } from '../datapath/worker-pool.js';
import type { LinkDevices } from '../host/link-devices.js';
import { SOCKET_MARK } from '../host/marks.js';
import { type SocketGroup, closeSockets, openSockets, openSpareSocket } from '../io/sockets.js';
import { requireAddon } from '../native/addon.js';
import type { IpVersion } from '../wire/address.js';

export class SocketSet {
  private readonly shared: SocketGroup[] = [];
  /** A socket is bound to its device's `index`, which a modem that is plugged in again does not keep. */
  private readonly spares = new Map<object, SocketGroup & { readonly index: number | undefined }>();
  private listening = false;
  private wantsOffloads = false;

  constructor(
    private readonly workers: WorkerPool,
    private readonly devices: LinkDevices,
  ) {}

  /** Opens what the configuration needs. A shared socket stays open until the end. */
  async open({ peers, interface: { listenPort, offloads } }: Config): Promise<void> {
    // A capture on this host shows offloaded datagrams joined, and `ipcomp decode` could not read plain ones then.
    this.wantsOffloads = offloads && peers.every((peer) => peer.encrypt || socketKindOf(peer) !== 'udp');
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

  portFor(owner: object, version: IpVersion, device: string | undefined, isFresh: boolean): number {
    const former = this.spares.get(owner);
    const index = device === undefined ? undefined : this.devices.named(device)?.index;
    if (former?.version === version && former.index === index && !isFresh) return former.localPort;
    const group = openSpareSocket(version, SOCKET_MARK, device);
    if (group === undefined) return 0;
    this.spares.set(owner, { ...group, index });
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
    const groups = [...this.shared, ...this.spares.values()];
    const { wantsOffloads } = this;
    const refusals = groups.filter(
      ({ kind, sender }) => kind === 'udp' && !requireAddon().setUdpOffloads(sender, wantsOffloads),
    );
    const segments = wantsOffloads && refusals.length === 0;
    await this.workers.all('useSockets', groups, { listening: this.listening, segments });
    unused.forEach(closeSockets);
  }
}
