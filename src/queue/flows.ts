/** A queue for each flow, and the table that finds it. */
import { read16 } from '../bytes.js';
import * as icmp from '../wire/icmp.js';
import type { Packet } from '../wire/packet.js';
import { Codel } from './codel.js';
import { type QueuedPacket, chargeFor } from './store.js';
import type { TurnList } from './turn-list.js';

const FLOW_BITS = 10;
/** The ways of the set-associative table. Flows share a queue only when a whole set is in use. */
const WAYS = 8;

export class Flow {
  head: QueuedPacket | undefined = undefined;
  private tail: QueuedPacket | undefined = undefined;
  /** The memory that its packets count for. */
  chargedBytes = 0;
  /** The bytes that its packets are expected to take on the link. */
  wireBytes = 0;
  /** Wire bytes for each inner byte, of late, and at most 1. */
  shrinkage = 1;
  arrivedAt = -Infinity;
  /** The bytes that it may still send in this round. */
  credit = 0;
  readonly codel = new Codel();
  /** Whether the flow is in a TurnList, and its successor there. */
  listed = false;
  next: Flow | undefined = undefined;

  constructor(public hash: number) {}

  push(stored: QueuedPacket): void {
    if (this.tail) this.tail.next = stored;
    else this.head = stored;
    this.tail = stored;
    this.arrivedAt = stored.arrivedAt;
    this.wireBytes += stored.wireBytes;
    this.chargedBytes += chargeFor(stored.length);
  }

  /** The flow must not be empty. */
  shift(): QueuedPacket {
    const stored = this.head as QueuedPacket;
    this.head = stored.next;
    if (this.head === undefined) this.tail = undefined;
    this.wireBytes -= stored.wireBytes;
    this.chargedBytes -= chargeFor(stored.length);
    return stored;
  }
}

/** Returns the flow with the largest backlog, among those in the list and `best`. */
export function largestIn({ head }: TurnList<Flow>, best: Flow): Flow {
  for (let flow = head; flow; flow = flow.next) if (flow.chargedBytes > best.chargedBytes) best = flow;
  return best;
}

export class FlowTable {
  private readonly flows = new Array<Flow | undefined>(1 << FLOW_BITS);

  /** A secret `salt` keeps a sender from forcing collisions with another's flow (RFC 8290, section 8). */
  constructor(private readonly salt: number) {}

  find(packet: Packet, tin: number): Flow {
    const { flows } = this;
    const hash = packet.flowHash(this.salt + tin, portsOf(packet)) >>> 2; // 30 bits, which V8 keeps unboxed
    const home = hash & ((1 << FLOW_BITS) - 1);
    let vacant: Flow | undefined;
    for (let way = 0; way < WAYS; way++) {
      const flow = (flows[home ^ way] ??= new Flow(hash));
      if (flow.hash === hash) return flow;
      if (!flow.listed) vacant ??= flow;
    }
    if (vacant === undefined) return flows[home] as Flow;
    vacant.hash = hash;
    vacant.shrinkage = 1;
    return vacant;
  }
}

/** The fragments of a packet stay together, though only the first shows ports. Each ping is a flow of its own. */
function portsOf(packet: Packet): number {
  const { bytes, transportStart } = packet;
  if (packet.isFragment) return 0;
  const { protocol, echoRequest, echoReply } = icmp.MESSAGES[packet.version];
  if (packet.protocol !== protocol || transportStart + icmp.HEADER_BYTES > packet.end)
    return (packet.sourcePort << 16) ^ packet.destinationPort;
  const type = bytes[transportStart + icmp.TYPE];
  return type === echoRequest || type === echoReply ? read16(bytes, transportStart + icmp.REST) : 0;
}
