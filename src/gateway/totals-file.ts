/**
 * Keeps the totals in `state_dir`. Nothing here throws, and nothing waits for the disk but the start and the stop.
 *
 * The file is replaced whole and seldom, so a power cut leaves the old one or the new. Where the service
 * manager gives a folder in memory, today's rows go there every second, and so outlive a crash.
 */
import { readFile, rename, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Config, resetDaysOf } from '../config/config.js';
import { fileFault, messageOf } from '../errors.js';
import { LogLimiter } from '../health/log-limiter.js';
import type { Breakdown } from '../monitor/breakdowns.js';
import type { LinkRow } from '../monitor/link-totals.js';
import { dayOf, periodAt, startOf } from '../monitor/period.js';
import { LaterFormat, Totals } from '../monitor/totals.js';
import type { Bytes } from '../stats/peer-counters.js';
import type { PeerUsageRow } from '../stats/usage.js';
import { ignoring, replaceDurably, replaceFile, tightenFiles } from './durable.js';

/** The wait between writes doubles up to the longest, so that a gateway that keeps crashing soon after its start still counts. */
const FIRST_WAIT_MS = 5000;
const MAX_WAIT_MS = 600_000;
/** How long the start waits for a disk that does not answer. */
const OPEN_TIMEOUT_MS = 2000;

export interface TotalsLocation {
  readonly stateDir: string;
  readonly runtimeDir: string | undefined;
  /** Gateways with different devices may share the folders. */
  readonly device: string;
}

export function totalsPath(stateDir: string, device: string): string {
  return join(stateDir, `totals-${device}.json`);
}

export class TotalsFile {
  readonly totals: Totals;
  readonly path: string;
  private readonly copyPath: string | undefined;
  /** Until the file has been read, writing would destroy what it holds. */
  private loaded = false;
  private unsaved = false;
  private uncopiedDay: string | undefined;
  private waitMs = FIRST_WAIT_MS;
  private dueAt: number | undefined;
  private busy: Promise<void> | undefined;
  private readonly warnings = new LogLimiter();

  constructor(
    readonly location: TotalsLocation,
    private readonly warn: (message: string) => void,
  ) {
    const { stateDir, runtimeDir, device } = location;
    this.totals = new Totals(new Date().toISOString());
    this.path = totalsPath(stateDir, device);
    this.copyPath = runtimeDir && join(runtimeDir, `today-${device}.json`);
  }

  /** Reads the file, or makes it; so a folder that cannot be used is known at once. */
  async open(): Promise<void> {
    const { stateDir, runtimeDir } = this.location;
    const opened = this.unlessBusy(async () => {
      for (const folder of [stateDir, runtimeDir]) if (folder) await tightenFiles(folder);
      await this.save();
    });
    await Promise.race([opened, sleep(OPEN_TIMEOUT_MS, undefined, { ref: false })]);
  }

  /** `time` is the wall clock's. */
  add(time: number, peer: string, bytes: Bytes): void {
    this.uncopiedDay = dayOf(time);
    this.totals.add(this.uncopiedDay, peer, bytes);
    this.unsaved = true;
  }

  addLink(time: number, row: LinkRow): void {
    this.uncopiedDay = dayOf(time);
    this.totals.links.add(this.uncopiedDay, row);
    this.unsaved = true;
  }

  /** Adds to the present periods what the peers' bytes were spent on. `ownBytes` are by peer. */
  addBreakdowns(
    time: number,
    config: Config,
    rows: readonly PeerUsageRow[],
    ownBytes: ReadonlyMap<string, number>,
  ): void {
    const { breakdowns } = this.totals;
    const resetDays = resetDaysOf(config);
    const starts = new Map<number, string>();
    const opened = new Map<string, Breakdown>();
    const open = (peer: string): Breakdown => {
      const known = opened.get(peer);
      if (known) return known;
      const resetDay = resetDays.get(peer) ?? 1;
      if (!starts.has(resetDay)) starts.set(resetDay, dayOf(startOf(periodAt(time, resetDay), resetDay)));
      const breakdown = breakdowns.open(peer, starts.get(resetDay) as string, resetDay);
      opened.set(peer, breakdown);
      return breakdown;
    };
    breakdowns.setPeerCount(config.peers.length);
    for (const [peer, bytes] of ownBytes) open(peer).ownBytes += bytes;
    for (const { peer, kind, name, innerBytes, wireBytes } of rows)
      breakdowns.add(open(peer)[kind], name, innerBytes, wireBytes);
    if (config.usageHosts === 'off') breakdowns.eraseHosts();
  }

  /** Writes what is due. `now` is a steady clock's. */
  tick(now: number): Promise<void> {
    return this.unlessBusy(() => this.writeDue(now));
  }

  async close(): Promise<void> {
    await this.busy;
    if (this.unsaved) await this.save();
    if (this.copyPath && !this.unsaved) await rm(this.copyPath, { force: true }).catch(() => {});
  }

  private unlessBusy(job: () => Promise<void>): Promise<void> {
    return (this.busy ??= job().finally(() => (this.busy = undefined)));
  }

  private async writeDue(now: number): Promise<void> {
    if (this.unsaved && now >= (this.dueAt ??= now + this.waitMs)) {
      this.waitMs = Math.min(2 * this.waitMs, MAX_WAIT_MS);
      this.dueAt = undefined;
      await this.save();
    }
    const { copyPath, uncopiedDay } = this;
    if (!copyPath || !uncopiedDay) return;
    this.uncopiedDay = undefined;
    await replaceFile(copyPath, this.totals.format(uncopiedDay)).catch(() => {}); // the file itself is at most a few minutes behind
  }

  private async save(): Promise<void> {
    try {
      if (!this.loaded) await this.load();
      this.unsaved = false;
      await replaceDurably(this.path, this.totals.format());
      this.warnings.clear(this.path);
    } catch (error) {
      this.unsaved = true;
      const [cause, remedy] =
        error instanceof LaterFormat
          ? [messageOf(error), 'upgrade, or move it away']
          : [fileFault(error), "see that the gateway's user can write there"];
      const warning = `cannot keep the totals in ${this.path}: ${cause}; ${remedy}. Until then they are counted in memory`;
      if (this.warnings.allows(this.path, 0, warning)) this.warn(warning);
    }
  }

  private async load(): Promise<void> {
    const stored = await this.read();
    if (stored) {
      const copy = await this.readCopy();
      if (copy?.since === stored.since) stored.merge(copy, Math.max);
      this.totals.since = stored.since;
      this.totals.merge(stored);
    }
    this.loaded = true;
  }

  private async read(): Promise<Totals | undefined> {
    const found = await stat(this.path).catch(ignoring('ENOENT'));
    if (found === undefined) return undefined;
    if (!found.isFile()) throw new Error('it is not an ordinary file');
    const text = new TextDecoder().decode(await readFile(this.path));
    try {
      return Totals.parse(text);
    } catch (error) {
      if (error instanceof LaterFormat) throw error;
      await rename(this.path, `${this.path}.damaged`);
      this.warn(`${this.path} is damaged, so the totals start afresh; it is kept as ${this.path}.damaged`);
      return undefined;
    }
  }

  private async readCopy(): Promise<Totals | undefined> {
    try {
      return this.copyPath ? Totals.parse(await readFile(this.copyPath, 'utf8')) : undefined;
    } catch {
      return undefined;
    }
  }
}
