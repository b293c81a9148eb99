import { NO_BYTES, allocate, copy } from '../../bytes.js';
import { ECN_MASK } from '../../wire/ecn.js';
import { Packet } from '../../wire/packet.js';
import { MAX_BUNDLE_PACKETS } from '../channel.js';

/** What `take` returns. The thread's bundles share these, since each is sent at once. */
const taken = Array.from({ length: MAX_BUNDLE_PACKETS }, () => new Packet());

/** Short packets that are waiting to share an outer header. */
export class Bundle {
  count = 0;
  length = 0;
  /** When the first packet has waited long enough. */
  dueAt = Infinity;
  /** The traffic class to send with. Its ECN bits are zero unless all the packets agree on them. */
  trafficClass = 0;
  private bytes: Uint8Array = NO_BYTES;
  private readonly ends: number[] = [];

  /** Packets of different DSCPs keep apart, so that the link can treat each as it was marked. */
  admits(packet: Packet, roomBytes: number): boolean {
    const sameClass = ((packet.trafficClass ^ this.trafficClass) & ~ECN_MASK) === 0;
    return (
      sameClass &&
      this.count < MAX_BUNDLE_PACKETS &&
      this.length + packet.length <= Math.min(roomBytes, this.bytes.length)
    );
  }

  add(packet: Packet, roomBytes: number, dueAt: number): void {
    if (this.count === 0) {
      if (this.bytes.length < roomBytes) this.bytes = allocate(roomBytes);
      this.trafficClass = packet.trafficClass;
      this.dueAt = dueAt;
    }
    if (packet.trafficClass !== this.trafficClass) this.trafficClass &= ~ECN_MASK;
    copy(packet.bytes, packet.start, packet.end, this.bytes, this.length);
    this.ends[this.count++] = this.length += packet.length;
  }

  /** Empties it. The packets are valid until the next call on any bundle. */
  take(): readonly Packet[] {
    for (let i = 0; i < this.count; i++)
      taken[i].parse(this.bytes, i === 0 ? 0 : this.ends[i - 1], this.ends[i]);
    this.count = this.length = 0;
    this.dueAt = Infinity;
    return taken;
  }
}
