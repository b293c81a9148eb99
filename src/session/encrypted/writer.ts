/** The way out of an encrypted session: it gives each payload its header, and encrypts it in place. */
import { type PayloadWriter, UNLABELLED } from '../../transport/transport.js';
import { ECN_MASK } from '../../wire/ecn.js';
import type { SessionContext } from '../session.js';
import { TAG_BYTES } from './cipher.js';
import type { HeaderPolicy } from './header-policy.js';
import type { KeyRing } from './key-ring.js';
import { MAX_PACKETS, type SessionKeys, headerBytesOf } from './keys.js';
import { LONG_HEADER_BYTES, Type } from './messages.js';
import type { Renewal } from './renewal.js';

export class EncryptingWriter implements PayloadWriter {
  readonly isPrivate = true;
  // The packet that is being written.
  private type = Type.short;
  private at = 0;

  constructor(
    private readonly context: SessionContext,
    private readonly ring: KeyRing,
    private readonly headers: HeaderPolicy,
    private readonly renewal: Renewal,
  ) {}

  get bytes(): Uint8Array {
    return this.context.transport.bytes;
  }

  /** It leaves room for the long header, which any packet may need. */
  get mtu(): number {
    return Math.max(this.context.transport.mtu - LONG_HEADER_BYTES - TAG_BYTES, 0);
  }

  reserve(dontFragment: boolean): number {
    const keys = this.ring.current;
    if (keys === undefined || keys.sent >= MAX_PACKETS) return -1;
    this.type = this.headers.choose(keys, this.context.now);
    this.at = this.context.transport.reserve(dontFragment);
    return this.at < 0 ? -1 : this.at + headerBytesOf(this.type);
  }

  /** Only the ECN bits are copied to the outer header. The DSCP would show what kind of traffic this is. */
  commit(length: number, _protocol: number, trafficClass: number): void {
    this.encrypt(length, trafficClass & ECN_MASK);
    this.renewal.sent(this.ring.current as SessionKeys, this.context.now);
  }

  /** Sends a payload of the session's own, which does not make the keys due. */
  sendControl(message: Uint8Array): void {
    const at = this.reserve(false);
    if (at < 0) return;
    this.bytes.set(message, at);
    this.encrypt(message.length, 0);
  }

  private encrypt(payloadBytes: number, trafficClass: number): void {
    const { type, bytes, at, context } = this;
    const keys = this.ring.current as SessionKeys;
    const length = keys.encrypt(type, keys.credentials.identifier, bytes, at, payloadBytes);
    if (keys.sent >= MAX_PACKETS) this.renewal.expiresAt = context.now;
    if (type !== Type.short) this.headers.sentLong(type, bytes, at + length, context.now);
    context.transport.commit(length, UNLABELLED, trafficClass);
  }
}
