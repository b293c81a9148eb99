/**
 * Bit strings, most significant bit first. A *number* of order k is an exponential Golomb code: add 2^k,
 * and write the sum after as many zeros as it has bits beyond k + 1.
 */

/** The exclusive upper limit of a Golomb-coded number. */
export const NUMBER_LIMIT = 1 << 23;

export function numberBits(value: number, order: number): number {
  return 2 * (32 - Math.clz32(value + (1 << order))) - order - 1;
}

/** 0, -1, 1, -2 become 0, 1, 2, 3. */
export function zigzag(value: number): number {
  return ((value << 1) ^ (value >> 31)) >>> 0;
}

export function unzigzag(value: number): number {
  return (value >>> 1) ^ -(value & 1);
}

export class BitWriter {
  private bit = 0;

  constructor(readonly bytes: Uint8Array) {}

  /** How many bytes hold what was written. The last is filled with zeros. */
  get length(): number {
    return (this.bit + 7) >> 3;
  }

  clear(): void {
    this.bit = 0;
  }

  /** Writes the low `count` bits, up to 32. */
  bits(value: number, count: number): void {
    const { bytes } = this;
    while (count > 0) {
      const free = 8 - (this.bit & 7);
      const taken = Math.min(free, count);
      const part = ((value >>> (count -= taken)) & ((1 << taken) - 1)) << (free - taken);
      bytes[this.bit >> 3] = free === 8 ? part : bytes[this.bit >> 3] | part;
      this.bit += taken;
    }
  }

  /** Returns the flag, for an `if` that mirrors the reader's. */
  flag(set: boolean): boolean {
    this.bits(set ? 1 : 0, 1);
    return set;
  }

  number(value: number, order: number): void {
    const width = 32 - Math.clz32(value + (1 << order));
    this.bits(0, width - order - 1);
    this.bits(value + (1 << order), width);
  }

  /** A unary code: `choice` ones, and then a zero unless it is the `last`. */
  choice(choice: number, last: number): void {
    this.bits(-1, choice);
    if (choice < last) this.bits(0, 1);
  }
}

/** Reading past the end, or a number that is too long, returns zeros and sets `failed`. */
export class BitReader {
  failed = false;
  private bytes: Uint8Array = new Uint8Array(0);
  private bit = 0;
  private endBit = 0;

  begin(bytes: Uint8Array, start: number, end: number): void {
    this.bytes = bytes;
    this.bit = 8 * start;
    this.endBit = 8 * end;
    this.failed = false;
  }

  /** Where the next whole byte starts. */
  get nextByte(): number {
    return (this.bit + 7) >> 3;
  }

  /** Reads `count` bits. With 32, the result is signed. */
  bits(count: number): number {
    if (this.bit + count > this.endBit) return this.fail();
    let value = 0;
    while (count > 0) {
      const left = 8 - (this.bit & 7);
      const taken = Math.min(left, count);
      value = (value << taken) | ((this.bytes[this.bit >> 3] >> (left - taken)) & ((1 << taken) - 1));
      this.bit += taken;
      count -= taken;
    }
    return value;
  }

  flag(): boolean {
    return this.bits(1) === 1;
  }

  number(order: number): number {
    let width = order;
    while (!this.flag()) if (1 << ++width > NUMBER_LIMIT) return this.fail();
    return (1 << width) + this.bits(width) - (1 << order);
  }

  choice(last: number): number {
    let choice = 0;
    while (choice < last && this.flag()) choice++;
    return choice;
  }

  fail(): number {
    this.failed = true;
    return 0;
  }
}
