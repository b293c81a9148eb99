/** All that a worker needs of the world. kernel.ts is the real thing, and memory.ts its twin in memory. */
import type { SerialEvents, SerialPort, SerialSettings } from '../transport/serial.js';
import type { SocketKind } from '../transport/transport.js';
import type { IpVersion } from '../wire/address.js';
import type { Packet } from '../wire/packet.js';
import type { Batch } from './batch.js';

/** Enough for all that one read of the TUN device yields, at the usual MTUs. */
export const SEND_BATCH_PACKETS = 128;

export interface WorkerIo {
  start(events: IoEvents): void;
  /** Ends the events. What is then sent still leaves. */
  stop(): void;

  /** Returns the milliseconds on a steady clock. */
  readClock(): number;
  /** Asks for a `timerFired` at that time, unless one is already due before it. */
  wakeBy(time: number, now: number): void;
  /** Returns 32 random bits. */
  random(): number;

  readonly tun: TunDevice;

  /** The outer packets that `send` sends. Afterwards each slot has the errno of its packet. */
  readonly outgoing: Batch;
  /** `localPort` is 0 for `listen_port`. Raw packets with one are fragments, and leave by that socket's device. */
  send(kind: SocketKind, version: IpVersion, dontFragment: boolean, localPort: number): void;
  sendBacklog(kind: SocketKind, version: IpVersion, localPort: number): number;
  /** Hands over a batch from the socket that was reported readable. */
  receive(sink: DatagramSink): void;

  /** Throws if the device cannot be opened. */
  openSerial(settings: SerialSettings, events: SerialEvents): SerialPort;
}

export interface TunDevice {
  read(): void;
  /** Hands over what was read, with super-packets split and checksums complete. */
  unpack(sink: PacketSink): void;
  /** Copies the packet. It is written at the next `flush`, or sooner. */
  write(packet: Packet): void;
  flush(): void;
}

export interface IoEvents {
  tunReadable(): void;
  socketReadable(): void;
  timerFired(): void;
  /** An outer packet to this address drew an ICMP error. */
  icmpError(remote: Uint8Array, tooBig: boolean): void;
  /** The TUN device refused a packet. */
  tunRefused(): void;
  /** One of the calls above threw. */
  failed(error: unknown): void;
}

export interface PacketSink {
  /** The packet may be changed, and is valid only during the call. */
  take(packet: Packet): void;
  takeMalformed(): void;
}

export interface DatagramSink {
  /** The packet is valid only during the call. */
  take(kind: SocketKind, version: IpVersion, batch: Batch, slot: number, localPort?: number): void;
  /** The kernel dropped this many, because the socket was full. */
  overflowed(count: number): void;
}
