import type { Path } from '../../path/path.js';
import type { Credentials } from './messages.js';
import type { Ephemeral } from './noise.js';
import type { SharedKeys } from './shared-keys.js';

/** What the two sides of the handshake need of their session. */
export interface HandshakeContext {
  readonly shared: SharedKeys;
  /** The key that the peer is known to hold, while there is a session. */
  readonly bestKey: Credentials | undefined;
  readonly path: Path;
  /** Our Noise payload. */
  readonly flags: Uint8Array;
  newEphemeral(): Ephemeral;
}
