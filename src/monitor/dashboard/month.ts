/// <reference lib="dom" />
/** The dashboard's view of the billing period: a bar for each day, the quotas, and the largest hosts. */
import type { View } from '../live-feed.js';
import type { QuotaStatus, Status } from '../status.js';
import * as words from '../words.js';
import { type Cell, NEEDS_LINK, byId, element, fillTable } from './page.js';

const DAY_MS = 86_400_000;
const MAX_QUOTAS = 4;

function bar(className: string, side: 'width' | 'height', share: number): HTMLElement {
  const made = element('div', '', className);
  made.style[side] = `${100 * Math.min(share, 1)}%`;
  return made;
}

function showDays({ from, to, days }: NonNullable<View['usage']>): void {
  const bytes = new Map(days.map((day) => [day.name, day.wire_bytes]));
  const most = Math.max(...bytes.values(), 1);
  const columns = [];
  for (let time = Date.parse(from); time <= Date.parse(to); time += DAY_MS) {
    const day = new Date(time).toISOString().slice(0, 10);
    const column = Object.assign(element('div', ''), {
      title: `${day}: ${words.formatBytes(bytes.get(day) ?? 0)}`,
    });
    if (bytes.has(day)) column.append(bar('day', 'height', (bytes.get(day) ?? 0) / most));
    columns.push(column);
  }
  byId('days').replaceChildren(...columns);
  byId('days-note').replaceChildren(
    ...[from, days.length > 0 ? `highest ${words.formatBytes(most)}` : '', to].map((text) =>
      element('span', text),
    ),
  );
}

function quotaView(name: string, quota: QuotaStatus): HTMLElement {
  const { bytes, used_bytes: used, forecast_bytes: forecast } = quota;
  const isSpent = used >= bytes || quota.used_today_bytes >= (quota.per_day_bytes ?? Infinity);
  const meter = element('div', '', `meter ${isSpent ? 'spent' : quota.runs_out_on ? 'low' : ''}`);
  meter.append(bar('forecast', 'width', forecast / bytes), bar('used', 'width', used / bytes));
  const view = element('div', '', 'quota');
  view.append(
    element('p', `${name}: ${words.formatQuota(quota)}`),
    meter,
    element('small', `Forecast for the period: ${words.formatBytes(forecast)}`),
  );
  return view;
}

export function showMonth({ peers, usage_hidden: isHidden }: Status, usage: View['usage']): void {
  byId('period').hidden = usage === null;
  if (usage === null) return;
  showDays(usage);
  const quotas = peers
    .flatMap((peer) => [
      peer,
      ...peer.links.map(({ name, quota }) => ({ name: `${name} (${peer.name})`, quota })),
    ])
    .flatMap(({ name, quota }) => (quota ? [{ name, quota, share: quota.used_bytes / quota.bytes }] : []))
    .sort((a, b) => b.share - a.share);
  byId('quotas').replaceChildren(
    ...quotas.slice(0, MAX_QUOTAS).map(({ name, quota }) => quotaView(name, quota)),
  );
  const rows = usage.hosts.map(({ name, peer, wire_bytes: wire, ratio }): Cell[] => [
    [name, words.explainRow(name) ?? (peers.length > 1 ? (peer ?? null) : null)],
    words.formatBytes(wire),
    words.formatRatio(ratio),
  ]);
  fillTable('hosts', ['Host', 'Wire bytes', 'Ratio'], rows, isHidden ? NEEDS_LINK : 'None yet');
}
