/** The inner packets that wait for a session's handshake, or for a dead link, oldest first. */
import { Flow } from '../../queue/flows.js';
import type { PacketStore } from '../../queue/store.js';
import { Packet } from '../../wire/packet.js';

/** Past this, the oldest packet is dropped. A short packet counts for 256 bytes. */
const MAX_BYTES = 256 << 10;
/** The bound while a switch of links holds a fast flow up for a round trip. */
const MAX_BYTES_IN_SWITCH = 2 << 20;
/** The bound while a worker's queues together are short of memory, as when all of a hub's sites are gone. */
const MAX_BYTES_UNDER_PRESSURE = 16 << 10;
const MAX_WAIT_MS = 10_000;

export class HandshakeBacklog {
  private list = new Flow(0);

  constructor(
    private readonly store: PacketStore,
    private readonly dropped: () => void,
  ) {}

  get isEmpty(): boolean {
    return this.list.head === undefined;
  }

  /** When the oldest packet has waited too long. */
  get expiresAt(): number {
    return this.list.head ? this.list.head.arrivedAt + MAX_WAIT_MS : Infinity;
  }

  /** Copies the packet. */
  push(packet: Packet, now: number, isSwitching = false): void {
    const { list, store } = this;
    list.push(store.keep(packet, now));
    const maxBytes = isSwitching ? MAX_BYTES_IN_SWITCH : MAX_BYTES;
    while (list.chargedBytes > (store.underPressure ? MAX_BYTES_UNDER_PRESSURE : maxBytes)) this.dropOldest();
  }

  /** Drops those that have waited too long; with Infinity, all. */
  expire(now: number): void {
    while (!this.isEmpty && now >= this.expiresAt) this.dropOldest();
  }

  /** Hands over every packet. `send` may push it again. */
  release(send: (packet: Packet) => void): void {
    const [list, packet] = [this.list, new Packet()];
    this.list = new Flow(0);
    while (list.head) {
      const stored = list.shift();
      packet.parse(stored.bytes, 0, stored.length);
      send(packet);
      this.store.release(stored);
    }
  }

  private dropOldest(): void {
    this.store.release(this.list.shift());
    this.dropped();
  }
}
