/** A serial line as the way to one peer. It waits for the device to appear, and to return if it is lost. */
import { messageOf } from '../errors.js';
import { Verdict } from '../stats/verdict.js';
import {
  BYTE_STREAM,
  type Datagram,
  MAX_OUTER_BYTES,
  type Transport,
  type TransportContext,
  newDatagram,
} from './transport.js';

const REOPEN_MS = 1000;
/** How often a line that holds unsent bytes is flushed. */
const FLUSH_MS = 20;
/** Room for a frame in which every byte is escaped. */
const buffer = new Uint8Array(2 * MAX_OUTER_BYTES);

export interface SerialSettings {
  readonly device: string;
  readonly speed: number;
  readonly flowControl: 'none' | 'hardware' | 'software';
}

export interface SerialPort {
  /** Whether everything had been sent at the last `flush`. Until then, `flush` is to be called now and then. */
  readonly idle: boolean;
  /** Returns false if there is no room for the bytes. */
  write(bytes: Uint8Array): boolean;
  /** Returns how many bytes have yet to go on the line; Infinity if the driver is full. */
  flush(): number;
  close(): void;
}

export interface SerialEvents {
  /** The bytes are valid only during the call. */
  received(bytes: Uint8Array): void;
  /** The port has closed itself. */
  lost(reason: string): void;
}

export interface SerialContext extends TransportContext {
  /** Throws if the device cannot be opened. */
  openSerial(settings: SerialSettings, events: SerialEvents): SerialPort;
  receive(datagram: Datagram): void;
  /** Tells the other stages that the line has been opened or lost. */
  refresh(): void;
  warn(message: string): void;
}

export class SerialTransport implements Transport {
  readonly bytes = buffer;
  private port: SerialPort | undefined;
  private openAt = 0;
  private flushAt = 0;

  constructor(
    private readonly context: SerialContext,
    private readonly settings: SerialSettings,
  ) {}

  get mtu(): number {
    return this.port ? Infinity : 0;
  }

  get wakeAt(): number {
    return this.port ? (this.port.idle ? Infinity : this.flushAt) : this.openAt;
  }

  reserve(): number {
    return this.port ? 0 : -1;
  }

  commit(length: number): void {
    this.context.countDirect(
      length,
      this.port?.write(buffer.slice(0, length)) ? undefined : Verdict.queue_full,
    );
  }

  unwrap(): boolean {
    return true;
  }

  isLooped(): boolean {
    return false;
  }

  tick(now: number): void {
    this.flushAt = now + FLUSH_MS;
    if (this.port) return void this.port.flush();
    this.openAt = now + REOPEN_MS;
    try {
      this.port = this.context.openSerial(this.settings, {
        received: (bytes) => this.context.receive(newDatagram(bytes, BYTE_STREAM)),
        lost: (reason) => this.lost(reason),
      });
    } catch (error) {
      return this.context.warn(`${messageOf(error)}; trying again every second`);
    }
    this.context.refresh();
  }

  backlog(): number {
    return this.port?.flush() ?? 0;
  }

  close(): void {
    this.port?.close();
  }

  private lost(reason: string): void {
    this.port = undefined;
    this.context.warn(`lost ${this.settings.device}: ${reason}; waiting for it to return`);
    this.context.refresh();
  }
}
