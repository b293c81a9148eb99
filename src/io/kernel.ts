/** A worker's I/O on the kernel's TUN device, sockets and clocks. */
import { randomInt } from 'node:crypto';
import { constants } from 'node:os';
import { allocate } from '../bytes.js';
import { type Handle, requireAddon } from '../native/addon.js';
import type { SerialEvents, SerialSettings } from '../transport/serial.js';
import { MAX_OUTER_BYTES, type SocketKind } from '../transport/transport.js';
import type { IpVersion } from '../wire/address.js';
import { BatchSequencer, SEQUENCER_WORDS } from './batch-sequencer.js';
import { Batch, Space } from './batch.js';
import { MAX_RECEIVED_BYTES, MAX_RECEIVED_PACKETS, Receiver } from './receiver.js';
import { SerialLine } from './serial.js';
import { GROUP_COUNT, RAW_PROTOCOLS, type SocketGroup, type SocketUse, groupIndex } from './sockets.js';
import { type Tun, TunQueue } from './tun.js';
import { type DatagramSink, type IoEvents, SEND_BATCH_PACKETS, type WorkerIo } from './worker-io.js';

/** Room for every batch. It is address space: a page takes memory only once a packet has touched it. */
export const ARENA_BYTES = 20 << 20;
const MAX_ERRORS_AT_ONCE = 64;

export class KernelIo implements WorkerIo {
  readonly tun: TunQueue;
  readonly outgoing: Batch;
  private readonly addon = requireAddon();
  private events!: IoEvents;
  /** By descriptor. */
  private readonly watches = new Map<number, Handle<'watch'>>();
  private readonly time = new Float64Array(1);
  private timer: NodeJS.Timeout | undefined;
  private timerAt = Infinity;
  private readonly tunFd: number;
  // By `groupIndex`.
  private readonly groups: (SocketGroup | undefined)[] = [];
  private readonly receivers: Receiver[];
  /** By port. */
  private spares = new Map<number, SocketGroup>();
  private segments = false;
  // The socket that was last reported readable.
  private readyGroup!: SocketGroup;
  private readySocket = 0;
  /** Where several workers share the receivers: the order of their turns, and this one's copy of its batch. */
  private readonly sharing: { sequencer: BatchSequencer; copy: Batch } | undefined;

  constructor(tun: Tun, queue: number, shared: SharedArrayBuffer | undefined) {
    const own = new Space(allocate(ARENA_BYTES));
    const common = shared ? new Space(allocate(shared)) : own;
    this.tunFd = tun.queues[queue];
    this.tun = new TunQueue(tun, this.tunFd, own, {
      beforeWrite: () => this.sharing?.sequencer.awaitTurn(),
      refused: () => this.events.tunRefused(),
    });
    this.outgoing = new Batch(own, SEND_BATCH_PACKETS, 4 * MAX_OUTER_BYTES);
    this.receivers = Array.from(
      { length: GROUP_COUNT },
      (_, i) => new Receiver(common, i < groupIndex('udp', 4) ? RAW_PROTOCOLS.length : 1),
    );
    this.sharing = shared && {
      sequencer: new BatchSequencer(common.words(SEQUENCER_WORDS)),
      copy: new Batch(own, MAX_RECEIVED_PACKETS, MAX_RECEIVED_BYTES),
    };
  }

  start(events: IoEvents): void {
    this.events = events;
    this.watch(this.tunFd, () => events.tunReadable());
  }

  /** Takes all the sockets that there are now. Nothing is read from them unless `listening`. */
  useSockets(groups: readonly SocketGroup[], { listening, segments }: SocketUse): void {
    const { watches } = this;
    this.segments = segments;
    const wanted = new Set([this.tunFd, ...groups.flatMap(({ receivers }) => receivers)]);
    for (const fd of watches.keys()) if (!wanted.has(fd)) this.unwatch(fd);
    this.spares = new Map(groups.map((group) => [group.localPort, group]));
    for (const group of groups) {
      if (group.localPort === 0) this.groups[groupIndex(group.kind, group.version)] = group;
      for (const [socket, fd] of group.receivers.entries())
        if (listening && !watches.has(fd))
          this.watch(fd, (failed) => (failed ? this.readErrors(fd, group) : this.readable(group, socket)));
    }
  }

