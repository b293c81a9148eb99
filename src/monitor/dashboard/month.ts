/// <reference lib="dom" />
/** The dashboard's view of the billing period: a bar and a row for each day, the quotas, and the largest hosts. */
import type { View } from '../live-feed.js';
import type { QuotaStatus, Status } from '../status.js';
import * as words from '../words.js';
import { draw } from './draw.js';
import { type Cell, NEEDS_LINK, byId, element, fillTable, keyed } from './page.js';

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
  draw(byId('days'), ...columns);
  const notes = [from, days.length > 0 ? `highest ${words.formatBytes(most)}` : '', to];
  draw(byId('days-note'), ...notes.map((text) => element('span', text)));
  const rows = days.map((day) => [day.name, words.formatBytes(day.wire_bytes), words.formatRatio(day.ratio)]);
  fillTable('each-day', ['Day', 'Wire bytes', 'Ratio'], rows.reverse(), 'None yet');
}

function quotaView(name: string, quota: QuotaStatus): HTMLElement {
  const { bytes, used_bytes: used, forecast_bytes: forecast } = quota;
  const meter = element(
    'div',
    '',
    `meter ${words.isSpent(quota) ? 'spent' : quota.runs_out_on ? 'low' : ''}`,
  );
  meter.append(
    bar('forecast', 'width', forecast / bytes),
    bar('used', 'width', words.isSpent(quota) ? 1 : used / bytes),
  );
  const view = element('div', '', 'quota');
  view.append(
    element('p', `${name}: ${words.formatQuota(quota)}`),
    meter,
    element('small', `Forecast for the period: ${words.formatBytes(forecast)}`),
  );
  return keyed(name, view);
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
    .sort((a, b) => Number(words.isSpent(b.quota)) - Number(words.isSpent(a.quota)) || b.share - a.share);
  const views = quotas.slice(0, MAX_QUOTAS).map(({ name, quota }) => quotaView(name, quota));
  if (quotas.length > MAX_QUOTAS)
    views.push(
      element('p', `The ${MAX_QUOTAS} fullest of ${words.formatCount(quotas.length)} quotas`, 'quota quiet'),
    );
  draw(byId('quotas'), ...views);
  const rows = usage.hosts.map(({ name, peer, wire_bytes: wire, ratio }): Cell[] => [
    [name, words.explainRow(name) ?? (peers.length > 1 ? (peer ?? null) : null)],
    words.formatBytes(wire),
    words.formatRatio(ratio),
  ]);
  fillTable('hosts', ['Host', 'Wire bytes', 'Ratio'], rows, isHidden ? NEEDS_LINK : 'None yet');
}

byId('days').addEventListener('click', () => byId('day-list').toggleAttribute('open'));
