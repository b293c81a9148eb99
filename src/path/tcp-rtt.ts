/**
 * How long senders take to hear of a drop, which CoDel must wait before it concludes that they have not.
 * One TCP segment at a time is timed, from when it leaves the queue until its acknowledgement comes back.
 */
import { read32 } from '../bytes.js';
import type { Packet } from '../wire/packet.js';
import * as tcp from '../wire/tcp.js';

/** The median of this many is not upset by the odd segment that was lost, or sent twice. */
const SAMPLES = 5;
/** A segment that is not acknowledged by then gives no sample. */
const TIMEOUT_MS = 3000;
/** The least time between two samples. */
const PAUSE_MS = 100;

export class TcpRttSampler {
  /** 0 until it is known. */
  ms = 0;
  private readonly samples: number[] = [];
  private nextAt = -Infinity;
  private sentAt = -Infinity;
  /** The segment's ports, or -1 while none is being timed. */
  private ownPort = -1;
  private farPort = -1;
  private sequence = 0;

  sent(packet: Packet, now: number): void {
    if (now < this.nextAt) return;
    const dataStart = tcp.dataStart(packet);
    const { bytes, transportStart } = packet;
    if (dataStart < 0 || (dataStart === packet.end && !(bytes[transportStart + tcp.FLAGS] & tcp.SYN))) return;
    this.ownPort = packet.sourcePort;
    this.farPort = packet.destinationPort;
    this.sequence = read32(bytes, transportStart + tcp.SEQUENCE);
    this.sentAt = now;
    this.nextAt = now + TIMEOUT_MS;
  }

  received(packet: Packet, now: number): void {
    const { bytes, transportStart } = packet;
    if (packet.destinationPort !== this.ownPort || packet.sourcePort !== this.farPort) return;
    if (tcp.dataStart(packet) < 0 || !(bytes[transportStart + tcp.FLAGS] & tcp.ACK)) return;
    const beyond = (read32(bytes, transportStart + tcp.ACKNOWLEDGEMENT) - this.sequence) | 0;
    if (beyond <= 0 || now > this.nextAt) return;
    this.ownPort = -1;
    this.nextAt = this.sentAt + PAUSE_MS;
    if (this.samples.push(now - this.sentAt) > SAMPLES) this.samples.shift();
    this.ms = [...this.samples].sort((a, b) => a - b)[(this.samples.length - 1) >> 1];
  }
}
