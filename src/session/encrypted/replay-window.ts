/** A packet is accepted if it is less than this far behind the newest. It is as far as a short header can say. */
export const WINDOW_PACKETS = 2048;
/** One word more than the window, so that the oldest word can be cleared whole (RFC 6479). */
const WORDS = WINDOW_PACKETS / 32 + 1;

/** Remembers which counters have been received. */
export class ReplayWindow {
  newest = -1;
  private readonly words = new Int32Array(WORDS);

  /** Records the counter of an authentic packet. Returns false if it has come before, or is too old to tell. */
  accept(counter: number): boolean {
    const { words, newest } = this;
    if (counter <= newest - WINDOW_PACKETS) return false;
    const word = counter >> 5;
    for (let fresh = Math.max((newest >> 5) + 1, word - WORDS + 1); fresh <= word; fresh++)
      words[fresh % WORDS] = 0;
    if (counter > newest) this.newest = counter;
    const bit = 1 << (counter & 31);
    const isNew = (words[word % WORDS] & bit) === 0;
    words[word % WORDS] |= bit;
    return isNew;
  }
}
