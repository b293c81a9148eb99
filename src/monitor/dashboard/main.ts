/// <reference lib="dom" />
/** The dashboard. */
import type { Counts } from '../../stats/verdict.js';
import type { View } from '../live-feed.js';
import { patched } from '../patch.js';
import type { Sample, Status, Traffic, Usage } from '../status.js';
import * as words from '../words.js';
import { createCharts } from './chart.js';
import { draw } from './draw.js';
import { readFeed } from './feed.js';
import { showMonth } from './month.js';
import { type Cell, byId, element, fillTable, keyed } from './page.js';
import { groupButton, showPeers } from './peers.js';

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

function setFigure(id: string, figure: string, notes: string[], bad = false): void {
  draw(byId(id), figure);
  byId(id).classList.toggle('bad', bad);
  draw(byId(`${id}-note`), ...notes.map((note) => element('small', note)));
}

function showProblems(status: Status): void {
  const { problems, peers } = status;
  const isSpared = words.sparedByAnotherLink(status);
  const unheard = peers.filter(({ last_heard: heard }) => heard === null).length;
  const banners = problems.slice(0, MAX_PROBLEMS).map((problem) => {
    const { kind, peer, cause, remedy, since } = problem;
    const parts = [
      element('strong', `Problem: ${cause}`),
      element('p', `${words.capitalised(remedy)}.`),
      element('small', `Since ${words.formatTime(since)}`),
    ];
    if (kind === 'wrong_key' && peer === null && unheard > 0)
      parts.push(groupButton('never', `Show the ${words.formatCount(unheard)} never heard`));
    const isMild = WARNINGS.includes(kind) || isSpared(problem);
    return keyed(`${kind} ${peer}`, element('div', parts, isMild ? 'notice warn' : 'notice bad'));
  });
  const more = problems.length - banners.length;
  if (more > 0)
    banners.push(
      element(
        'p',
        `And ${words.formatCount(more)} more, which the peers' rows and "ipcomp status" list.`,
        'notice bad',
      ),
    );
  draw(byId('problems'), ...banners);
  byId('problems').hidden = problems.length === 0;
}

function showUsage(id: string, usage: Usage | null): void {
  if (usage === null) return setFigure(id, '-', ['set state_dir to keep totals']);
  const notes = words.formatSavings(usage, usage.beside_wireguard).split('; ');
  setFigure(id, words.formatBytes(usage.wire_bytes), notes);
}

function showFigures(status: Status, latest: Sample | undefined): void {
  const { inner_bytes: inner, saved_bytes: saved, ratio } = words.bothWays(status);
  const losing = ratio !== null && saved <= 0;
  const lately = latest?.inner
    ? `${words.formatRatio(latest.inner / latest.wire)} now`
    : 'inner over wire bytes';
  const stateOf = words.peerStates(status);
  const isInDoubt = status.peers.some((peer) => peer.tx.saved_bytes > 0 && stateOf(peer).label === 'down');
  const caveat = isInDoubt ? ['includes what was sent to a peer that is down'] : [];
  setFigure('ratio', words.formatRatio(ratio), [lately], losing);
  if (saved > 0)
    setFigure('saved', words.formatBytes(saved), [
      `${Math.round((100 * saved) / inner)}% since start`,
      ...caveat,
    ]);
  else if (losing) setFigure('saved', 'Nothing', [`the tunnel cost ${words.formatBytes(-saved)}`], true);
  else setFigure('saved', '-', []);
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
  return `${addresses[0] ?? host} ⇄ ${peers.length === 1 ? peers[0].name : `${words.formatCount(peers.length)} peers`}`;
}

function show({ status, usage }: View, samples: Sample[]): void {
  const uptime = words.formatDuration(Date.parse(status.now) - Date.parse(status.started_at));
  document.title = `${status.problems.length > 0 ? '⚠ ' : ''}${titleOf(status)} · ${status.interface}`;
  draw(byId('name'), titleOf(status));
  const about = [
    `${status.interface} on ${status.host}`,
    `ipcomp ${status.version}`,
    `up ${uptime}`,
    `MTU ${status.mtu}`,
    status.deflate_library,
    ...(status.lost_log_lines > 0 ? [`${words.formatCount(status.lost_log_lines)} log lines lost`] : []),
  ];
  draw(byId('about'), about.join(' · '));
  showProblems(status);
  showFigures(status, samples.at(-1));
  drawCharts(samples);
  byId('chart').dataset.samples = String(samples.length);
  showMonth(status, usage);
  showPeers(status, false);
  showDetails(status);
}

let reading: AbortController | undefined;
let timer: ReturnType<typeof setTimeout> | undefined;
let lastStatus: Status | undefined;

/** `refusal` is what the server said, if it answered. */
function showLost(refusal: unknown): void {
  const cause =
    refusal === words.TOO_MANY_DASHBOARDS
      ? `The gateway is running, but ${refusal}. This page keeps trying.`
      : 'Lost the connection to the gateway; trying again.';
  draw(
    byId('lost'),
    lastStatus ? `${cause} These figures are from ${words.formatTime(lastStatus.now)}.` : cause,
  );
  setStale(true);
  if (lastStatus === undefined) return;
  showFigures(lastStatus, undefined);
  showPeers(lastStatus, true);
}

function setStale(isStale: boolean): void {
  document.body.classList.toggle('stale', isStale);
  byId('lost').hidden = !isStale;
}

/** Follows the gateway's feed, unless the tab is hidden: the link to it may be the metered one. */
function connect(retryMs = RETRY_MS.min): void {
  reading?.abort();
  clearTimeout(timer);
  if (document.hidden) return;
  const { signal } = (reading = new AbortController());
  let [view, samples] = [undefined as View | undefined, [] as Sample[]];
  const lose = (refusal?: unknown): void => {
    if (signal.aborted) return;
    reading?.abort();
    clearTimeout(timer);
    showLost(refusal);
    timer = setTimeout(() => connect(view ? RETRY_MS.min : Math.min(1.5 * retryMs, RETRY_MS.max)), retryMs);
  };
  timer = setTimeout(lose, TIMEOUT_MS);
  readFeed(signal, (event) => {
    clearTimeout(timer);
    [timer, retryMs] = [setTimeout(lose, TIMEOUT_MS), RETRY_MS.min];
    view = patched(view, event.change) as View;
    samples = [...samples, ...event.samples].slice(-words.CHART_SECONDS);
    lastStatus = view.status;
    setStale(false);
    show(view, samples);
  }).then(lose, lose);
}

document.addEventListener('visibilitychange', () => connect());
window.addEventListener('hashchange', () => connect());
connect();
