/// <reference lib="dom" />
/** The dashboard. Everything from the gateway enters the page as text, never as markup. */
import type { Sample } from '../history.js';
import type { Counts, PeerStatus, Status } from '../status.js';
import * as words from '../words.js';
import { createChart } from './chart.js';

const REFRESH_MS = 1000;
const PATIENCE_MS = 4000;
const MOST_PEERS = 50;
const MOST_SERVICES = 8;

const OUTCOMES: Record<string, [label: string, why: string]> = {
  compressed: ['Compressed', 'sent smaller'],
  below_threshold: ['Too short', 'under the threshold, so not tried'],
  no_gain: ['No gain', 'tried, and did not shrink'],
  skipped: ['Skipped', 'its flow does not compress, or the CPU is short'],
  excluded: ['Excluded', 'matched an exclude rule'],
  plain: ['Plain', 'no codec applies'],
};

const byId = (id: string): HTMLElement => document.getElementById(id) as HTMLElement;
const drawChart = createChart(byId('chart'));

/** Text, perhaps with a note beneath it. */
type Cell = string | [text: string, note: string];

function fillTable(id: string, headings: string[], rows: Cell[][], whenEmpty: string): void {
  const table = byId(id) as HTMLTableElement;
  table.replaceChildren();
  if (rows.length === 0)
    return void Object.assign(table.insertRow().insertCell(), { textContent: whenEmpty, className: 'quiet' });
  const element = (tag: string, text: string): HTMLElement =>
    Object.assign(document.createElement(tag), { textContent: text });
  table
    .createTHead()
    .insertRow()
    .append(...headings.map((heading) => element('th', heading)));
  const body = table.createTBody();
  for (const cells of rows) {
    const row = body.insertRow();
    cells.forEach((content, i) => {
      const cell = row.insertCell();
      cell.dataset.heading = headings[i];
      cell.append(...(typeof content === 'string' ? [content] : [content[0], element('small', content[1])]));
    });
  }
}

function setFigure(id: string, figure: string, note: string, bad = false): void {
  byId(id).textContent = figure;
  byId(id).classList.toggle('bad', bad);
  byId(`${id}-note`).textContent = note;
}

function showFigures(status: Status, latest: Sample | undefined): void {
  const { inner_bytes: inner, wire_bytes: wire, saved_bytes: saved, ratio } = words.bothWays(status);
  const losing = ratio !== null && saved <= 0;
  const lately = latest?.inner
    ? `${words.formatRatio(latest.inner / latest.wire)} now`
    : 'inner over wire bytes';
  setFigure('ratio', words.formatRatio(ratio), lately, losing);
  if (saved > 0)
    setFigure('saved', words.formatBytes(saved), `${Math.round((100 * saved) / inner)}%, headers counted`);
  else
    setFigure(
      'saved',
      losing ? 'Nothing' : '-',
      losing ? `the tunnel cost ${words.formatBytes(-saved)}` : '',
      losing,
    );
  setFigure('inner', words.formatRate(latest?.inner ?? 0), `${words.formatBytes(inner)} in all`);
  setFigure('wire', words.formatRate(latest?.wire ?? 0), `${words.formatBytes(wire)} in all`);
  byId('empty').hidden = inner > 0;
}

function showPeers({ peers, now }: Status): void {
  const size = (peer: PeerStatus): number => words.bothWays(peer).inner_bytes;
  const busiest =
    peers.length > MOST_PEERS ? peers.toSorted((a, b) => size(b) - size(a)).slice(0, MOST_PEERS) : peers;
  const rows = busiest.map((peer): Cell[] => [
    [peer.name, words.formatPath(peer)],
    [
      words.formatCodec(peer.send, peer.send.level),
      `accepts ${peer.receive.map((each) => words.formatCodec(each)).join(', ')}`,
    ],
    words.formatHeard(peer.last_heard, now),
    ...[peer.tx, peer.rx].map((way): Cell => [
      words.formatRatio(way.ratio),
      `${words.formatBytes(way.inner_bytes)} as ${words.formatBytes(way.wire_bytes)}`,
    ]),
  ]);
  if (peers.length > busiest.length) rows.push([`and ${peers.length - busiest.length} quieter peers`]);
  fillTable('peers', ['Peer', 'Sends', 'Last heard', 'Ratio sent', 'Ratio received'], rows, 'None');
}

function showDetails({ tx, services, peers, unattributed_drops: strays }: Status): void {
  const outcomes = words.ranked(tx.packets);
  const sent = outcomes.reduce((total, [, count]) => total + count, 0);
  const outcomeRows = outcomes.map(([name, count]) => [
    OUTCOMES[name],
    words.formatCount(count),
    `${((100 * count) / sent).toFixed(1)}%`,
  ]);
  fillTable('outcomes', ['Outcome', 'Packets', 'Share'], outcomeRows, 'Nothing sent yet');

  const serviceRows = services
    .slice(0, MOST_SERVICES)
    .map((row) => [row.service, words.formatBytes(row.inner_bytes), words.formatRatio(row.ratio)]);
  fillTable('services', ['Service', 'Inner bytes', 'Ratio'], serviceRows, 'None seen yet');

  const dropsOf = (counts: Counts, note: string): { count: number; cells: Cell[] }[] =>
    words
      .ranked(counts)
      .map(([reason, count]) => ({ count, cells: [[reason, note], words.formatCount(count)] }));
  const drops = [
    ...peers.flatMap((peer) => [
      ...dropsOf(peer.tx.drops, `to ${peer.name}`),
      ...dropsOf(peer.rx.drops, `from ${peer.name}`),
    ]),
    ...dropsOf(strays.tx, 'outbound'),
    ...dropsOf(strays.rx, 'inbound'),
  ];
  const dropRows = drops
    .sort((a, b) => b.count - a.count)
    .slice(0, MOST_SERVICES)
    .map(({ cells }) => cells);
  fillTable('drops', ['Reason', 'Packets'], dropRows, 'None');
}

function show(status: Status, samples: Sample[]): void {
  const uptime = words.formatDuration(Date.parse(status.now) - Date.parse(status.started_at));
  document.title = `${status.interface} · ipcomp`;
  byId('name').textContent = status.interface;
  byId('about').textContent =
    `ipcomp ${status.version} · up ${uptime} · MTU ${status.mtu} · ${status.deflate_library}`;
  showFigures(status, samples.at(-1));
  drawChart(samples);
  showPeers(status);
  showDetails(status);
}

async function get<Body>(path: string): Promise<Body> {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return (await response.json()) as Body;
}

let samples: Sample[] = [];
let heardAt: Date | undefined;

async function refresh(): Promise<void> {
  // The link to the gateway may be the metered one, so only new samples are asked for.
  const since = samples.at(-1)?.time ?? 0;
  const answer = await Promise.all([
    get<Status>('status'),
    get<Sample[]>(`dashboard/history?since=${since}`),
  ]).catch(() => undefined);
  document.body.classList.toggle('stale', !answer);
  byId('lost').hidden = answer !== undefined;
  if (answer === undefined) {
    const age = heardAt ? ` These figures are from ${heardAt.toLocaleTimeString('en-GB')}.` : '';
    byId('lost').textContent = `Lost the connection to the gateway; trying again.${age}`;
    samples = [];
    return;
  }
  heardAt = new Date();
  samples = [...samples, ...answer[1]].slice(-words.HISTORY_SECONDS);
  show(answer[0], samples);
}

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
