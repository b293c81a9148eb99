import { createHmac, timingSafeEqual } from 'node:crypto';

export const KEY_BYTES = 32;
export const MAC_BYTES = 16;

/** HMAC-SHA-256 of the parts, cut to 128 bits. */
export function mac(secret: Uint8Array, ...parts: (Uint8Array | string)[]): Uint8Array {
  const hmac = createHmac('sha256', secret);
  for (const part of parts) hmac.update(part);
  return hmac.digest().subarray(0, MAC_BYTES);
}

/** A message is checked by making the one that was due, and comparing the two in constant time. */
export function same(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && timingSafeEqual(a, b);
}
