/**
 * Lets threads work on batches side by side and still deliver them in order. One thread at a time reads a
 * batch and draws a ticket; before it writes the result, it waits for that ticket's turn.
 */
const LOCKED = 0;
const NEXT_TICKET = 1;
const SERVING = 2;
export const SEQUENCER_WORDS = 3;

export class BatchSequencer {
  private ticket = 0;
  private holding = false;

  /** `words` are shared between the threads. */
  constructor(private readonly words: Int32Array) {}

  lock(): void {
    while (Atomics.exchange(this.words, LOCKED, 1) === 1) Atomics.wait(this.words, LOCKED, 1);
  }

  unlock(withTicket: boolean): void {
    this.holding = withTicket;
    if (withTicket) this.ticket = Atomics.add(this.words, NEXT_TICKET, 1);
    Atomics.store(this.words, LOCKED, 0);
    Atomics.notify(this.words, LOCKED, 1);
  }

  awaitTurn(): void {
    while (this.holding) {
      const serving = Atomics.load(this.words, SERVING);
      if (serving === this.ticket) return;
      Atomics.wait(this.words, SERVING, serving);
    }
  }

  endTurn(): void {
    if (!this.holding) return;
    this.awaitTurn();
    this.holding = false;
    Atomics.add(this.words, SERVING, 1);
    Atomics.notify(this.words, SERVING);
  }
}
