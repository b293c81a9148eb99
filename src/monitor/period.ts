/** Days and billing periods, in the host's time zone. A period is numbered by the month in which it starts. */

export const DAY_MS = 86_400_000;

/** Such as 2026-03-09. */
export function dayOf(time: number): string {
  return new Date(time - 60_000 * new Date(time).getTimezoneOffset()).toISOString().slice(0, 10);
}

/** When the period starts: on `resetDay`, or on the last day of a month too short for that. */
export function startOf(period: number, resetDay: number): number {
  const [year, month] = [Math.floor(period / 12), period % 12];
  return new Date(year, month, Math.min(resetDay, new Date(year, month + 1, 0).getDate())).getTime();
}

export function periodAt(time: number, resetDay: number): number {
  const date = new Date(time);
  const month = 12 * date.getFullYear() + date.getMonth();
  return time >= startOf(month, resetDay) ? month : month - 1;
}

/** Such as 2026-03. */
export function formatPeriod(period: number): string {
  return `${Math.floor(period / 12)}-${String((period % 12) + 1).padStart(2, '0')}`;
}

/** Undefined unless the text is as `formatPeriod` writes it. */
export function parsePeriod(text: string): number | undefined {
  const [, year, month] = /^([12]\d{3})-(0[1-9]|1[0-2])$/.exec(text) ?? [];
  return year === undefined ? undefined : 12 * Number(year) + Number(month) - 1;
}