  stop(): void {
    for (const fd of this.watches.keys()) this.unwatch(fd);
    clearTimeout(this.timer);
    this.timerAt = -Infinity;
  }

  /** `performance.now` allocates, and after a quiet moment costs more than the packet does. */
  readClock(): number {
    this.addon.readClock(this.time);
    return this.time[0];
  }

  wakeBy(time: number, now: number): void {
    if (time >= this.timerAt) return;
    clearTimeout(this.timer);
    this.timerAt = time;
    this.timer = setTimeout(this.fireTimer, Math.max(Math.ceil(time - now), 0), false);
  }

  random(): number {
    return randomInt(2 ** 32);
  }

  send(kind: SocketKind, version: IpVersion, dontFragment: boolean, localPort: number): void {
    const { bytes, slots, count } = this.outgoing;
    const fd = this.sender(kind, version, localPort);
    this.addon.sendPackets(fd, version, bytes, slots, count, dontFragment, kind === 'udp' && this.segments);
  }

  sendBacklog(kind: SocketKind, version: IpVersion, localPort: number): number {
    const fd = this.sender(kind, version, localPort);
    return fd < 0 ? 0 : this.addon.sendBacklog(fd);
  }

  receive(sink: DatagramSink): void {
    const { readyGroup: group, readySocket } = this;
    const receiver = this.receivers[groupIndex(group.kind, group.version)];
    if (this.sharing === undefined) return receiver.receive(group, readySocket, sink);
    const { sequencer, copy } = this.sharing;
    sequencer.lock();
    copy.count = 0;
    try {
      receiver.receive(group, readySocket, {
        take: (_kind, _version, batch, slot) => copy.addCopy(batch, slot),
        overflowed: (count) => sink.overflowed(count),
      });
    } finally {
      sequencer.unlock(copy.count > 0);
    }
    for (let slot = 0; slot < copy.count; slot++)
      sink.take(group.kind, group.version, copy, slot, group.localPort);
  }

  openSerial(settings: SerialSettings, events: SerialEvents): SerialLine {
    return new SerialLine(settings, events);
  }

  private readonly fireTimer = this.guarded(() => {
    this.timerAt = Infinity;
    this.events.timerFired();
  });

  private readable(group: SocketGroup, socket: number): void {
    this.readyGroup = group;
    this.readySocket = socket;
    try {
      this.events.socketReadable();
    } finally {
      this.sharing?.sequencer.endTurn();
    }
  }

  private readErrors(fd: number, { version }: SocketGroup): void {
    for (let i = 0; i < MAX_ERRORS_AT_ONCE; i++) {
      const remote = new Uint8Array(version === 4 ? 4 : 16);
      const errno = this.addon.takeError(fd, remote);
      if (errno === 0) return;
      this.events.icmpError(remote, errno === constants.errno.EMSGSIZE);
    }
  }

  private watch(fd: number, handler: (failed: boolean) => void): void {
    this.watches.set(fd, this.addon.watch(fd, this.guarded(handler)));
  }

  private unwatch(fd: number): void {
    this.addon.unwatch(this.watches.get(fd) as Handle<'watch'>);
    this.watches.delete(fd);
  }

  /** Where the kernel lacks the IP version there is no socket, and each packet fails with EBADF. */
  private sender(kind: SocketKind, version: IpVersion, localPort: number): number {
    const spare = localPort > 0 ? this.spares.get(localPort) : undefined;
    if (spare && kind === 'udp') return spare.sender;
    if (spare?.device) return spare.fragmentSender;
    const group = this.groups[groupIndex(kind, version)];
    return group?.sender ?? this.groups[groupIndex('udp', version)]?.fragmentSender ?? -1;
  }

  private guarded(handler: (failed: boolean) => void): (failed: boolean) => void {
    return (failed) => {
      try {
        handler(failed);
      } catch (error) {
        this.events.failed(error);
      }
    };
  }
}
