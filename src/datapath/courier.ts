/** Sends the roaming exchange's messages. They may be for a place that is no peer's, and wait in no queue. */
import { allocate } from '../bytes.js';
import { Batch, Space } from '../io/batch.js';
import { requireAddon } from '../native/addon.js';
import { groupIndex } from '../io/sockets.js';
import { MAX_MESSAGE_BYTES } from '../session/roaming/messages.js';
import type { Endpoint } from '../path/endpoint.js';
import { versionOf } from '../wire/address.js';
import type { LaneContext } from './worker-context.js';

const ARENA_BYTES = 256;

export class Courier {
  private readonly addon = requireAddon();
  private readonly batch = new Batch(new Space(allocate(ARENA_BYTES)), 1, MAX_MESSAGE_BYTES);

  constructor(private readonly lane: LaneContext) {}

  /** It leaves from the place's own address of ours. One that the kernel refuses is as good as lost. */
  send(message: Uint8Array, to: Endpoint): void {
    const { batch } = this;
    const { sender, inbound, counters } = this.lane;
    const group = sender.groups[groupIndex('udp', versionOf(to.remote))];
    if (group === undefined || to.port === 0) return;
    batch.count = 0;
    batch.bytes.set(message, batch.free);
    batch.address(batch.add(message.length), to.remote, to.local, to.port, 0);
    this.addon.sendPackets(group.sender, group.version, batch.bytes, batch.slots, 1);
    const peer = inbound.peers.keyedAt(to);
    if (peer && batch.error(0) === 0)
      counters.countOverhead(peer.tallies.tx, peer.overheadBytes + message.length);
  }
}
