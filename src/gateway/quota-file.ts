/** Keeps the quotas' counts in `state_dir`, apart from the totals: this file is small, and is written more often. */
import { statSync } from 'node:fs';
import { z } from 'zod';
import { fileFault } from '../errors.js';
import { readBounded } from '../files.js';
import { LogLimiter } from '../health/log-limiter.js';
import { formatPeriod, parsePeriod } from '../monitor/period.js';
import type { StoredAccount } from '../monitor/quota-account.js';
import { replaceDurably } from './durable.js';
import type { QuotaStore } from './quotas.js';

const MAX_FILE_BYTES = 8 << 20;
const count = z.number().nonnegative();
const STORED = z.object({
  version: z.literal(1),
  peers: z.array(
    z.object({
      name: z.string(),
      reset_day: z.int().min(1).max(31),
      period: z.string().nullable(),
      used_bytes: count,
      left: z.object({ period: z.string(), used_bytes: count, start_bytes: count }).optional(),
    }),
  ),
});

export class QuotaFile implements QuotaStore {
  private next: string | undefined;
  private writing: Promise<void> | undefined;
  private readonly warnings = new LogLimiter();

  constructor(
    readonly path: string,
    private readonly warn: (message: string) => void,
  ) {}

  load(): Map<string, StoredAccount> {
    try {
      if (!statSync(this.path, { throwIfNoEntry: false })?.isFile()) return new Map();
      const { peers } = STORED.parse(
        JSON.parse(new TextDecoder().decode(readBounded(this.path, MAX_FILE_BYTES))),
      );
      return new Map(
        peers.map(({ name, reset_day: resetDay, period, used_bytes: usedBytes, left }) => [
          name,
          {
            resetDay,
            period: parsePeriod(period ?? ''),
            usedBytes,
            left: left && {
              period: parsePeriod(left.period) ?? 0,
              usedBytes: left.used_bytes,
              startBytes: left.start_bytes,
            },
          },
        ]),
      );
    } catch {
      this.warn(`cannot read ${this.path}, so the quotas are counted again from the daily totals`);
      return new Map();
    }
  }

  /** Returns at once. While a write is under way, only the latest counts wait for it. */
  save(accounts: ReadonlyMap<string, StoredAccount>): void {
    const peers = [...accounts].map(([name, { resetDay, period, usedBytes, left }]) => ({
      name,
      reset_day: resetDay,
      period: period === undefined ? null : formatPeriod(period),
      used_bytes: usedBytes,
      left: left && {
        period: formatPeriod(left.period),
        used_bytes: left.usedBytes,
        start_bytes: left.startBytes,
      },
    }));
    this.next = `${JSON.stringify({ version: 1, peers })}\n`;
    this.writing ??= this.write();
  }

  async close(): Promise<void> {
    await this.writing;
  }

  private async write(): Promise<void> {
    for (let text = this.next; text !== undefined; text = this.next) {
      this.next = undefined;
      await replaceDurably(this.path, text).catch((error) => {
        if (this.warnings.allows(this.path))
          this.warn(
            `cannot keep the quotas in ${this.path}: ${fileFault(error)}; a restart would forget them`,
          );
      });
    }
    this.writing = undefined;
  }
}
