/** Each end tells its release in three bytes: the initiator after its first ping, and the responder in an answer to that. */
import { VERSION } from '../../version.js';
import type { Control } from './messages.js';

const PARTS = 3;
const OURS = VERSION.split('.', PARTS).map((part) => parseInt(part));
/** Encryption came with this release, and it tells none. */
export const SILENT_VERSION = '0.2';

export function withVersion(control: Control): Uint8Array {
  return Uint8Array.of(control, ...OURS);
}

/** Takes a control message. */
export function versionIn(message: Uint8Array): string | undefined {
  return message.length === 1 + PARTS ? message.subarray(1).join('.') : undefined;
}
