// Keys for encrypted peers, and handshakes with chosen ephemeral keys.
import { createPrivateKey, createPublicKey } from 'node:crypto';
import { noise } from './data.js';

export const keyOf = (seed) => noise(32, `key ${seed}`).toString('base64');

/** A peer's settings. */
export const encrypted = (seed = 1) => ({ carrier: 'udp', key: keyOf(seed), encrypt: true });

/** What goes before an X25519 private key in PKCS #8 (RFC 8410). */
const PKCS8_PREFIX = Buffer.from('302e020100300506032b656e04220420', 'hex');

export function ephemeralOf(secret) {
  const key = Buffer.concat([PKCS8_PREFIX, secret]);
  const privateKey = createPrivateKey({ key, format: 'der', type: 'pkcs8' });
  const { x } = createPublicKey(privateKey).export({ format: 'jwk' });
  return { privateKey, publicKey: Buffer.from(x, 'base64url') };
}

const NAMES = {
  0x18: 'initiation',
  0x19: 'response',
  0x1a: 'challenge',
  0x1b: 'notice',
  0x1c: 'long',
  0x1d: 'query',
};

/** The kind of a UDP payload, by the format's page. */
export const kindOf = ([first]) => (first >> 4 === 7 ? 'short' : (NAMES[first] ?? 'clear'));
