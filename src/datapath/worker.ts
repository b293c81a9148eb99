/**
 * One thread's share of the traffic. Each time a descriptor is ready the lane handles one batch, sends the
 * result at once, and returns to the event loop; so the two directions take turns, and only a packet that a
 * peer's settings keep back waits for a timer.
 */
import { constants } from 'node:os';
import { allocate } from '../bytes.js';
import { CoderPool } from '../codec/index.js';
import type { Config } from '../config/config.js';
import { messageOf } from '../errors.js';
import { Batch, Space } from '../io/batch.js';
import { Clock } from '../io/clock.js';
import { type Handle, requireAddon } from '../native/addon.js';
import { type DatagramSink, MAX_BYTES, MAX_PACKETS, Receiver } from '../io/receiver.js';
import { GROUP_COUNT, RAW_PROTOCOLS, type SocketGroup, groupIndex } from '../io/sockets.js';
import { type Tun, TunReader, TunWriter } from '../io/tun.js';
import { SEQUENCER_WORDS, BatchSequencer } from '../io/batch-sequencer.js';
import { PacketStore } from '../queue/store.js';
import { LevelController } from './level-controller.js';
import { Inbound } from './inbound.js';
import { Counters, type Report } from '../stats/counters.js';
import { Compressor } from '../channel/compressor.js';
import { Peer, PeerTable } from './peer-table.js';
import type { Path } from '../channel/policy.js';
import { Verdict } from '../stats/verdict.js';
import { TimerQueue } from './timer-queue.js';
import { Arrivals } from './inbound-router.js';
import { chooseChannel } from './stages.js';
import { Departures } from './outbound-router.js';
import { Drops } from './drop-recorder.js';
import type { LaneContext, LaneEvents } from './worker-context.js';
import { paceOf } from './pace.js';
import { Sender } from './batch-sender.js';
import { PeerPipeline } from './peer-pipeline.js';

/** Room for every batch. It is address space: a page takes memory only once a packet has touched it. */
export const ARENA_BYTES = 20 << 20;
const MAX_ERRORS_AT_ONCE = 64;
const SUSPICION_QUIET_MS = 20;

export interface LaneSetup {
  readonly index: number;
  readonly tun: Tun;
  readonly config: Config;
  /** Where there are several lanes: ARENA_BYTES for the receivers that they share. */
  readonly shared: SharedArrayBuffer | undefined;
}

export type Paths = ReadonlyMap<string, Path | undefined>;

export class PacketWorker implements LaneContext {
  config: Config;
  readonly counters = new Counters();
  /** With no number to start with, V8 keeps it boxed, and need not box it anew for each call that it is passed to. */
  now: number;
  /** In the order of the peers. */
  readonly stations: PeerPipeline[] = [];
  readonly outbound = new Compressor();
  readonly alarm = new TimerQueue(() => this.ring());
  readonly governor = new LevelController(() => this.sender.linkBacklog());
  readonly store = new PacketStore();
  readonly departures: Departures = new Departures(this, this.stations);
  readonly drops: Drops;
  readonly sender: Sender;
  readonly writer: TunWriter;
  readonly inbound: Inbound;

  private readonly addon = requireAddon();
  private readonly clock = new Clock();
  private readonly arrivals = new Arrivals(this, this.stations);
  private readonly reader: TunReader;
  private readonly receivers: Receiver[];
  /** This lane's own copy of what it took from the receivers. */
  private readonly taken: Batch | undefined;
  private readonly sequencer: BatchSequencer | undefined;
  private readonly watches: Handle<'watch'>[] = [];
  private suspectedAt = 0;

  constructor(
    private readonly setup: LaneSetup,
    readonly events: LaneEvents,
  ) {
    const { index, tun, config, shared } = setup;
    const own = new Space(allocate(ARENA_BYTES));
    const common = shared ? new Space(allocate(shared)) : own;
    this.now = 0;
    this.config = config;
    this.drops = new Drops(this.counters, events.log);
    this.inbound = new Inbound(new PeerTable([]), config.interface.listenPort);
    this.reader = new TunReader(tun.queues[index], own);
    this.writer = new TunWriter(tun.writer, tun.offloads, own, {
      writing: () => this.sequencer?.awaitTurn(),
      refused: () => this.drops.add(undefined, 'rx', Verdict.tun_refused),
    });
    this.sender = new Sender(
      own,
      this.counters,
      this.drops,
      (peer, wireBytes, packets) => this.stations[peer.index]?.charge(wireBytes, packets),
      (remote) => this.suspect(remote),
    );
    this.receivers = Array.from(
      { length: GROUP_COUNT },
      (_, i) => new Receiver(common, i < groupIndex('udp', 4) ? RAW_PROTOCOLS.length : 1),
    );
    this.taken = shared && new Batch(own, MAX_PACKETS, MAX_BYTES);
    this.sequencer = shared && new BatchSequencer(common.words(SEQUENCER_WORDS));
    this.watch(undefined, 0);
  }

