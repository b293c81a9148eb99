/// <reference lib="dom" />
/** The dashboard. Everything from the gateway enters the page as text, never as markup. */
import type { Counts } from '../../stats/verdict.js';
import type { PeerStatus, Sample, Status, Traffic, Usage } from '../status.js';
import * as words from '../words.js';
import { createCharts } from './chart.js';

const REFRESH_MS = 1000;
const TIMEOUT_MS = 4000;
const MAX_PROBLEMS = 4;
const MAX_PEERS = 50;
const MAX_LISTED_SERVICES = 8;

const OUTCOMES: Record<string, [label: string, why: string]> = {
  compressed: ['Compressed', 'crossed smaller'],
  below_threshold: ['Too short', 'under the threshold, so not tried'],
  no_gain: ['No gain', 'tried, and did not shrink'],
  skipped: ['Skipped', 'its flow does not compress, or the CPU is short'],
  excluded: ['Excluded', 'matched an exclude rule'],
  plain: ['Plain', 'came uncompressed, or no codec applies'],
};

const ORDINARY_DROPS = ['congestion', 'queue_full'];

const byId = (id: string): HTMLElement => document.getElementById(id) as HTMLElement;
const drawCharts = createCharts(byId('chart-tx'), byId('chart-rx'), byId('chart-ratio'));

function element(tag: string, textContent: string, className = ''): HTMLElement {
  return Object.assign(document.createElement(tag), { textContent, className });
}

/** Text, perhaps with notes beneath it. */
type Cell = string | [text: string, ...notes: (string | null)[]];

function fillTable(id: string, headings: string[], rows: Cell[][], whenEmpty: string): void {
  const table = byId(id) as HTMLTableElement;
  table.replaceChildren();
  if (rows.length === 0)
    return void Object.assign(table.insertRow().insertCell(), { textContent: whenEmpty, className: 'quiet' });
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
      if (cells.length === 1) cell.colSpan = headings.length;
      const [text, ...notes] = typeof content === 'string' ? [content] : content;
      cell.append(text, ...notes.flatMap((note) => (note ? [element('small', note)] : [])));
    });
  }
}

function setFigure(id: string, figure: string, note: string, bad = false): void {
  byId(id).textContent = figure;
  byId(id).classList.toggle('bad', bad);
  byId(`${id}-note`).textContent = note;
}

const sentence = (text: string): string => `${text[0].toUpperCase()}${text.slice(1)}.`;
let shownProblems = '';

/** Redraws only on a change, so that a remedy can be selected, and a screen reader announces it only once. */
function showProblems({ problems }: Status): void {
  const shown = JSON.stringify(problems);
  if (shown === shownProblems) return;
  shownProblems = shown;
  const banners = problems.slice(0, MAX_PROBLEMS).map(({ kind, cause, remedy, since }) => {
    const banner = element('div', '', kind === 'not_saving' ? 'notice warn' : 'notice bad');
    const time = new Date(since).toLocaleString('en-GB', { dateStyle: 'medium', timeStyle: 'medium' });
    banner.append(
      element('strong', `Problem: ${cause}`),
      element('p', sentence(remedy)),
      element('small', `Since ${time}`),
    );
    return banner;
  });
  const more = problems.length - banners.length;
  if (more > 0) banners.push(element('p', `And ${more} more, which "ipcomp status" lists.`, 'notice bad'));
  byId('problems').replaceChildren(...banners);
  const troubled = problems.some(({ kind }) => kind !== 'not_saving');
  document.body.classList.toggle('troubled', troubled);
  byId('problems').hidden = problems.length === 0;
}

function showUsage(id: string, usage: Usage | null): void {
  if (usage === null) setFigure(id, '-', 'set state_dir to keep totals');
  else setFigure(id, words.formatBytes(usage.wire_bytes), words.formatSaving(usage));
}

function showFigures(status: Status, latest: Sample | undefined): void {
  const { inner_bytes: inner, saved_bytes: saved, ratio } = words.bothWays(status);
  const losing = ratio !== null && saved <= 0;
  const lately = latest?.inner
    ? `${words.formatRatio(latest.inner / latest.wire)} now`
    : 'inner over wire bytes';
  setFigure('ratio', words.formatRatio(ratio), lately, losing);
  if (saved > 0)
    setFigure('saved', words.formatBytes(saved), `${Math.round((100 * saved) / inner)}% since start`);
  else if (losing) setFigure('saved', 'Nothing', `the tunnel cost ${words.formatBytes(-saved)}`, true);
  else setFigure('saved', '-', '');
  showUsage('today', status.today);
  showUsage('month', status.this_month);
  byId('empty').hidden = inner > 0 || status.problems.length > 0;
}

