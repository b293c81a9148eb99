/** What the store needs of a folder, and the names of its files there. */

export interface Folder {
  /** How a message names the folder, or a file in it. */
  pathOf(name?: string): string;
  /** Empty if the folder is missing. */
  list(): string[];
  /** Undefined if the file is missing. With `lastBytes`, only its end. */
  read(name: string, lastBytes?: number): string | undefined;
  /** The whole file, in parts that are each quick to read; none if it is missing. */
  readParts(name: string): Iterable<string>;
  // What these write has reached the disk when they return. They give the file's size.
  append(name: string, parts: Iterable<string>): Promise<number>;
  replace(name: string, parts: Iterable<string>): Promise<number>;
  copy(name: string, to: string): Promise<void>;
  remove(name: string): Promise<void>;
}

export const DAMAGED = '.damaged';

/** Gateways with different devices may share a folder. */
export function fileNames(device: string): Record<'copy' | 'totals' | 'today' | 'quota', string> {
  return {
    copy: `unsaved-${device}.journal`,
    // Those of format 1.
    totals: `totals-${device}.json`,
    today: `today-${device}.json`,
    quota: `quota-${device}.json`,
  };
}

export function journalName(device: string, month: string): string {
  return `totals-${device}.${month}.journal`;
}

/** Whose totals a file has, and for which month. One of format 1 has them all. */
export function parseFileName(name: string): { device: string; month?: string } | undefined {
  const [, device, month] = /^totals-(.+?)\.(?:json|(\d{4}-\d\d)\.journal)$/.exec(name) ?? [];
  return device === undefined ? undefined : { device, month };
}
