/**
 * Keeps the totals in `state_dir`. Nothing here throws: what cannot be stored stays in memory, and `fault` says why.
 *
 * The disk may be flash, so saves are seldom. What is unsaved is also copied to a folder in memory, where it
 * outlives a crash, and a restart while the disk is full or read-only.
 */
import { codeOf, fileFault } from '../errors.js';
import type { StoreFault } from '../health/quota.js';
import { type Steps, atOnce } from '../slices.js';
import type { Bookmark } from './calendar.js';
import { DAMAGED, type Folder, fileNames } from './folder.js';
import { type Format1, readFormat1 } from './format-1.js';
import { type Entry, FORMAT_VERSION, LaterFormat, type Seal, formatJournal, readJournal } from './journal.js';
import { Month } from './month.js';
import { MonthFiles } from './month-files.js';
import { dayOf, formatPeriod, monthOf, periodOn } from './period.js';
import { Totals } from './totals.js';

export interface Place {
  readonly device: string;
  readonly folder: Folder;
  readonly memory: Folder | undefined;
  /** Nothing cleans that folder up, so it is used only while there is a fault. */
  readonly isMemoryBorrowed?: boolean;
}

export class Store {
  readonly totals: Totals;
  /** As it was last stored. */
  bookmark: Bookmark | undefined;
  fault: StoreFault | undefined;
  /** Whether inner hosts may be stored. */
  keepsHosts = true;
  private readonly files: MonthFiles;
  private readonly names: ReturnType<typeof fileNames>;
  private saves = 0;
  private isOpen = false;
  /** Its files go once its rows have been stored. */
  private format1: Pick<Format1, 'isDamaged'> | undefined;
  private hasCopy = false;

  /** `time` is the host's clock. */
  constructor(
    readonly place: Place,
    private readonly time: number,
    private readonly warn: (message: string) => void,
  ) {
    this.files = new MonthFiles(place.folder, place.device, warn);
    this.names = fileNames(place.device);
    this.totals = new Totals(new Date(time).toISOString(), (name) => atOnce(this.readMonth(name)));
    this.open();
    this.takeCopy();
  }

  get storedMonths(): string[] {
    return [...new Set([...this.files.seals.keys(), ...this.totals.months.keys()])];
  }

  get isSaved(): boolean {
    const months = [...this.totals.months.values()];
    return (
      !this.fault && !this.format1 && months.every((each) => each.changes.size === 0 && !each.needsRewrite)
    );
  }

  /** Returns totals for a report on these months. One before last month is read for the caller alone, and may throw. */
  *totalsOf(names: readonly string[], today: string): Steps<Totals> {
    const view = new Totals(this.totals.since);
    for (const name of names) view.months.set(name, yield* this.monthToReport(name, today));
    return view;
  }

  /** With `only`, it stores just those accounts' rows. Only one call may be under way. */
  async save(bookmark: Bookmark, only?: ReadonlySet<string>): Promise<void> {
    const { totals, files, place } = this;
    const [present, erases] = [monthOf(bookmark.day), !only && !this.keepsHosts];
    const faults: StoreFault[] = [];
    const attempt = (path: string, job: () => Promise<void>): Promise<unknown> =>
      job().catch((error) => faults.push(faultOf(path, error)));
    if (!this.isOpen && !this.open()) return;
    for (const [name, seal] of erases ? files.seals : []) if (seal?.hosts !== false) totals.month(name);
    // The present month is last, so that its seal is the latest.
    for (const name of [...[...totals.months.keys()].filter((each) => each !== present), present])
      await attempt(files.pathOf(name), async () => {
        const month = this.reread(name);
        if (erases && (month.hasHosts || files.seals.get(name)?.hosts)) month.eraseHosts();
        await this.saveMonth(month, bookmark, only);
      });
    if (!only && faults.length === 0)
      await attempt(place.folder.pathOf(), async () => {
        await this.removeFormat1();
        if (erases) await files.removeDamaged();
      });
    this.fault = faults.at(-1) ?? (only && this.fault);
    if (!only) this.forgetAllBut(keptMonths(bookmark.day));
  }

  /** Brings the copy in memory up to date. Returns how many accounts it has. */
  async copy(bookmark: Bookmark): Promise<number> {
    const { memory, isMemoryBorrowed } = this.place;
    const isWanted = !isMemoryBorrowed || this.fault !== undefined;
    const entries = [...this.totals.months.values()].flatMap((month) =>
      isWanted
        ? [...month.changes].map(([account, { rows }]): Entry => [
            month,
            account,
            { rows: rows | 1, breakdowns: 0 },
          ])
        : [],
    );
    const seal = this.sealOf(bookmark);
    try {
      if (entries.length > 0) await memory?.replace(this.names.copy, formatJournal(entries, seal));
      else if (this.hasCopy) await memory?.remove(this.names.copy);
      this.hasCopy = entries.length > 0;
    } catch {
      // The files themselves are at most a few minutes behind.
    }
    return entries.length;
  }

  /** Returns whether it could. */
  private open(): boolean {
    const { files, totals, names } = this;
    const { folder, memory } = this.place;
    try {
      files.scan();
      const [latest] = [...files.seals.values()]
        .flatMap((seal) => seal ?? [])
        .sort((a, b) => b.save - a.save);
      if (latest) this.takeSeal(latest);
      const texts = { totals: folder.read(names.totals), quota: folder.read(names.quota) };
      const now = { time: totals.since, day: dayOf(this.time) };
      if (texts.totals !== undefined || texts.quota !== undefined)
        this.takeFormat1(readFormat1({ ...texts, today: memory?.read(names.today) }, now));
      this.isOpen = true;
    } catch (error) {
      this.fault = faultOf(folder.pathOf(), error);
    }
    return this.isOpen;
  }

