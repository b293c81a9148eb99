/** The keys that one handshake made, with the counters that go with them. They are never stored or used again. */
import { allocate, read16, read32, write16, write32 } from '../../bytes.js';
import { MAX_PACKET_BYTES } from '../../wire/ip.js';
import type { PeerLimits } from '../session.js';
import { type PacketCipher, TAG_BYTES, createCipher } from './cipher.js';
import * as format from './messages.js';
import type { Split } from './noise.js';
import { ReplayWindow } from './replay-window.js';

const { BODY_AT, LONG_HEADER_BYTES, SHORT_COUNTER_BITS, SHORT_HEADER_BYTES, Type } = format;

/** No key encrypts more packets than this, which keeps counters small enough for V8 not to box them. */
export const MAX_PACKETS = 2 ** 30;
const SPARE_BITS = 32 - SHORT_COUNTER_BITS;

/** The packet that was decrypted last. The thread's sessions share it. */
export const decrypted = { bytes: allocate(MAX_PACKET_BYTES), length: 0, counter: 0 };

export function headerBytesOf(type: format.Type): number {
  return type === Type.short ? SHORT_HEADER_BYTES : LONG_HEADER_BYTES;
}

export class SessionKeys {
  /** The next packet's counter. */
  sent = 0;
  readonly window = new ReplayWindow();
  /** When the first packet came under these keys, which shows that the peer has them too. */
  confirmedAt = Infinity;
  readonly hash: Uint8Array;
  /** Whether the peer calls us when it starts. */
  readonly peerCalls: boolean;
  readonly peerLimits: PeerLimits;
  private readonly sending: PacketCipher;
  private readonly receiving: PacketCipher;

  /** `payload` is that of the peer's Noise message. */
  constructor(
    { fromInitiator, fromResponder, hash }: Split,
    payload: Uint8Array,
    readonly initiated: boolean,
    readonly createdAt: number,
    readonly credentials: format.Credentials,
  ) {
    this.hash = hash;
    this.peerCalls = (payload[0] & format.CALLS) !== 0;
    this.peerLimits =
      payload[0] & format.HAS_LIMITS ? 'has' : payload[0] & format.READS_LIMITS ? 'reads' : 'ignores';
    this.sending = createCipher(initiated ? fromInitiator : fromResponder);
    this.receiving = createCipher(initiated ? fromResponder : fromInitiator);
  }

  get confirmed(): boolean {
    return this.confirmedAt < Infinity;
  }

  /** Writes the header at `at`, and encrypts the payload that follows it. Returns the whole length. */
  encrypt(
    type: format.Type,
    identifier: number,
    bytes: Uint8Array,
    at: number,
    payloadBytes: number,
  ): number {
    const counter = this.sent++;
    const payloadAt = at + headerBytesOf(type);
    if (type === Type.short) {
      write16(bytes, at, (Type.short << 8) | ((counter << SPARE_BITS) >>> SPARE_BITS));
    } else {
      bytes[at] = type;
      write32(bytes, at + format.IDENTIFIER_AT, identifier);
      write32(bytes, at + BODY_AT, counter);
    }
    this.sending.encrypt(counter, bytes, payloadAt, payloadAt + payloadBytes + TAG_BYTES);
    return payloadAt - at + payloadBytes + TAG_BYTES;
  }

  /** How far a short packet's counter is past the one that is expected, taking the nearest that its bits allow. */
  distanceOf(bytes: Uint8Array, start: number): number {
    return ((read16(bytes, start) - (this.window.newest + 1)) << SPARE_BITS) >> SPARE_BITS;
  }

  /** Returns true if the packet is authentic, and is now in `decrypted`. It may still be a replay. */
  decrypt(type: format.Type, bytes: Uint8Array, start: number, end: number): boolean {
    const counter =
      type === Type.short
        ? this.window.newest + 1 + this.distanceOf(bytes, start)
        : read32(bytes, start + BODY_AT);
    if (counter < 0 || counter >= MAX_PACKETS) return false;
    const payloadAt = start + headerBytesOf(type);
    decrypted.counter = counter;
    decrypted.length = end - payloadAt - TAG_BYTES;
    return this.receiving.decrypt(counter, bytes, payloadAt, end, decrypted.bytes);
  }

  erase(): void {
    this.sending.erase();
    this.receiving.erase();
  }
}
