import type { CodecName, Level } from '../../codec/coder.js';

/** In the order of their numbers in option 17 (RFC 1974, section 4). */
export const CHECK_MODES = ['none', 'lcb', 'crc', 'sequence', 'extended'] as const;
export type CheckMode = (typeof CHECK_MODES)[number];

/** zlib cannot keep to the 8 bits that RFC 1979 also allows. */
export const MIN_WINDOW_BITS = 9;
export const MAX_WINDOW_BITS = 15;

export const AUTH_METHODS = ['pap', 'chap'] as const;
export type AuthMethod = (typeof AUTH_METHODS)[number];

export interface Credentials {
  readonly name: string;
  readonly secret: string;
}

export interface AuthSettings {
  /** What we call ourselves, and with `secret` what we answer a peer that asks. */
  readonly name?: string;
  readonly secret?: string;
  /** Whether `secret` may be sent by PAP, which shows it to the peer and to the line. */
  readonly allowPap?: boolean;
  /** What the peer must prove, and how. */
  readonly require?: Credentials & { readonly method: AuthMethod };
}

export interface LinkSettings {
  readonly mru: number;
  /** The control bytes that the line cannot carry; undefined where frames are not escaped at all. */
  readonly accm: number | undefined;
  /** Whether frames always arrive in order and once, as on a serial line. */
  readonly ordered: boolean;
  /** Silence for this long prompts an echo request; 0, the default, for never. */
  readonly echoMs?: number;
  readonly auth?: AuthSettings;

  readonly ipv4: boolean;
  readonly ipv6: boolean;
  /** Without one, the peer is asked to assign it. */
  readonly localAddress?: Uint8Array;
  /** For a peer that asks to be told its IPv4 address. */
  readonly peerAddress?: Uint8Array;
  /** Whether to compress TCP/IP headers. It takes effect only where frames are `ordered`. */
  readonly vanJacobson?: boolean;

  /** In order of preference. */
  readonly compression: readonly CodecName[];
  readonly level: Level;
  readonly deflate: { readonly window: number };
  readonly lzs: { readonly histories: number; readonly check: CheckMode; readonly withoutCcp: boolean };
}
