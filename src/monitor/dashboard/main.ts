/// <reference lib="dom" />
/** The dashboard. */
import type { Counts } from '../../stats/verdict.js';
import type { View } from '../live-feed.js';
import { patched } from '../patch.js';
import type { Sample, Status, Traffic, Usage } from '../status.js';
import * as words from '../words.js';
import { createCharts } from './chart.js';
import { readFeed } from './feed.js';
import { showMonth } from './month.js';
import { type Cell, byId, element, fillTable } from './page.js';
import { showPeers } from './peers.js';

const RETRY_MS = { min: 1000, max: 30_000 };
/** The feed says something well within this. */
const TIMEOUT_MS = 30_000;
const MAX_PROBLEMS = 4;
const MAX_LISTED_SERVICES = 8;

const OUTCOMES: Record<string, [label: string, why: string]> = {
  compressed: ['Compressed', 'a tenth smaller, or more'],
  little_gain: ['Little gain', 'under a tenth smaller, as when only headers shrink'],
  below_threshold: ['Too short', 'under the threshold, so not tried'],
  no_gain: ['No gain', 'tried, and did not shrink'],
  skipped: ['Skipped', 'its flow does not compress, or the CPU is short'],
  excluded: ['Excluded', 'matched an exclude rule'],
  plain: ['Plain', 'came uncompressed, or no codec applies'],
};

/** The problems under which traffic flows as usual. */
const WARNINGS = ['not_saving', 'quota_low'];
const ORDINARY_DROPS = ['congestion', 'queue_full'];

const drawCharts = createCharts(byId('chart-tx'), byId('chart-rx'), byId('chart-ratio'));

function setFigure(id: string, figure: string, note: string, bad = false): void {
  byId(id).textContent = figure;
  byId(id).classList.toggle('bad', bad);
  byId(`${id}-note`).textContent = note;
}

const sentence = (text: string): string => `${text[0].toUpperCase()}${text.slice(1)}.`;
let shownProblems = '';

/** Redraws only on a change, so that a remedy can be selected, and a screen reader announces it only once. */
function showProblems(status: Status): void {
  const { problems } = status;
  const isSpared = words.sparedByAnotherLink(status);
  const mild = problems.map((problem) => WARNINGS.includes(problem.kind) || isSpared(problem));
  const shown = JSON.stringify([problems, mild]);
  if (shown === shownProblems) return;
  shownProblems = shown;
  const banners = problems.slice(0, MAX_PROBLEMS).map(({ cause, remedy, since }, i) => {
    const banner = element('div', '', mild[i] ? 'notice warn' : 'notice bad');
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
  document.body.classList.toggle('troubled', mild.includes(false));
  byId('problems').hidden = problems.length === 0;
}

function showUsage(id: string, usage: Usage | null): void {
  if (usage === null) setFigure(id, '-', 'set state_dir to keep totals');
  else setFigure(id, words.formatBytes(usage.wire_bytes), words.formatSavings(usage, usage.beside_wireguard));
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

function outcomesOf({
  outcome_bytes: bytes,
  little_gain_bytes: little,
}: Traffic): Record<string, number | undefined> {
  return { ...bytes, compressed: (bytes.compressed ?? 0) - little, little_gain: little };
}

function showDetails({ tx, rx, services, peers, unattributed_drops: unattributed }: Status): void {
  const share = (way: Traffic, outcome: string): Cell => {
    const bytes = outcomesOf(way)[outcome];
    return bytes ? [words.formatShare(bytes, way.inner_bytes), words.formatBytes(bytes)] : '-';
  };
  const outcomeRows = words
    .ranked(outcomesOf(tx), outcomesOf(rx))
    .map(([name]) => [OUTCOMES[name], share(tx, name), share(rx, name)]);
  fillTable('outcomes', ['Outcome', 'Sent', 'Received'], outcomeRows, 'Nothing has crossed yet');

  const serviceRows = services
    .slice(0, MAX_LISTED_SERVICES)
    .map((row): Cell[] => [
      [row.service, words.explainRow(row.service) ?? null],
      words.formatBytes(row.inner_bytes),
      words.formatRatio(row.ratio),
    ]);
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

function show({ status, usage }: View, samples: Sample[]): void {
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
  showMonth(status, usage);
  showPeers(status);
  showDetails(status);
}

let reading: AbortController | undefined;
let timer: ReturnType<typeof setTimeout> | undefined;
let heardAt: Date | undefined;

function showLost(lost: boolean): void {
  const age = heardAt ? ` These figures are from ${heardAt.toLocaleTimeString('en-GB')}.` : '';
  document.body.classList.toggle('stale', lost);
  Object.assign(byId('lost'), {
    hidden: !lost,
    textContent: `Lost the connection to the gateway; trying again.${age}`,
  });
}

/** Follows the gateway's feed, unless the tab is hidden: the link to it may be the metered one. */
function connect(retryMs = RETRY_MS.min): void {
  reading?.abort();
  clearTimeout(timer);
  if (document.hidden) return;
  const { signal } = (reading = new AbortController());
  let [view, samples] = [undefined as View | undefined, [] as Sample[]];
  const lose = (): void => {
    if (signal.aborted) return;
    reading?.abort();
    clearTimeout(timer);
    showLost(true);
    timer = setTimeout(() => connect(view ? RETRY_MS.min : Math.min(1.5 * retryMs, RETRY_MS.max)), retryMs);
  };
  timer = setTimeout(lose, TIMEOUT_MS);
  readFeed(signal, (event) => {
    clearTimeout(timer);
    [timer, heardAt, retryMs] = [setTimeout(lose, TIMEOUT_MS), new Date(), RETRY_MS.min];
    view = patched(view, event.change) as View;
    samples = [...samples, ...event.samples].slice(-words.CHART_SECONDS);
    showLost(false);
    show(view, samples);
  }).then(lose, lose);
}

document.addEventListener('visibilitychange', () => connect());
window.addEventListener('hashchange', () => connect());
connect();
