/** One large inner packet that was sent, and whether anything has come back to show that it arrived. */
import { copy, equal, read16, read32 } from '../bytes.js';
import * as icmp from '../wire/icmp.js';
import type { Packet } from '../wire/packet.js';
import { TCP } from '../wire/protocol.js';
import * as tcp from '../wire/tcp.js';

export class WatchedPacket {
  /** Whether it is of a kind that is always answered: TCP, or an echo request. */
  expectsAnswer = false;
  /** Its source, and then its destination. */
  private readonly addresses = new Uint8Array(32);
  private addressBytes = 4;
  private protocol = 0;
  private sourcePort = -1;
  private destinationPort = -1;
  /** TCP's sequence number, or an echo's identifier. */
  private number = 0;

  /** A source and a destination that both ends' `allowed_ips` let through. */
  get pair(): [Uint8Array, Uint8Array] {
    const { addresses, addressBytes: size } = this;
    return [addresses.subarray(0, size), addresses.subarray(size, 2 * size)];
  }

  set(packet: Packet): void {
    const { bytes, sourceAt, addressBytes, transportStart } = packet;
    copy(bytes, sourceAt, sourceAt + 2 * addressBytes, this.addresses, 0);
    this.addressBytes = addressBytes;
    this.protocol = packet.protocol;
    this.sourcePort = packet.sourcePort;
    this.destinationPort = packet.destinationPort;
    const isTcp = tcp.dataStart(packet) >= 0;
    this.expectsAnswer = isTcp || isEcho(packet, 'echoRequest');
    this.number = isTcp
      ? read32(bytes, transportStart + tcp.SEQUENCE)
      : read16(bytes, transportStart + icmp.REST);
  }

  isAnsweredBy(packet: Packet): boolean {
    const { bytes, transportStart, addressBytes } = packet;
    const isReply =
      packet.protocol === this.protocol &&
      packet.destinationPort === this.sourcePort &&
      packet.sourcePort === this.destinationPort &&
      equal(bytes, packet.destinationAt, this.addresses, 0, addressBytes);
    if (!isReply || !this.expectsAnswer) return isReply;
    return this.protocol === TCP
      ? ((read32(bytes, transportStart + tcp.ACKNOWLEDGEMENT) - this.number) | 0) > 0
      : isEcho(packet, 'echoReply') && read16(bytes, transportStart + icmp.REST) === this.number;
  }
}

function isEcho(packet: Packet, kind: 'echoRequest' | 'echoReply'): boolean {
  const message = icmp.MESSAGES[packet.version];
  return (
    packet.protocol === message.protocol &&
    !packet.isLaterFragment &&
    packet.bytes[packet.transportStart + icmp.TYPE] === message[kind]
  );
}
