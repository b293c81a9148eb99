/** Asks a person at a terminal. The questions go to standard error, so that the output can be kept. */
import { type Interface, createInterface } from 'node:readline/promises';
import type { Reader } from '../../config/values.js';
import { InputError } from '../../errors.js';

export class Questions {
  /** Without a terminal nothing is asked, and each question takes its proposal. */
  readonly canAsk: boolean = process.stdin.isTTY && process.stderr.isTTY;
  /** Opened at the first question, since it swallows whatever has been typed ahead. */
  private terminal: Interface | undefined;
  /** Buffers the lines that are typed, or pasted, before their question. */
  private lines: AsyncIterator<string> | undefined;

  /** Asks until the answer parses. An empty answer stands for `byDefault`. */
  async ask<Value>(question: string, read: Reader<Value>, byDefault?: string): Promise<Value> {
    if (!this.canAsk) return read(byDefault ?? '');
    this.terminal ??= createInterface({ input: process.stdin, output: process.stderr });
    this.lines ??= this.terminal[Symbol.asyncIterator]();
    this.terminal.setPrompt(`${question}${byDefault ? ` [${byDefault}]` : ''}: `);
    for (;;) {
      this.terminal.prompt();
      const line = await this.lines.next();
      if (line.done) throw new InputError('\nstopped; nothing was written');
      try {
        return read(line.value.trim() || (byDefault ?? ''));
      } catch (error) {
        if (!(error instanceof InputError)) throw error;
        console.error(`  ${error.message}`);
      }
    }
  }

  close(): void {
    this.terminal?.close();
  }
}
