/** A document that may have many megabytes. It is kept in pieces outside the heap, so that no one step has to copy it. */
import { randomUUID } from 'node:crypto';

/** Each piece is twice as large as the last, within these bounds. */
const PIECE_BYTES = { min: 1 << 10, max: 64 << 10 };
const MAX_BYTES_PER_CHARACTER = 3;

export class LongText {
  private readonly done: Buffer[] = [];
  private open = Buffer.allocUnsafe(PIECE_BYTES.min);
  private length = 0;
  private members = 0;

  add(text: string): void {
    const mostBytes = MAX_BYTES_PER_CHARACTER * text.length;
    if (this.length + mostBytes > this.open.length) {
      this.done.push(this.open.subarray(0, this.length));
      this.open = Buffer.allocUnsafe(Math.max(Math.min(2 * this.open.length, PIECE_BYTES.max), mostBytes));
      this.length = 0;
    }
    this.length += this.open.write(text, this.length);
  }

  /** Adds a member of a JSON list or object. */
  addMember(json: string): void {
    this.add(this.members++ > 0 ? `,${json}` : json);
  }

  get pieces(): Buffer[] {
    return [...this.done, this.open.subarray(0, this.length)];
  }
}

/** Stands in a value for a list or an object that has already been written. No user's text can be the same. */
export const WRITTEN = randomUUID();

/** Returns the JSON with the members, in their brackets, in the place of WRITTEN. */
export function fillIn(json: string, [open, close]: '[]' | '{}', members: LongText): Buffer[] {
  const [before, after] = json.split(`"${WRITTEN}"`);
  return [Buffer.from(before + open), ...members.pieces, Buffer.from(close + after)];
}
