/** When the store writes. One write is under way at a time, and nothing waits for it but a stop. */
import type { Bookmark } from './calendar.js';
import type { Store } from './store.js';

/** The wait doubles up to the longest, so that a gateway which keeps losing power soon after its start still counts. */
const WAIT_MS = { first: 5000, max: 600_000, afterFault: 30_000, unchanged: 3_600_000 };
/** The copy in memory is made once a second, or on a large hub after this long for each account. */
const COPY_MS_PER_ACCOUNT = 1;

export class Saver {
  writing: Promise<void> | undefined;
  private wanted: Set<string> | 'all' | undefined;
  private wantsCopy = false;
  private waitMs = WAIT_MS.first;
  private savedAt: number | undefined;
  private copiedAt = -Infinity;
  private copiedAccounts = 0;
  private copiedRevision = 0;

  constructor(
    readonly store: Store,
    private readonly bookmark: () => Bookmark,
  ) {}

  /** `now` is a steady clock's. */
  tick(now: number): void {
    const { store } = this;
    const sinceMs = now - (this.savedAt ??= now);
    const waitMs = store.fault ? Math.min(this.waitMs, WAIT_MS.afterFault) : this.waitMs;
    if (sinceMs >= (store.isSaved ? WAIT_MS.unchanged : waitMs)) {
      this.waitMs = Math.min(2 * this.waitMs, WAIT_MS.max);
      this.savedAt = now;
      this.saveSoon();
    }
    const { revision } = store.totals;
    if (revision === this.copiedRevision || now - this.copiedAt < COPY_MS_PER_ACCOUNT * this.copiedAccounts)
      return;
    [this.copiedAt, this.copiedRevision, this.wantsCopy] = [now, revision, true];
    this.start();
  }

  /** Saves one account, or everything. */
  saveSoon(key?: string): void {
    const { wanted = new Set<string>() } = this;
    this.wanted = key === undefined || wanted === 'all' ? 'all' : wanted.add(key);
    this.start();
  }

  async close(): Promise<void> {
    this.saveSoon();
    await this.writing;
  }

  private start(): void {
    this.writing ??= Promise.resolve().then(() => this.write());
  }

  private async write(): Promise<void> {
    const { store } = this;
    while (this.wanted || this.wantsCopy) {
      const { wanted, wantsCopy } = this;
      [this.wanted, this.wantsCopy] = [undefined, false];
      if (wanted) await store.save(this.bookmark(), wanted === 'all' ? undefined : wanted);
      if (wantsCopy || wanted === 'all' || store.fault)
        this.copiedAccounts = await store.copy(this.bookmark());
    }
    this.writing = undefined;
  }
}
