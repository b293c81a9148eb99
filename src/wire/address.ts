/** Addresses are 4 or 16 bytes in network order. */
import { read16 } from '../bytes.js';

export type IpVersion = 4 | 6;

export interface Prefix {
  readonly address: Uint8Array;
  readonly length: number;
}

export function versionOf(address: Uint8Array): IpVersion {
  return address.length === 4 ? 4 : 6;
}

export function hostPrefix(address: Uint8Array): Prefix {
  return { address, length: address.length * 8 };
}

export function isHost(prefix: Prefix): boolean {
  return prefix.length === prefix.address.length * 8;
}

/** Whether the prefix holds the address of `size` bytes at `bytes[at]`. */
export function covers(prefix: Prefix, bytes: Uint8Array, at = 0, size = bytes.length): boolean {
  if (prefix.address.length !== size) return false;
  for (let i = 0, bits = prefix.length; bits > 0; i++, bits -= 8) {
    if ((prefix.address[i] ^ bytes[at + i]) >> Math.max(8 - bits, 0) !== 0) return false;
  }
  return true;
}

/** Whether every address of `inner` is in `outer`. */
export function contains(outer: Prefix, inner: Prefix): boolean {
  return inner.length >= outer.length && covers(outer, inner.address);
}

/** A listed host, or else the first address of a subnet, where routers usually are. A default route gives none. */
export function likelyHost(prefixes: readonly Prefix[]): Uint8Array | undefined {
  const subnet = prefixes.find(({ length }) => length > 0)?.address;
  return prefixes.find(isHost)?.address ?? subnet?.with(-1, subnet[subnet.length - 1] | 1);
}

/** The prefix with its host bits cleared. */
export function networkOf({ address, length }: Prefix): Prefix {
  const kept = (i: number): number => Math.min(Math.max(length - 8 * i, 0), 8);
  return { address: address.map((byte, i) => byte & (0xff00 >> kept(i))), length };
}

/** IPv6 is written as RFC 5952 asks, and as in a URL: the first of the longest runs of zeros becomes `::`. */
export function formatAddress(address: Uint8Array): string {
  if (address.length === 4) return address.join('.');
  const text = Array.from({ length: 8 }, (_, i) => read16(address, 2 * i).toString(16)).join(':');
  return new URL(`http://[${text}]`).hostname.slice(1, -1);
}

export function formatPrefix({ address, length }: Prefix): string {
  return `${formatAddress(address)}/${length}`;
}

/** The address by which a server that listens on `host` is reached from this machine. */
export function reachableHost(host: string): string {
  return host === '0.0.0.0' ? '127.0.0.1' : host === '::' ? '::1' : host;
}

export function formatHostPort(host: string, port: number): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}
