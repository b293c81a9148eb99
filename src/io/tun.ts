/** The TUN device: opening it, and reading and writing whole IP packets through its offloads. */
import { closeSync } from 'node:fs';
import { codeOf, messageOf } from '../errors.js';
import { requireAddon } from '../native/addon.js';
import { MAX_PACKET_BYTES } from '../wire/ip.js';
import * as ipv6 from '../wire/ipv6.js';
import { Merger } from '../wire/merge.js';
import { Packet } from '../wire/packet.js';
import { Segmenter } from '../wire/segment.js';
import * as virtio from '../wire/virtio.js';
import { Batch, type Space } from './batch.js';
import type { PacketSink, TunDevice } from './worker-io.js';

const LARGEST_BYTES = virtio.HEADER_BYTES + ipv6.HEADER_BYTES + MAX_PACKET_BYTES;
const BATCH_PACKETS = 64;

export interface Tun {
  /** One for each thread. */
  readonly queues: readonly number[];
  /** What every thread writes to. */
  readonly writer: number;
  readonly offloads: boolean;
}

function explain(error: unknown, name: string): string {
  const opening = messageOf(error).startsWith('open');
  if (codeOf(error) === 'EBUSY') {
    return `the interface ${name} already exists; stop the gateway that owns it, or choose another interface.name`;
  }
  if (opening && (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENODEV')) {
    return '/dev/net/tun is missing; run "modprobe tun", or give the container "--device /dev/net/tun"';
  }
  if (opening) {
    return `cannot ${messageOf(error)}; run as root, or allow the device ("chmod 666 /dev/net/tun", or "--device /dev/net/tun")`;
  }
  if (codeOf(error) !== 'EPERM') return `cannot ${messageOf(error)}`;
  return 'creating a TUN device needs the NET_ADMIN capability; run as root, or give the container "--cap-add NET_ADMIN"';
}

/** The device lasts until its last descriptor is closed, so it goes with the process, however that ends. */
export function openTun(name: string, threads: number, wantOffloads: boolean): Tun {
  const addon = requireAddon();
  try {
    const queues = Array.from({ length: threads }, (_, i) => addon.openTun(name, threads, i === 0));
    // The kernel moves a flow to the queue that its replies are written to, which would reorder it.
    // A detached queue can be written to, and attracts nothing.
    const writer = threads === 1 ? queues[0] : addon.openTun(name, threads, false);
    if (threads > 1) addon.detachTunQueue(writer);
    return { queues, writer, offloads: wantOffloads && addon.enableTunOffloads(writer) === 1 };
  } catch (error) {
    throw new Error(explain(error, name), { cause: error });
  }
}

export function closeTun({ queues, writer }: Tun): void {
  for (const fd of new Set([...queues, writer])) closeSync(fd);
}

/** One worker's use of the device. */
export class TunQueue implements TunDevice {
  private readonly addon = requireAddon();
  private readonly input: Batch;
  private readonly output: Batch;
  private readonly packet = new Packet();
  private readonly segmenter = new Segmenter();
  private readonly merger = new Merger();
  /** Whether the merger holds a packet that has no slot yet. */
  private growing = false;

  constructor(
    private readonly tun: Tun,
    private readonly fd: number,
    space: Space,
    private readonly events: { beforeWrite(): void; refused(): void },
  ) {
    // Two super-packets at a time, so that the other direction never waits long for its turn.
    this.input = new Batch(space, BATCH_PACKETS, 2 * LARGEST_BYTES + 4096);
    this.output = new Batch(space, BATCH_PACKETS, 4 * LARGEST_BYTES);
  }

  read(): void {
    const { bytes, slots, capacity, roomStart, roomEnd } = this.input;
    this.input.count = this.addon.readPackets(this.fd, bytes, slots, capacity, bytes, roomStart, roomEnd);
  }

  unpack(sink: PacketSink): void {
    const { input: batch, packet, segmenter } = this;
    const { bytes } = batch;
    for (let slot = 0; slot < batch.count; slot++) {
      const at = batch.start(slot);
      const end = batch.end(slot);
      const segmentBytes = virtio.readField(bytes, at + virtio.GSO_SIZE);
      const partial = (bytes[at + virtio.FLAGS] & virtio.NEEDS_CHECKSUM) !== 0;
      const single = bytes[at + virtio.GSO_TYPE] === virtio.GSO_NONE;
      const parsed = packet.parse(bytes, at + virtio.HEADER_BYTES, end);
      if (parsed && single && virtio.finishChecksum(bytes, at, end)) {
        sink.take(packet);
      } else if (parsed && !single && segmenter.begin(packet, end, segmentBytes, partial)) {
        while (segmenter.take(packet)) sink.take(packet);
      } else {
        sink.takeMalformed();
      }
    }
  }

  write(packet: Packet): void {
    if (this.growing && this.tun.offloads && this.merger.append(packet)) return;
    this.closePacket();
    if (!this.output.fits(LARGEST_BYTES)) this.flush();
    this.merger.begin(packet, this.output.bytes, this.output.free);
    this.growing = true;
  }

  flush(): void {
    const batch = this.output;
    this.closePacket();
    if (batch.count === 0) return;
    this.events.beforeWrite();
    this.addon.writePackets(this.tun.writer, batch.bytes, batch.slots, batch.count);
    for (let slot = 0; slot < batch.count; slot++) if (batch.error(slot) !== 0) this.events.refused();
    batch.count = 0;
  }

  private closePacket(): void {
    if (!this.growing) return;
    this.merger.finish();
    this.output.add(this.merger.end - this.output.free);
    this.growing = false;
  }
}