  /** Takes effect between two batches, so no packet is lost. Counters, queues and channels carry over by peer name. */
  configure(config: Config, groups: readonly SocketGroup[], paths: Paths): void {
    const coders = new CoderPool(config.deflateLibrary);
    const tallies = this.counters.keep(config.peers.map(({ name }) => name));
    const peers = config.peers.map((policy, i) => new Peer(policy, coders, tallies[i]));
    const choices = config.peers.map((peer) => chooseChannel(config, peer, this.setup.index === 0));
    const before = new Map(this.stations.map((station) => [station.peer.policy.name, station]));
    const shapers = config.peers.map(({ name }) => before.get(name)?.yieldShaper());
    const kept = config.peers.map(({ name }, i) => {
      const station = before.get(name);
      return station?.suits(choices[i]) && before.delete(name) ? station : undefined;
    });
    this.work(() => before.forEach((station) => station.close()));

    this.config = config;
    this.inbound.peers = new PeerTable(peers);
    for (const group of groups) this.listen(group);
    this.stations.length = peers.length;
    peers.forEach((peer, i) => {
      this.stations[i] = kept[i] ?? new PeerPipeline(this, peer, config.peers[i], choices[i]);
      this.stations[i].peer = peer;
    });
    this.follow(new Map(config.peers.map(({ name }) => [name, paths.get(name)])));
    this.work(() =>
      this.stations.forEach((station, i) => station.shape(paceOf(config.peers[i]), shapers[i])),
    );
  }

  /** Takes the paths that have changed. */
  follow(paths: Paths): void {
    const { mtu } = this.config.interface;
    const peers = this.inbound.peers.follow(paths, mtu === 'auto' ? undefined : mtu);
    this.work(() => peers.forEach(({ index }) => this.stations[index]?.refresh()));
  }

  report(): Report {
    return this.counters.report();
  }

  stop(): void {
    for (const watch of this.watches) this.addon.unwatch(watch);
    this.alarm.stop();
    this.work(() => this.stations.splice(0).forEach((station) => station.close()));
  }

  work(job: () => void): void {
    this.begin();
    job();
    this.flush();
  }

  readClock(): number {
    return this.clock.read();
  }

  /** Sends a batch from the TUN device or, when the alarm has rung, what is due. */
  private transmit(rung: boolean): void {
    const began = this.begin();
    if (!rung) this.reader.read();
    const coding = this.clock.read();
    if (rung) this.alarm.wake(began);
    else this.reader.unpack(this.departures);
    const coded = this.clock.read();
    this.counters.profiles.tx.codecSeconds += (coded - coding) / 1000;
    this.governor.review(coded);
    this.finish(began);
  }

  private receive(group: SocketGroup, ready: number): void {
    const { taken, sequencer, arrivals } = this;
    const receiver = this.receivers[groupIndex(group.kind, group.version)];
    const began = this.begin();
    try {
      if (taken && sequencer) {
        sequencer.enter();
        taken.count = 0;
        try {
          receiver.receive(group, ready, this.copier);
        } finally {
          sequencer.leave(taken.count > 0);
        }
        for (let slot = 0; slot < taken.count; slot++) arrivals.take(group, taken, slot);
      } else {
        receiver.receive(group, ready, arrivals);
      }
      this.counters.profiles.rx.codecSeconds += (this.clock.read() - began) / 1000;
      this.finish(began);
    } finally {
      sequencer?.endTurn();
    }
  }

  private readonly copier: DatagramSink = {
    take: (_, batch, slot) => this.taken?.addCopy(batch, slot),
    overflowed: (count) => this.arrivals.overflowed(count),
  };

  private begin(): number {
    this.now = this.clock.read();
    this.counters.now = this.clock.wall;
    return this.now;
  }

  private flush(): void {
    this.sender.flush();
    this.writer.flush();
    this.alarm.arm(this.now);
  }

  private finish(began: number): void {
    this.flush();
    this.governor.noteBusy(this.clock.read() - began);
  }

  private listen(group: SocketGroup): void {
    const index = groupIndex(group.kind, group.version);
    if (this.sender.groups[index]) return;
    this.sender.groups[index] = group;
    group.receivers.forEach((_, socket) => this.watch(group, socket));
  }

  /** The kernel has already applied any new path MTU that these ICMP errors gave; we have yet to ask for it. */
  private takeErrors(fd: number, { version }: SocketGroup): void {
    this.counters.now = Date.now();
    for (let i = 0; i < MAX_ERRORS_AT_ONCE; i++) {
      const remote = new Uint8Array(version === 4 ? 4 : 16);
      const errno = this.addon.takeError(fd, remote);
      if (errno === 0) return;
      if (errno === constants.errno.EMSGSIZE) this.suspect(remote);
      else this.counters.noteRefusal(remote);
    }
  }

  private suspect(remote: Uint8Array): void {
    if (Math.abs(this.counters.now - this.suspectedAt) < SUSPICION_QUIET_MS) return;
    this.suspectedAt = this.counters.now;
    this.events.pathSuspect(remote);
  }

  /** Watches one socket of a group or, without a group, the TUN device. */
  private watch(group: SocketGroup | undefined, socket: number): void {
    const fd = group ? group.receivers[socket] : this.setup.tun.queues[this.setup.index];
    this.watches.push(this.addon.watch(fd, (failed) => this.wake(group, socket, failed)));
  }

  private wake(group: SocketGroup | undefined, socket: number, failed: boolean): void {
    try {
      if (group === undefined) this.transmit(false);
      else if (failed) this.takeErrors(group.receivers[socket], group);
      else this.receive(group, socket);
    } catch (error) {
      this.fail(error);
    }
  }

  private ring(): void {
    try {
      this.transmit(true);
    } catch (error) {
      this.fail(error);
    }
  }

  private fail(error: unknown): void {
    this.events.failed(`${this.setup.config.interface.name}: cannot go on: ${messageOf(error)}`);
    this.stop();
  }
}
