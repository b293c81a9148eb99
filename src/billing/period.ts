/** Days and billing periods, in the host's time zone. A period is numbered by the month in which it starts. */

export const DAY_MS = 86_400_000;

/** A first and a last day. */
export interface Span {
  readonly from: string;
  readonly to: string;
}

/** Such as 2026-03-09. */
export function dayOf(time: number): string {
  return new Date(time - 60_000 * new Date(time).getTimezoneOffset()).toISOString().slice(0, 10);
}

export function midnightOf(day: string): number {
  return new Date(`${day}T00:00`).getTime();
}

export function addDays(day: string, days: number): string {
  return new Date(Date.parse(day) + days * DAY_MS).toISOString().slice(0, 10);
}

/** Such as 2026-03. */
export function monthOf(day: string): string {
  return day.slice(0, 7);
}

/** From 1 to 31. */
export function dateOf(day: string): number {
  return Number(day.slice(8));
}

export function dayIn(month: string, date: number): string {
  return `${month}-${String(date).padStart(2, '0')}`;
}

/** The period's first day: `resetDay`, or the last day of a month too short for that. */
export function startOf(period: number, resetDay: number): string {
  const days = new Date(Date.UTC(Math.floor(period / 12), (period % 12) + 1, 0)).getUTCDate();
  return dayIn(formatPeriod(period), Math.min(resetDay, days));
}

export function spanOf(period: number, resetDay: number): Span {
  return { from: startOf(period, resetDay), to: addDays(startOf(period + 1, resetDay), -1) };
}

export function periodOn(day: string, resetDay = 1): number {
  const month = 12 * Number(day.slice(0, 4)) + Number(day.slice(5, 7)) - 1;
  return resetDay === 1 || day >= startOf(month, resetDay) ? month : month - 1;
}

/** Such as 2026-03. */
export function formatPeriod(period: number): string {
  return `${Math.floor(period / 12)}-${String((period % 12) + 1).padStart(2, '0')}`;
}

/** Undefined unless the text is as `formatPeriod` writes it. */
export function parsePeriod(text: string): number | undefined {
  return /^[12]\d{3}-(0[1-9]|1[0-2])$/.test(text) ? periodOn(text) : undefined;
}
