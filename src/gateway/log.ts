/**
 * The log, on standard error. The thread that logs also carries packets, so it never waits for the
 * destination: lines are written from the thread pool, and those that cannot be are counted and dropped.
 */
import { write } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { type Logger as Pino, pino } from 'pino';
import { codeOf } from '../errors.js';

const MAX_WAITING_BYTES = 1 << 20;
/** A pipe write of up to this size is atomic, so the lines of two processes that share one do not mix. */
const CHUNK_BYTES = 4096;
const RETRY_MS = 100;
const FLUSH_TIMEOUT_MS = 1000;
const NEWLINE = 0x0a;

export type Logger = Pino & { readonly destination: LogDestination };

export class LogDestination {
  lostLines = 0;
  /** Called with the number of lost lines, once the destination takes lines again. */
  onRecovery: (lines: number) => void = () => {};
  private readonly waiting: Buffer[] = [];
  private waitingBytes = 0;
  private reportedLines = 0;
  /** Whether what was written ends in the middle of a line. */
  private midLine = false;
  private draining: Promise<void> | undefined;

  constructor(private readonly put: (bytes: Buffer) => Promise<{ bytesWritten: number }>) {}

  write(line: string): void {
    const bytes = Buffer.from(line);
    if (this.waitingBytes + bytes.length > MAX_WAITING_BYTES) return void this.lostLines++;
    this.waiting.push(bytes);
    this.waitingBytes += bytes.length;
    this.draining ??= this.drain();
  }

  /** Waits briefly for the queued lines to be written, before the process ends. */
  async flush(): Promise<void> {
    const timeout = new AbortController();
    await Promise.race([this.draining, sleep(FLUSH_TIMEOUT_MS, undefined, { signal: timeout.signal })]);
    timeout.abort();
  }

  private async drain(): Promise<void> {
    const { waiting } = this;
    do {
      let [count, bytes] = [1, waiting[0].length];
      while (count < waiting.length && bytes + waiting[count].length <= CHUNK_BYTES)
        bytes += waiting[count++].length;
      const written = await this.putLines(Buffer.concat(waiting.splice(0, count)));
      this.waitingBytes -= bytes;
      if (written && waiting.length === 0 && this.lostLines > this.reportedLines) {
        this.onRecovery(this.lostLines - this.reportedLines);
        this.reportedLines = this.lostLines;
      }
    } while (waiting.length > 0);
    this.draining = undefined;
  }

  /** Returns false if any line was lost. */
  private async putLines(lines: Buffer): Promise<boolean> {
    let rest = this.midLine ? Buffer.concat([Buffer.of(NEWLINE), lines]) : lines;
    while (rest.length > 0) {
      try {
        const { bytesWritten } = await this.put(rest);
        this.midLine = rest[bytesWritten - 1] !== NEWLINE;
        rest = rest.subarray(bytesWritten);
      } catch (error) {
        if (codeOf(error) !== 'EAGAIN') break;
        await sleep(RETRY_MS, undefined, { ref: false });
      }
    }
    this.lostLines += rest.subarray(-lines.length).filter((byte) => byte === NEWLINE).length;
    return rest.length === 0;
  }
}

export const logIsOnTerminal = (): boolean => process.stderr.isTTY;

/** Readable lines on a terminal, JSON anywhere else. */
export async function createLogger(level: string): Promise<Logger> {
  // Node's own warnings use this stream. Opening it also makes a pipe non-blocking.
  process.stderr.on('error', () => {});
  const destination = new LogDestination((bytes) => promisify(write)(2, bytes));
  const options = { level, base: undefined };
  let log: Pino;
  if (logIsOnTerminal()) {
    const { prettyFactory } = await import('pino-pretty');
    const pretty = prettyFactory({ singleLine: true, colorize: !process.env.NO_COLOR });
    log = pino(options, { write: (line) => destination.write(pretty(line)) });
  } else {
    const formatters = { level: (label: string) => ({ level: label }) };
    log = pino({ ...options, formatters, timestamp: pino.stdTimeFunctions.isoTime }, destination);
  }
  destination.onRecovery = (lines) =>
    log.warn({ lines }, 'log lines were lost, as they could not be written');
  return Object.assign(log, { destination });
}
