/** Puts IP fragments back together, since a packet is fragmented after it is compressed. */
import { read16, write16 } from '../bytes.js';
import * as ip from './ip.js';
import * as ipv4 from './ipv4.js';
import * as ipv6 from './ipv6.js';
import type { Packet } from './packet.js';
import { FRAGMENT } from './protocol.js';

const MAX_DATAGRAMS = 64;
const MAX_FRAGMENTS = 256;

interface Piece {
  readonly key: string;
  readonly offset: number;
  readonly last: boolean;
  /** The headers as the whole packet would have them, but for its length. */
  readonly header: Uint8Array;
  readonly data: Uint8Array;
}

function pieceOf(packet: Packet): Piece | undefined {
  const { bytes, start, end, version, sourceAt, addressBytes, payloadStart, payloadProtocolAt } = packet;
  const header = Uint8Array.from(bytes.subarray(start, payloadStart));
  const addresses = bytes.subarray(sourceAt, sourceAt + 2 * addressBytes).join();
  if (version === 4) {
    const field = read16(header, ipv4.FRAGMENTATION);
    write16(header, ipv4.FRAGMENTATION, 0);
    const key = `${addresses} ${header[ipv4.PROTOCOL]} ${read16(header, ipv4.IDENTIFICATION)}`;
    const data = Uint8Array.from(bytes.subarray(payloadStart, end));
    const offset = 8 * (field & ipv4.FRAGMENT_OFFSET);
    return { key, offset, last: !(field & ipv4.MORE_FRAGMENTS), header, data };
  }
  if (bytes[payloadProtocolAt] !== FRAGMENT) return undefined;
  const field = read16(bytes, payloadStart + ipv6.FRAGMENTATION);
  const dataStart = payloadStart + ipv6.FRAGMENT_HEADER_BYTES;
  header[payloadProtocolAt - start] = bytes[payloadStart];
  const key = `${addresses} ${bytes.subarray(payloadStart + ipv6.FRAGMENT_IDENTIFICATION, dataStart).join()}`;
  const data = Uint8Array.from(bytes.subarray(dataStart, end));
  return { key, offset: field & ipv6.FRAGMENT_OFFSET, last: !(field & ipv6.MORE_FRAGMENTS), header, data };
}

function join(pieces: Piece[]): Uint8Array | undefined {
  const parts = [];
  let length = 0;
  for (const { offset, last, header, data } of pieces.toSorted((a, b) => a.offset - b.offset)) {
    if (offset > length) return undefined;
    if (parts.length === 0) parts.push(header);
    parts.push(data.subarray(length - offset));
    length = Math.max(length, offset + data.length);
    if (!last) continue;
    const whole = Buffer.concat(parts);
    ip.seal(whole, 0, whole.length);
    return whole;
  }
  return undefined;
}

/** `Source` is whatever the caller wants back with the result: here, the fragments' frames. */
export class Reassembly<Source> {
  private readonly partial = new Map<string, { pieces: Piece[]; sources: Source[] }>();

  /** `done` gets every source once: with the whole packet, or without if it never came together. */
  constructor(private readonly done: (sources: Source[], whole?: Uint8Array) => void) {}

  add(fragment: Packet, source: Source): void {
    const piece = pieceOf(fragment);
    if (piece === undefined) return this.done([source]);
    const entry = this.partial.get(piece.key) ?? { pieces: [], sources: [] };
    this.partial.set(piece.key, entry);
    entry.pieces.push(piece);
    entry.sources.push(source);
    const whole = join(entry.pieces);
    if (whole || entry.pieces.length >= MAX_FRAGMENTS) this.release(piece.key, whole);
    if (this.partial.size > MAX_DATAGRAMS) this.release([...this.partial.keys()][0]);
  }

  finish(): void {
    for (const key of this.partial.keys()) this.release(key);
  }

  private release(key: string, whole?: Uint8Array): void {
    this.done(this.partial.get(key)?.sources ?? [], whole);
    this.partial.delete(key);
  }
}
