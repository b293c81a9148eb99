/** The twin of kernel.ts: a TUN device, sockets and a clock in memory. It needs no addon. */
import { allocate } from '../bytes.js';
import type { Endpoint } from '../path/endpoint.js';
import type { SerialEvents, SerialPort, SerialSettings } from '../transport/serial.js';
import { MAX_OUTER_BYTES, type SocketKind } from '../transport/transport.js';
import { type IpVersion, versionOf } from '../wire/address.js';
import { Packet } from '../wire/packet.js';
import { Reassembly } from '../wire/reassembly.js';
import { Batch, Space } from './batch.js';
import {
  type DatagramSink,
  type IoEvents,
  type TunDevice,
  SEND_BATCH_PACKETS,
  type WorkerIo,
} from './worker-io.js';

/** An outer packet as a socket sees it: whole on a raw socket, and only its payload on a UDP one. */
export interface OuterPacket extends Endpoint {
  readonly kind: SocketKind;
  readonly bytes: Uint8Array;
  readonly trafficClass: number;
  readonly dontFragment: boolean;
}

/** What lies beyond the worker. */
export interface MemoryWorld {
  /** Takes a packet that the worker sent, and may keep it. Returns the errno with which to refuse it, if any. */
  sent(packet: OuterPacket): number | void;
  /** Takes a packet that the worker wrote to the TUN device. It is valid only during the call. */
  delivered?(packet: Packet): void;
  random(): number;
  /** How long after its time the next timer fires. By default it is punctual. */
  timerLateMs?(): number;
  openSerial?(settings: SerialSettings, events: SerialEvents): SerialPort;
}

export class MemoryIo implements WorkerIo {
  private readonly space = new Space(allocate(4 * MAX_OUTER_BYTES));
  readonly outgoing = new Batch(this.space, SEND_BATCH_PACKETS, 2 * MAX_OUTER_BYTES);
  /** When the timer fires, and the time that it was set for. */
  timerAt = Infinity;
  private dueAt = Infinity;
  private readonly incoming = new Batch(this.space, 1, MAX_OUTER_BYTES);
  private readonly packet = new Packet();
  private readonly reassembly = new Reassembly<OuterPacket>(
    ([first], bytes) => bytes && this.arrive({ ...first, bytes }),
  );
  private events: IoEvents | undefined;
  private injected: readonly Uint8Array[] = [];
  private arrived!: OuterPacket;

  constructor(
    private readonly clock: { readonly now: number },
    private readonly world: MemoryWorld,
  ) {}

  /** Has the worker read these packets from the TUN device, as one batch. */
  inject(packets: readonly Uint8Array[]): void {
    this.injected = packets;
    this.events?.tunReadable();
  }

  /** Has the worker receive a packet. Its `remote` and `port` are now the sender's. */
  arrive(outer: OuterPacket): void {
    const { packet } = this;
    if (outer.kind === 'raw' && packet.parse(outer.bytes, 0, outer.bytes.length) && packet.isFragment)
      return this.reassembly.add(packet, outer);
    this.arrived = outer;
    this.events?.socketReadable();
  }

  fireTimer(): void {
    this.timerAt = this.dueAt = Infinity;
    this.events?.timerFired();
  }

  // What follows is used by the worker.

  readonly tun: TunDevice = {
    read() {},
    unpack: (sink) => {
      const { bytes, roomStart } = this.incoming;
      for (const each of this.injected) {
        bytes.set(each, roomStart);
        if (this.packet.parse(bytes, roomStart, roomStart + each.length)) sink.take(this.packet);
        else sink.takeMalformed();
      }
    },
    write: (packet) => this.world.delivered?.(packet),
    flush() {},
  };

  start(events: IoEvents): void {
    this.events = events;
  }

  stop(): void {
    this.events = undefined;
  }

  readClock(): number {
    return this.clock.now;
  }

  wakeBy(time: number): void {
    if (time >= this.dueAt) return;
    this.dueAt = time;
    this.timerAt = time + (this.world.timerLateMs?.() ?? 0);
  }

  random(): number {
    return this.world.random();
  }

  send(kind: SocketKind, version: IpVersion, dontFragment: boolean, localPort: number): void {
    const batch = this.outgoing;
    const address = (at: number): Uint8Array => batch.bytes.slice(at, at + (version === 4 ? 4 : 16));
    for (let slot = 0; slot < batch.count; slot++) {
      const [remote, local] = [address(batch.remoteAt(slot)), address(batch.localAt(slot))];
      const bytes = batch.bytes.slice(batch.start(slot), batch.end(slot));
      const [port, trafficClass] = [batch.port(slot), batch.trafficClass(slot)];
      batch.setError(
        slot,
        this.world.sent({ kind, bytes, remote, local, port, localPort, trafficClass, dontFragment }) ?? 0,
      );
    }
  }

  sendBacklog(): number {
    return 0;
  }

  receive(sink: DatagramSink): void {
    const { kind, bytes, remote, local, port, trafficClass } = this.arrived;
    const batch = this.incoming;
    batch.count = 0;
    batch.bytes.set(bytes, batch.free);
    batch.address(batch.add(bytes.length), remote, local, port, trafficClass);
    sink.take(kind, versionOf(remote), batch, 0, this.arrived.localPort);
  }

  openSerial(settings: SerialSettings, events: SerialEvents): SerialPort {
    if (this.world.openSerial === undefined)
      throw new Error(`cannot use ${settings.device}: it is not simulated`);
    return this.world.openSerial(settings, events);
  }
}
