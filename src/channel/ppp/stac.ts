/**
 * Stac LZS (RFC 1974). The data is one LZS block of the protocol field and the information.
 *
 *     section 2.5       | 00 fd | history number: 0 to 2 bytes | check value: 0 to 2 bytes | data |
 *     extended mode     | 00 fd | A, B, C, D, coherency count: 12 bits                     | data |
 */
import { read16 } from '../../bytes.js';
import type { Level } from '../../codec/coder.js';
import {
  PendingResets,
  type PppCompressor,
  type Reset,
  type TimedDecompressor,
  checkRange,
} from './compression.js';
import {
  COMPRESSED,
  DEFAULT_MRU,
  type PppPacket,
  emitPacket,
  isCompressed,
  isCompressible,
  parsePacket,
  prepend,
  uint16,
} from './frame.js';
import { fcsOf } from './hdlc.js';
import { CHECK_MODES, type CheckMode } from './settings.js';
import { StacHistory } from './stac-history.js';

const CHECK_BYTES = { none: 0, lcb: 1, crc: 2, sequence: 1, extended: 2 };
const FLUSHED = 0x8000;
const IS_COMPRESSED = 0x2000;
const COHERENCY_COUNT = 0x0fff;

/** A short packet that grows is still sent compressed, since it primes the history for similar packets. */
const TOLERATED_GROWTH_BYTES = 16;
/** After this many in a row have grown, the next few must shrink or go native (section 2.4). */
const MAX_GROWN = 8;
const STRICT_PACKETS = 56;

/** What option 17 negotiates. Both ends of a direction are given the same. */
export interface StacOptions {
  /** 0 to 65,535; the default is 1. With 0, each packet stands alone. */
  histories?: number;
  /** The default is `sequence`. */
  check?: CheckMode;
}

export interface StacCompressorOptions extends StacOptions {
  level?: Level;
  /** The peer's MRU; the default is 1,500. */
  mru?: number;
  /** Whether protocol field compression was negotiated. */
  shortProtocol?: boolean;
  /** How many of the negotiated histories to use at most. */
  mostHistories?: number;
}

/** The histories of one direction, made on first use. They are numbered from 1. */
class Histories {
  readonly count: number;
  readonly check: CheckMode;
  readonly numberBytes: number;
  private readonly made = new Map<number, StacHistory>();

  constructor(
    { histories = 1, check = 'sequence' }: StacOptions,
    private readonly level: Level = 'default',
  ) {
    if (!CHECK_MODES.includes(check))
      throw new TypeError(`expected a check of ${CHECK_MODES.join(', ')}, got ${check}`);
    const extended = check === 'extended';
    this.count = checkRange('a history count', histories, extended ? 1 : 0, extended ? 1 : 65535);
    this.check = check;
    this.numberBytes = histories < 2 ? 0 : histories < 256 ? 1 : 2;
  }

  get(number: number): StacHistory {
    const history = this.made.get(number) ?? new StacHistory(this.level, this.check === 'extended' ? 0 : 1);
    this.made.set(number, history);
    return history;
  }

  clear(number: number): void {
    this.made.get(number)?.clear();
  }

  /** The LCB or CRC of a packet (sections 2.5.3.1 and 2.5.3.2). */
  digest(plain: Uint8Array): number[] {
    if (this.check === 'crc') return fcsOf(plain);
    return this.check === 'lcb' ? [plain.reduce((lcb, byte) => lcb ^ byte, 0xff)] : [];
  }
}

/** Returns the history that a Reset-Request or Reset-Ack names. Extended mode and some peers name none. */
function historyNamed(data: Uint8Array): number {
  return data.length >= 2 ? read16(data, 0) : 1;
}

export class StacCompressor implements PppCompressor {
  private readonly histories: Histories;
  private readonly used: number;
  private readonly mru: number;
  private readonly shortProtocol: boolean;
  private grown = 0;
  private flushed = true;

  constructor(options: StacCompressorOptions = {}) {
    this.histories = new Histories(options, options.level);
    this.used = Math.max(Math.min(this.histories.count, options.mostHistories ?? Infinity), 1);
    this.mru = options.mru ?? DEFAULT_MRU;
    this.shortProtocol = options.shortProtocol ?? false;
  }

  compress(packet: PppPacket, flow = 0): PppPacket {
    if (!isCompressible(packet.protocol)) return packet;
    const { count, check, numberBytes } = this.histories;
    if (check === 'extended') return this.compressExtended(packet);
    const number = 1 + ((flow >>> 0) % this.used);
    const history = this.histories.get(number);
    // With no check, a loss would go unnoticed, so no history may be kept (section 2.3).
    if (count === 0 || check === 'none') history.clear();

    const plain = emitPacket(packet, this.shortProtocol);
    const primes = count > 0 && check !== 'none' && this.grown < MAX_GROWN;
    const maxBytes = Math.min(packet.data.length + (primes ? TOLERATED_GROWTH_BYTES : -1), this.mru);
    const headerBytes = numberBytes + CHECK_BYTES[check];
    const block = history.compress(plain, maxBytes - headerBytes);
    const shrank = block !== undefined && headerBytes + block.length < packet.data.length;
    this.grown = shrank ? 0 : (this.grown + 1) % (MAX_GROWN + STRICT_PACKETS);
    if (block === undefined) return packet;

    const checkValue = check === 'sequence' ? [history.next++ & 0xff] : this.histories.digest(plain);
    const header = [...uint16(number).slice(2 - numberBytes), ...checkValue];
    // Zero deletion (section 2.2): the end marker leaves at most one.
    const trimmed = block.at(-1) === 0 ? block.subarray(0, -1) : block;
    return { protocol: COMPRESSED, data: prepend(header, trimmed) };
  }

