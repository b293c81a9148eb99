import type { Path } from '../../path/path.js';
import type { Credentials } from './messages.js';
import type { Ephemeral } from './noise.js';

/** What the two sides of the handshake need of their session. */
export interface HandshakeContext {
  readonly credentials: Credentials;
  readonly path: Path;
  /** Our Noise payload. */
  readonly flags: Uint8Array;
  newEphemeral(): Ephemeral;
}
