/** Byte access for the packet path, which works on ranges of long-lived buffers and allocates nothing. */

/** A long-lived buffer that carries its own DataView, for wide loads and stores. */
export type Arena = Uint8Array & { readonly view: DataView };

export function allocate(size: number | SharedArrayBuffer): Arena {
  const buffer = typeof size === 'number' ? new ArrayBuffer(size) : size;
  return Object.assign(new Uint8Array(buffer), { view: new DataView(buffer) });
}

/** Free for an arena; any other array costs one small object. */
export function viewOf(bytes: Uint8Array): DataView {
  return (bytes as Partial<Arena>).view ?? new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Below this, a loop is quicker than a call into the runtime. */
const SHORT_COPY_BYTES = 24;

/** Copies `source[start..end)` to `target[at..)`. The ranges must not overlap. */
export function copy(source: Uint8Array, start: number, end: number, target: Uint8Array, at: number): void {
  const from = (source as Partial<Arena>).view;
  const to = (target as Partial<Arena>).view;
  if (end - start < SHORT_COPY_BYTES) {
    while (start < end) target[at++] = source[start++];
  } else if (source === target) {
    target.copyWithin(at, start, end);
  } else if (from !== undefined && to !== undefined) {
    for (; start + 8 < end; start += 8, at += 8) {
      to.setInt32(at, from.getInt32(start, true), true);
      to.setInt32(at + 4, from.getInt32(start + 4, true), true);
    }
    while (start < end) target[at++] = source[start++];
  } else if (end - start === source.length) {
    target.set(source, at);
  } else {
    target.set(new Uint8Array(source.buffer, source.byteOffset + start, end - start), at);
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