  /** Section 5.2. */
  private compressExtended(packet: PppPacket): PppPacket {
    const history = this.histories.get(1);
    const plain = emitPacket(packet, false);
    const block = history.compress(plain, Math.min(plain.length, this.mru - CHECK_BYTES.extended));
    const flags = (block ? IS_COMPRESSED : 0) | (this.flushed || !block ? FLUSHED : 0);
    const native = !block && CHECK_BYTES.extended + plain.length > this.mru;
    this.flushed = native;
    if (native) return packet;
    const header = uint16(flags | (history.next++ & COHERENCY_COUNT));
    return { protocol: COMPRESSED, data: prepend(header, block ?? plain) };
  }

  /** Native packets are in no history, at either end. */
  bypass(): void {}

  /** The sequence number runs on (section 2.5.3.3). Extended mode answers with its flushed bit alone. */
  reset(data: Uint8Array): boolean {
    const extended = this.histories.check === 'extended';
    this.histories.clear(extended ? 1 : historyNamed(data));
    this.flushed = true;
    return !extended;
  }
}

export interface StacDecompressorOptions extends StacOptions {
  /** The identifier of the first Reset-Request. */
  firstIdentifier?: number;
}

export class StacDecompressor implements TimedDecompressor {
  private readonly histories: Histories;
  private readonly resets: PendingResets;
  private current = 1;
  private droppedSinceRequest = false;

  constructor(options: StacDecompressorOptions = {}) {
    this.histories = new Histories(options);
    this.resets = new PendingResets(options.firstIdentifier);
  }

  /** Extended mode has no Ack, so on an idle link only another bad packet shows that a request was lost. */
  private get mayRequest(): boolean {
    return this.histories.check !== 'extended' || this.droppedSinceRequest;
  }

  get wakeAt(): number {
    return this.mayRequest ? this.resets.wakeAt : Infinity;
  }

  get resetTries(): number {
    return this.resets.maxTries;
  }

  decompress(packet: PppPacket): PppPacket | undefined {
    if (!isCompressed(packet.protocol)) return packet;
    const { data } = packet;
    const { count, check, numberBytes } = this.histories;
    const blockAt = numberBytes + CHECK_BYTES[check];
    const number = numberBytes === 0 ? 1 : numberBytes === 1 ? data[0] : read16(data, 0);
    if (data.length <= blockAt || number < 1 || number > Math.max(count, 1)) return undefined;
    this.current = number;
    const history = this.histories.get(number);
    if (check === 'extended') return this.decompressExtended(history, data);

    if (count === 0) {
      history.clear();
    } else if (check === 'sequence') {
      const inSequence = data[numberBytes] === history.next;
      history.next = (data[numberBytes] + 1) & 0xff;
      if (!inSequence) return this.distrust();
    }
    if (this.resets.has(number)) return undefined;

    const plain = history.decompress(Buffer.concat([data.subarray(blockAt), Buffer.of(0)])); // zero insertion
    const intact = plain && this.histories.digest(plain).every((byte, i) => byte === data[numberBytes + i]);
    return (intact ? parsePacket(plain) : undefined) ?? this.distrust();
  }

  /** Section 5.3. */
  private decompressExtended(history: StacHistory, data: Uint8Array): PppPacket | undefined {
    const header = read16(data, 0);
    if (header & FLUSHED) {
      history.clear();
      this.resets.settle(1);
    } else if (this.resets.has(1) || (header & COHERENCY_COUNT) !== history.next) {
      return this.distrust();
    }
    history.next = (header + 1) & COHERENCY_COUNT;
    const body = data.subarray(CHECK_BYTES.extended);
    const plain = header & IS_COMPRESSED ? history.decompress(body) : body;
    return (plain && parsePacket(plain)) ?? this.distrust();
  }

  /** Handles a receive failure: each gets a request with a new identifier (section 2.5.4). */
  distrust(): undefined {
    const { count, check } = this.histories;
    this.histories.clear(this.current);
    this.droppedSinceRequest = true;
    if (count === 0 || (check === 'extended' && this.resets.has(1))) return;
    this.resets.add(this.current, Uint8Array.from(check === 'extended' ? [] : uint16(this.current)));
  }

  resetRequests(now: number, roundTripMs?: number): Reset[] {
    if (!this.mayRequest) return [];
    const due = this.resets.due(now, roundTripMs);
    if (due.length > 0) this.droppedSinceRequest = false;
    return due;
  }

  acknowledge({ identifier, data }: Reset): void {
    if (this.histories.check !== 'extended') this.resets.settle(historyNamed(data), identifier);
  }
}
