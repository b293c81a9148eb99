import { closeSync, readSync, writeSync } from 'node:fs';
import { codeOf, fileFault, messageOf } from '../errors.js';
import { type Handle, requireAddon } from '../native/addon.js';
import type { SerialEvents, SerialPort, SerialSettings } from '../transport/serial.js';

/** Reached only by answers to a flood of control frames. */
const MAX_UNSENT_BYTES = 1 << 18;

/** A line that sends nothing for this long has probably taken noise for an XOFF. */
const STALL_MS = 10_000;

const OPEN_FAULTS: Record<string, string> = {
  EACCES: 'permission denied; add the user to the group that owns it, usually dialout',
  ENOTTY: 'it is not a serial device or pty',
  EAGAIN: 'another program has locked it',
};

/** An open serial device or pty. */
export class SerialLine implements SerialPort {
  private readonly addon = requireAddon();
  private readonly fd: number;
  private watch: Handle<'watch'> | undefined;
  private readonly input = new Uint8Array(4096);
  private unsent: Uint8Array = new Uint8Array(0);
  private waitingBytes = 0;
  private movedAt = 0;
  private readonly flowControlled: boolean;

  constructor(
    { device, speed, flowControl }: SerialSettings,
    private readonly events: SerialEvents,
  ) {
    try {
      this.fd = this.addon.openSerial(device, speed, flowControl === 'hardware', flowControl === 'software');
    } catch (error) {
      throw new Error(`cannot use ${device}: ${OPEN_FAULTS[codeOf(error) ?? ''] ?? fileFault(error)}`, {
        cause: error,
      });
    }
    this.flowControlled = flowControl !== 'none';
    this.watch = this.addon.watch(this.fd, () => this.read());
  }

  /** What the driver does not take now waits for `flush`. */
  write(bytes: Uint8Array): boolean {
    if (this.unsent.length > MAX_UNSENT_BYTES) return false;
    this.unsent = this.unsent.length > 0 ? Buffer.concat([this.unsent, bytes]) : bytes;
    this.flush();
    return true;
  }

  get idle(): boolean {
    return this.waitingBytes === 0;
  }

  flush(): number {
    if (this.watch === undefined) return Infinity;
    try {
      if (this.unsent.length > 0) this.unsent = this.unsent.subarray(writeSync(this.fd, this.unsent));
    } catch {
      // The driver is full, or the line is gone, which the next read reports.
    }
    const backlog = this.addon.sendBacklog(this.fd);
    const [waitingBytes, now] = [backlog + this.unsent.length, performance.now()];
    if (waitingBytes === 0 || waitingBytes < this.waitingBytes || this.waitingBytes === 0) this.movedAt = now;
    this.waitingBytes = waitingBytes;
    if (now - this.movedAt > STALL_MS) {
      this.addon.clearSerialOutput(this.fd);
      [this.unsent, this.movedAt] = [new Uint8Array(0), now];
    }
    return this.unsent.length > 0 ? Infinity : backlog;
  }

  close(): void {
    if (this.watch === undefined) return;
    this.addon.unwatch(this.watch);
    if (this.flowControlled) this.addon.clearSerialOutput(this.fd); // or closing would wait for it to drain
    closeSync(this.fd);
    this.watch = undefined;
  }

  private read(): void {
    let length = 0;
    let reason = 'it hung up';
    try {
      length = readSync(this.fd, this.input);
    } catch (error) {
      if (codeOf(error) === 'EAGAIN') return;
      reason = messageOf(error);
    }
    if (length > 0) return this.events.received(this.input.subarray(0, length));
    this.close();
    this.events.lost(reason);
  }
}
