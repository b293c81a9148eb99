/** The months' files in `state_dir`: reading them, adding to them, and deleting those that are too old. */
import { type Steps, atOnce } from '../slices.js';
import { DAMAGED, type Folder, journalName, parseFileName } from './folder.js';
import { type Entry, type Seal, formatJournal, readJournal } from './journal.js';
import { EVERY_DATE, Month } from './month.js';

/** Thirteen whole months, the present one, and one that a wrong clock may make. */
export const MAX_MONTHS = 15;
/** With those that lie in the future. */
const MAX_FILES = 2 * MAX_MONTHS;
/** The end of a file, which holds its last seal. */
const TAIL_BYTES = 16 << 10;
/** A file is written anew when the lines that later ones have replaced pass this share of the rest, and these bytes. */
const WASTE = { open: { share: 1, bytes: 1 << 20 }, closed: { share: 0.25, bytes: 4096 } };

interface File {
  bytes: number;
  /** About what it would have if it were written anew. */
  liveBytes: number;
  isDamaged: boolean;
}

export class MonthFiles {
  /** The last seal of each month that is stored; undefined where the end of its file is damaged. */
  readonly seals = new Map<string, Seal | undefined>();
  private readonly files = new WeakMap<Month, File>();

  constructor(
    private readonly folder: Folder,
    private readonly device: string,
    private readonly warn: (message: string) => void,
  ) {}

  pathOf(month: string): string {
    return this.folder.pathOf(journalName(this.device, month));
  }

  /** Finds the stored months. A file that cannot be read is left for `read` to report. */
  scan(): void {
    for (const name of this.folder.list()) {
      const { device, month } = parseFileName(name) ?? {};
      if (device !== this.device || month === undefined) continue;
      try {
        const tail = this.folder.read(name, TAIL_BYTES) ?? '';
        this.seals.set(month, atOnce(readJournal([tail], (each) => new Month(each))).seal);
      } catch {
        this.seals.set(month, undefined);
      }
    }
  }

  /** Throws if the file is there, and cannot be used. */
  *read(name: string): Steps<Month> {
    const month = new Month(name);
    const parts = this.folder.readParts(journalName(this.device, name));
    const { seal, characters, lines, damagedLines } = yield* readJournal(parts, (each) =>
      each === name ? month : new Month(each),
    );
    if (seal) this.seals.set(name, seal);
    for (const id of seal?.imported ?? []) month.imported.add(id);
    // A power cut may leave half a line, which is not worth keeping.
    const file = { bytes: characters, liveBytes: 0, isDamaged: damagedLines > 1 };
    if (lines > 0) file.liveBytes = (characters * Math.min(liveLines(month), lines)) / lines;
    this.files.set(month, file);
    month.needsRewrite = damagedLines > 0;
    if (damagedLines > 0)
      this.warn(
        `${this.pathOf(name)} is damaged in ${damagedLines} of its ${lines} lines; the rest are used`,
      );
    return month;
  }

  /** Whether it came from `read`. Writing any other would destroy what its file holds. */
  hasRead(month: Month): boolean {
    return this.files.has(month);
  }

  isWasteful(month: Month, isOpen: boolean): boolean {
    const { bytes = 0, liveBytes = 0 } = this.files.get(month) ?? {};
    const waste = isOpen ? WASTE.open : WASTE.closed;
    return bytes - liveBytes > waste.share * liveBytes + waste.bytes;
  }

  async append(month: Month, entries: readonly Entry[], seal: Seal): Promise<void> {
    const file = this.files.get(month) as File;
    const bytes = await this.folder.append(
      journalName(this.device, month.name),
      formatJournal(entries, seal),
    );
    month.needsRewrite ||= bytes < file.bytes; // someone has removed it meanwhile
    file.bytes = bytes;
    await this.wrote(month, seal);
  }

  async rewrite(month: Month, seal: Seal): Promise<void> {
    const name = journalName(this.device, month.name);
    if (this.files.get(month)?.isDamaged) await this.folder.copy(name, name + DAMAGED);
    const all = { rows: EVERY_DATE, breakdowns: EVERY_DATE };
    const entries = [...month.accounts.values()].map((account): Entry => [month, account, all]);
    const bytes = await this.folder.replace(name, formatJournal(entries, seal));
    this.files.set(month, { bytes, liveBytes: bytes, isDamaged: false });
    await this.wrote(month, seal);
  }

  /** Removes the copies that were kept of damaged files. */
  async removeDamaged(): Promise<void> {
    for (const name of this.folder.list())
      if (name.endsWith(DAMAGED) && parseFileName(name.slice(0, -DAMAGED.length))?.device === this.device)
        await this.folder.remove(name);
  }

  /** Only a new month pushes an old one out, so a wrong clock cannot wipe the rest. */
  private async wrote({ name }: Month, seal: Seal): Promise<void> {
    const isNew = !this.seals.has(name);
    this.seals.set(name, seal);
    if (!isNew || !seal.day.startsWith(name) || seal.imported) return;
    const names = [...this.seals.keys()].sort();
    const past = names.filter((each) => each <= name);
    const doomed = past.length > MAX_MONTHS ? past[0] : names.length > MAX_FILES ? names.at(-1) : undefined;
    if (doomed === undefined) return;
    this.seals.delete(doomed);
    for (const end of ['', DAMAGED]) await this.folder.remove(journalName(this.device, doomed) + end);
  }
}

function liveLines({ accounts }: Month): number {
  let lines = 1;
  for (const account of accounts.values()) lines += 1 + account.breakdowns.size + account.dates.length;
  return lines;
}