function showPeers({ peers, now, this_month: month }: Status): void {
  const size = (peer: PeerStatus): number => words.bothWays(peer).inner_bytes;
  const busiest =
    peers.length > MAX_PEERS ? peers.toSorted((a, b) => size(b) - size(a)).slice(0, MAX_PEERS) : peers;
  const usage = ({ this_month: total, today }: PeerStatus): Cell[] =>
    total && today
      ? [[words.formatBytes(total.wire_bytes), `${words.formatBytes(today.wire_bytes)} today`]]
      : [];
  const figures = (peer: PeerStatus): Cell[] => [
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
    ...usage(peer),
  ];
  const notes = ({ encryption, history, queue }: PeerStatus): Cell[] => [
    [
      '',
      encryption && `Encryption: ${words.formatEncryption(encryption)}`,
      history && `History: ${words.formatHistory(history)}`,
      queue && `Queue: ${words.formatQueue(queue)}`,
    ],
  ];
  const rows = busiest.flatMap((peer) =>
    peer.encryption || peer.history || peer.queue ? [figures(peer), notes(peer)] : [figures(peer)],
  );
  if (peers.length > busiest.length) rows.push([`and ${peers.length - busiest.length} quieter peers`]);
  const headings = ['Peer', 'Sends', 'Last heard', 'Ratio sent', 'Ratio received'];
  fillTable('peers', month ? [...headings, 'Wire this month'] : headings, rows, 'None');
}

function showDetails({ tx, rx, services, peers, unattributed_drops: unattributed }: Status): void {
  const share = (way: Traffic, outcome: string): Cell => {
    const bytes = way.outcome_bytes[outcome as keyof Counts];
    return bytes ? [words.formatShare(bytes, way.inner_bytes), words.formatBytes(bytes)] : '-';
  };
  const outcomeRows = words
    .ranked(tx.outcome_bytes, rx.outcome_bytes)
    .map(([name]) => [OUTCOMES[name], share(tx, name), share(rx, name)]);
  fillTable('outcomes', ['Outcome', 'Sent', 'Received'], outcomeRows, 'Nothing has crossed yet');

  const serviceRows = services
    .slice(0, MAX_LISTED_SERVICES)
    .map((row) => [row.service, words.formatBytes(row.inner_bytes), words.formatRatio(row.ratio)]);
  fillTable('services', ['Service', 'Inner bytes', 'Ratio'], serviceRows, 'None seen yet');

  const dropsOf = (counts: Counts, note: string): { count: number; cells: Cell[] }[] =>
    words.ranked(counts).map(([reason, count]) => ({
      count,
      cells: [
        [reason, ORDINARY_DROPS.includes(reason) ? `${note}; normal on a full link` : note],
        words.formatCount(count),
      ],
    }));
  const drops = [
    ...peers.flatMap((peer) => [
      ...dropsOf(peer.tx.drops, `to ${peer.name}`),
      ...dropsOf(peer.rx.drops, `from ${peer.name}`),
    ]),
    ...dropsOf(unattributed.tx, 'outbound'),
    ...dropsOf(unattributed.rx, 'inbound'),
  ];
  const dropRows = drops
    .sort((a, b) => b.count - a.count)
    .slice(0, MAX_LISTED_SERVICES)
    .map(({ cells }) => cells);
  fillTable('drops', ['Reason', 'Packets'], dropRows, 'None');
}

/** Uses address and peer: both ends usually share an interface name, and a container's host name is noise. */
function titleOf({ host, addresses, peers }: Status): string {
  return `${addresses[0] ?? host} ⇄ ${peers.length === 1 ? peers[0].name : `${peers.length} peers`}`;
}

function show(status: Status, samples: Sample[]): void {
  const uptime = words.formatDuration(Date.parse(status.now) - Date.parse(status.started_at));
  document.title = `${status.problems.length > 0 ? '⚠ ' : ''}${titleOf(status)} · ${status.interface}`;
  byId('name').textContent = titleOf(status);
  byId('about').textContent = [
    `${status.interface} on ${status.host}`,
    `ipcomp ${status.version}`,
    `up ${uptime}`,
    `MTU ${status.mtu}`,
    status.deflate_library,
    ...(status.lost_log_lines > 0 ? [`${words.formatCount(status.lost_log_lines)} log lines lost`] : []),
  ].join(' · ');
  showProblems(status);
  showFigures(status, samples.at(-1));
  drawCharts(samples);
  byId('chart').dataset.samples = String(samples.length);
  showPeers(status);
  showDetails(status);
}

async function get<Body>(path: string): Promise<Body> {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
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
  samples = [...samples, ...answer[1]].slice(-words.CHART_SECONDS);
  show(answer[0], samples);
}

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
