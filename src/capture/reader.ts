/** Streams the frames of a capture, from a file or standard input, compressed with gzip or not. */
import { open } from 'node:fs/promises';
import { Readable, pipeline } from 'node:stream';
import { constants, createGunzip } from 'node:zlib';
import { InputError, codeOf, fileFault } from '../errors.js';
import { isStandardInput, nameOf } from '../files.js';
import { type Format, type Frame, type Parser, parserFor } from './formats.js';
import { SNIFF_BYTES, isGzip, remedyFor } from './magic.js';

const CHUNK_BYTES = 1 << 16;

export interface Visitor {
  frame(frame: Frame, format: Format): void;
  /** Bytes of the file read so far, and its size where that is known. */
  progress?(done: number, total: number | undefined): void;
}

export interface Reading {
  readonly format: Format;
  /** Set if the capture ends part way through. */
  readonly warning?: string;
}

/** Cuts a stream of chunks into records. It holds at most one record and one chunk. */
export class FrameSplitter {
  parser: Parser | undefined;
  records = 0;
  private chunks: Buffer[] = [];
  private held = 0;
  private needed = SNIFF_BYTES;

  constructor(private readonly visitor: Visitor) {}

  get midRecord(): boolean {
    return this.held > 0;
  }

  push(chunk: Buffer): void {
    this.chunks.push(chunk);
    this.held += chunk.length;
    if (this.held < this.needed) return;
    const bytes = Buffer.concat(this.chunks);
    const parser = (this.parser ??= parserFor(bytes) ?? refuse(bytes));
    let at = 0;
    for (;;) {
      this.needed = bytes.length - at < parser.peekBytes ? parser.peekBytes : parser.measure(bytes, at);
      if (at + this.needed > bytes.length) break;
      const frame = parser.parse(bytes.subarray(at, (at += this.needed)));
      this.records++;
      if (frame) this.visitor.frame(frame, parser.format);
    }
    this.chunks = [bytes.subarray(at)];
    this.held = bytes.length - at;
  }
}

function refuse(head: Buffer): never {
  throw new InputError(`this is not a pcap or pcapng capture; ${remedyFor(head)}`);
}

async function* unzipped(source: AsyncGenerator<Buffer, void>): AsyncGenerator<Buffer> {
  let head = Buffer.alloc(0);
  while (head.length < SNIFF_BYTES) {
    const next = await source.next();
    if (next.done) break;
    head = Buffer.concat([head, next.value]);
  }
  async function* whole(): AsyncGenerator<Buffer> {
    yield head;
    yield* source;
  }
  if (!isGzip(head)) return void (yield* whole());
  // Z_SYNC_FLUSH lets a truncated stream yield all that it holds.
  yield* pipeline(
    Readable.from(whole()),
    createGunzip({ chunkSize: CHUNK_BYTES, finishFlush: constants.Z_SYNC_FLUSH }),
    () => {},
  );
}

/** `file` is a path, or `-` for standard input. Throws an InputError that names the file. */
export async function readCapture(file: string, visitor: Visitor): Promise<Reading> {
  const name = nameOf(file);
  const splitter = new FrameSplitter(visitor);
  let stream: Readable | undefined;
  try {
    const handle = isStandardInput(file) ? undefined : await open(file);
    const total = (await handle?.stat())?.size || undefined;
    const source = (stream = handle?.createReadStream({ highWaterMark: CHUNK_BYTES }) ?? process.stdin);
    let done = 0;
    const counted = async function* (): AsyncGenerator<Buffer, void> {
      for await (const chunk of source as AsyncIterable<Buffer>) {
        yield chunk;
        visitor.progress?.((done += chunk.length), total);
      }
    };
    for await (const chunk of unzipped(counted())) splitter.push(chunk);
  } catch (error) {
    if (codeOf(error)?.startsWith('Z_')) throw new InputError(`${name}: the gzip data is damaged`);
    // A write error from the visitor is not blamed on this file.
    throw error instanceof InputError || (codeOf(error) && codeOf(error) !== 'EPIPE')
      ? new InputError(`${name}: ${fileFault(error)}`)
      : error;
  } finally {
    stream?.destroy();
  }

  if (splitter.parser === undefined || splitter.records === 0) {
    throw new InputError(`${name}: it is ${splitter.midRecord ? 'too short to be a capture' : 'empty'}`);
  }
  const warning = splitter.midRecord
    ? `${name} ends in the middle of a packet; the result covers what came before`
    : undefined;
  return { format: splitter.parser.format, warning };
}