  private takeSeal({ since, save, time, day }: Seal): void {
    this.totals.since = since;
    this.saves = save;
    this.bookmark = { time: Date.parse(time), day };
  }

  private takeFormat1({ totals, id, isDamaged }: Format1): void {
    const path = this.place.folder.pathOf(this.names.totals);
    if (isDamaged)
      this.warn(`${path} is damaged; its whole lines are used, and it is kept as ${path}${DAMAGED}`);
    if (totals.since < this.totals.since) this.totals.since = totals.since;
    for (const { name, accounts } of totals.months.values()) {
      const month = this.totals.month(name);
      if (accounts.size === 0 || month.imported.has(id)) continue;
      for (const account of accounts.values()) month.merge(account, 'other');
      month.imported.add(id);
      month.needsRewrite = true; // so that the rows and the mark of their import are stored at once
    }
    this.format1 = { isDamaged };
  }

  private async removeFormat1(): Promise<void> {
    const { names, format1 } = this;
    const { folder, memory } = this.place;
    if (format1 === undefined) return;
    if (format1.isDamaged) await folder.copy(names.totals, names.totals + DAMAGED);
    for (const name of [names.quota, names.totals]) await folder.remove(name);
    await memory?.remove(names.today);
    this.format1 = undefined;
  }

  private takeCopy(): void {
    const copy = new Totals('');
    let seal;
    try {
      ({ seal } = atOnce(
        readJournal(this.place.memory?.readParts(this.names.copy) ?? [], (name) => copy.month(name)),
      ));
    } catch {
      return;
    }
    // If the files have been removed since, the totals are meant to start afresh.
    if (seal === undefined || (seal.save > 0 && (seal.since !== this.totals.since || this.saves === 0)))
      return;
    this.hasCopy = true;
    if (seal.save >= this.saves) this.takeSeal(seal);
    for (const { name, accounts } of copy.months.values()) {
      const month = this.totals.month(name);
      if (this.files.hasRead(month)) for (const account of accounts.values()) month.merge(account, 'copy');
    }
  }

  private *monthToReport(name: string, today: string): Steps<Month> {
    const { totals, files } = this;
    if (totals.months.has(name) || !files.seals.has(name)) return totals.month(name);
    const isKept = keptMonths(today).includes(name);
    const month = yield* isKept ? this.readMonth(name) : files.read(name);
    totals.owners?.claim(month);
    if (!isKept) return month;
    if (!totals.months.has(name)) totals.months.set(name, month); // a quota may have read it meanwhile
    return totals.month(name);
  }

  private *readMonth(name: string): Steps<Month> {
    try {
      return yield* this.files.read(name);
    } catch (error) {
      this.fault = faultOf(this.files.pathOf(name), error);
      return new Month(name);
    }
  }

  /** If the month's file could not be read before, what has been counted meanwhile is added to it. */
  private reread(name: string): Month {
    const { totals, files } = this;
    const counted = totals.month(name);
    if (files.hasRead(counted)) return counted;
    const month = atOnce(files.read(name));
    totals.months.set(name, month);
    totals.setOwners();
    for (const account of counted.accounts.values()) month.merge(account, 'other');
    return month;
  }

  private async saveMonth(
    month: Month,
    bookmark: Bookmark,
    only: ReadonlySet<string> | undefined,
  ): Promise<void> {
    const { files } = this;
    const isPresent = month.name === monthOf(bookmark.day);
    const rewrites = month.needsRewrite || (!only && !this.fault && files.isWasteful(month, isPresent));
    const taken = [...month.changes].filter(([{ key }]) => rewrites || !only || only.has(key));
    if (taken.length === 0 && !rewrites && (only || !isPresent)) return;
    const entries = taken.map(([account, change]): Entry => {
      month.changes.delete(account);
      if (!only || rewrites) return [month, account, change];
      if (change.breakdowns !== 0) month.touch(account, 0, change.breakdowns);
      return [month, account, { ...change, breakdowns: 0 }];
    });
    const wasWanted = month.needsRewrite;
    month.needsRewrite = false;
    const hosts = month.hasHosts || (!rewrites && files.seals.get(month.name)?.hosts === true);
    const imported = month.imported.size > 0 ? [...month.imported] : undefined;
    const seal = { ...this.sealOf(bookmark), save: this.saves + 1, hosts, imported };
    try {
      await (rewrites ? files.rewrite(month, seal) : files.append(month, entries, seal));
      this.saves++;
    } catch (error) {
      month.needsRewrite ||= wasWanted;
      for (const [account, { rows, breakdowns }] of taken) month.touch(account, rows, breakdowns);
      throw error;
    }
  }

  private sealOf({ time, day }: Bookmark): Seal {
    const { since } = this.totals;
    return {
      version: FORMAT_VERSION,
      since,
      save: this.saves,
      time: new Date(time).toISOString(),
      day,
      hosts: false,
    };
  }

  private forgetAllBut(names: readonly string[]): void {
    for (const { name, changes, needsRewrite } of this.totals.months.values())
      if (!names.includes(name) && changes.size === 0 && !needsRewrite) this.totals.months.delete(name);
  }
}

/** The present billing periods lie within these, so they stay in memory. */
function keptMonths(today: string): string[] {
  return [monthOf(today), formatPeriod(periodOn(today) - 1)];
}

function faultOf(path: string, error: unknown): StoreFault {
  return { path, cause: fileFault(error), code: codeOf(error), isLaterFormat: error instanceof LaterFormat };
}
