/** Byte access for the packet path, which works on ranges of long-lived buffers and allocates nothing. */
import { optionalAddon } from './native/addon.js';

/** A long-lived buffer that carries its own DataView, for wide loads and stores. */
export type Arena = Uint8Array & { readonly view: DataView };

export function allocate(size: number | SharedArrayBuffer): Arena {
  const buffer = typeof size === 'number' ? new ArrayBuffer(size) : size;
  return Object.assign(new Uint8Array(buffer), { view: new DataView(buffer) });
}

/** For a buffer that is allocated when it is first needed. Even an empty one of its own would cost 300 bytes. */
export const NO_BYTES = allocate(0);

function isArena(bytes: Uint8Array): bytes is Arena {
  return (bytes as Partial<Arena>).view !== undefined;
}

/** Returns a DataView of the bytes. It allocates one unless they are an arena. */
export function viewOf(bytes: Uint8Array): DataView {
  return isArena(bytes) ? bytes.view : new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Below this, a loop is quicker than a call into the runtime. */
const SHORT_COPY_BYTES = 24;
/** From this size, a call into the addon is quicker than `copyWords`. */
const NATIVE_COPY_BYTES = 512;

/** Copies `source[start..end)` to `target[at..)`. The ranges must not overlap. */
export function copy(source: Uint8Array, start: number, end: number, target: Uint8Array, at: number): void {
  if (end - start < SHORT_COPY_BYTES) {
    while (start < end) target[at++] = source[start++];
  } else if (source === target) {
    target.copyWithin(at, start, end);
  } else if (optionalAddon && end - start >= NATIVE_COPY_BYTES) {
    optionalAddon.copyBytes(source, start, end, target, at, at + end - start);
  } else if (isArena(source) && isArena(target)) {
    copyWords(source.view, start, end, target.view, at);
  } else if (end - start === source.length) {
    target.set(source, at);
  } else {
    target.set(new Uint8Array(source.buffer, source.byteOffset + start, end - start), at);
  }
}

/** For 16 bytes or more. Slower than `set`, but that needs a new array for each range. */
function copyWords(source: DataView, start: number, end: number, target: DataView, at: number): void {
  const last = (end - 16) | 0;
  const shift = (at - start) | 0;
  for (let next = start | 0; next < end; next = (next + 16) | 0) {
    const from = Math.min(next, last); // the last turn overlaps the one before
    const to = (from + shift) | 0;
    target.setInt32(to, source.getInt32(from, true), true);
    target.setInt32((to + 4) | 0, source.getInt32((from + 4) | 0, true), true);
    target.setInt32((to + 8) | 0, source.getInt32((from + 8) | 0, true), true);
    target.setInt32((to + 12) | 0, source.getInt32((from + 12) | 0, true), true);
  }
}

export function equal(a: Uint8Array, aAt: number, b: Uint8Array, bAt: number, length: number): boolean {
  for (let i = 0; i < length; i++) if (a[aAt + i] !== b[bAt + i]) return false;
  return true;
}

export function read16(bytes: Uint8Array, at: number): number {
  return (bytes[at] << 8) | bytes[at + 1];
}

export function write16(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value >> 8;
  bytes[at + 1] = value;
}

/** Signed, so that the result is never boxed. Sequence numbers compare correctly under `| 0`. */
export function read32(bytes: Uint8Array, at: number): number {
  return (read16(bytes, at) << 16) | read16(bytes, at + 2);
}

export function write32(bytes: Uint8Array, at: number, value: number): void {
  write16(bytes, at, value >> 16);
  write16(bytes, at + 2, value);
}
