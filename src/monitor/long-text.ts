/** A document that may have many megabytes. It is kept in pieces outside the heap, so that no one step has to copy it. */
import { randomUUID } from 'node:crypto';

const PIECE_CHARACTERS = 32 << 10;

export class LongText {
  private readonly done: Buffer[] = [];
  private open = '';
  private members = 0;

  add(text: string): void {
    this.open += text;
    if (this.open.length < PIECE_CHARACTERS) return;
    this.done.push(Buffer.from(this.open));
    this.open = '';
  }

  /** Adds a member of a JSON list or object. */
  addMember(json: string): void {
    this.add(this.members++ > 0 ? `,${json}` : json);
  }

  get pieces(): Buffer[] {
    return [...this.done, Buffer.from(this.open)];
  }
}

/** Stands in a value for a list or an object that has already been written. No user's text can be the same. */
export const WRITTEN = randomUUID();

/** Returns the JSON with the members, in their brackets, in the place of WRITTEN. */
export function fillIn(json: string, [open, close]: '[]' | '{}', members: LongText): Buffer[] {
  const [before, after] = json.split(`"${WRITTEN}"`);
  return [Buffer.from(before + open), ...members.pieces, Buffer.from(close + after)];
}
