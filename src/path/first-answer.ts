/** The wait for a peer's first sign of life. One that was not asked for a proof may have nothing to say, so it is checked before it is blamed. */

/** The default keepalive comes every 25 seconds. */
const FIRST_ANSWER_MS = { proof: 5000, history: 5000, keepalive: 30_000 };
const CHECKS = { count: 2, intervalMs: 2000 };

export type FirstAnswerKind = keyof typeof FIRST_ANSWER_MS;

export class FirstAnswer {
  isOverdue = false;
  private kind: FirstAnswerKind | undefined = undefined;
  private checkAt = Infinity;
  private checks = 0;

  expect(kind: FirstAnswerKind | undefined, now: number): void {
    this.kind = kind;
    this.isOverdue = false;
    this.checkAt = kind ? now + FIRST_ANSWER_MS[kind] : Infinity;
  }

  /** Returns whether to send a check. */
  tick(isRefused: boolean, now: number): boolean {
    if (this.kind === undefined || this.isOverdue) return false;
    if (isRefused) this.checkAt = Math.min(this.checkAt, now + FIRST_ANSWER_MS.proof);
    if (now < this.checkAt) return false;
    this.isOverdue = this.kind === 'proof' || this.checks++ >= CHECKS.count;
    this.checkAt = now + CHECKS.intervalMs;
    return !this.isOverdue;
  }
}
