import type { CodecName, Level } from '../codec/coder.js';

/** In the order of their numbers in option 17 (RFC 1974, section 4). */
export const CHECK_MODES = ['none', 'lcb', 'crc', 'sequence', 'extended'] as const;
export type CheckMode = (typeof CHECK_MODES)[number];

/** zlib cannot keep to the 8 bits that RFC 1979 also allows. */
export const MIN_WINDOW_BITS = 9;
export const MAX_WINDOW_BITS = 15;

export interface LinkSettings {
  readonly mru: number;
  /** The control bytes that the line cannot carry; undefined where frames are not escaped at all. */
  readonly accm: number | undefined;
  /** Whether frames always arrive in order and once, as on a serial line. */
  readonly ordered: boolean;
  /** Silence for this long prompts an echo request; 0 for never. */
  readonly echoMs: number;

  readonly ipv4: boolean;
  readonly ipv6: boolean;
  readonly localAddress?: Uint8Array;
  /** For a peer that asks to be told its IPv4 address. */
  readonly peerAddress?: Uint8Array;

  /** In order of preference. */
  readonly compression: readonly CodecName[];
  readonly level: Level;
  readonly deflate: { readonly window: number };
  readonly lzs: { readonly histories: number; readonly check: CheckMode; readonly withoutCcp: boolean };
}
