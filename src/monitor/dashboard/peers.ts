/// <reference lib="dom" />
/** The dashboard's table of peers, with their counts by state, its search and its order. */
import type { PeerStatus, Status } from '../status.js';
import * as words from '../words.js';
import { draw } from './draw.js';
import { GROUPS, GROUP_NAMES, type Group, type Site, matches, sitesOf } from './groups.js';
import { showLinks } from './links.js';
import { type Cell, billCells, byId, element, fillTable, keyed } from './page.js';

/** Until all are asked for. A chosen state is always listed in full. */
const MAX_ROWS = { usually: 25, searching: 100 };
/** With more peers than this, the table has a search and an order, and no details. */
const FEW_PEERS = 5;
/** The groups that a row names beside its state. */
const TAGS: Group[] = ['spent', 'fallback', 'low', 'problem'];
/** Sites that were never set up come late, so that they do not crowd out those that have failed. */
const URGENCY = ['down', ...TAGS, 'quiet', 'never heard', 'up'];

const [search, group, order] = ['search', 'state', 'order'].map((id) => byId(id) as HTMLInputElement);
let shown: [status: Status, isStale: boolean] | undefined;
let showsAll = false;

const wireBytes = ({ peer }: Site): number => (peer.this_month ?? words.bothWays(peer)).wire_bytes;
const urgency = ({ groups, state }: Site): number =>
  URGENCY.findIndex(
    (name) => name === state.label || TAGS.some((tag) => tag === name && groups.includes(tag)),
  );
const collator = new Intl.Collator('en', { numeric: true });
const ORDERS: Record<string, (a: Site, b: Site) => number> = {
  trouble: (a, b) => urgency(a) - urgency(b),
  name: (a, b) => collator.compare(a.peer.name, b.peer.name),
  bytes: (a, b) => wireBytes(b) - wireBytes(a),
  heard: (a, b) => (a.peer.last_heard ?? '').localeCompare(b.peer.last_heard ?? ''),
};

/** A button that lists the peers of a group. */
export function groupButton(name: Group, text: string): HTMLElement {
  return Object.assign(keyed(name, element('button', text, `rank-${GROUPS[name].rank}`)), {
    name: 'state',
    value: name,
  });
}

function stateCell({ peer, state, groups }: Site, now: string, isStale: boolean): Cell {
  const tags = groups.filter((name) => TAGS.includes(name)).map((name) => GROUPS[name]);
  const labels = [{ ...state, rank: state.label === 'up' ? state.rank : Math.min(state.rank, 1) }, ...tags];
  const spans = labels.map(({ label, rank }) => element('span', label, `state rank-${rank}`));
  const heard =
    peer.last_heard &&
    (isStale ? `at ${words.formatTime(peer.last_heard)}` : words.formatHeard(peer.last_heard, now));
  return [
    element('span', isStale ? [element('span', 'unknown', 'state')] : spans, 'states'),
    heard && `heard ${heard}`,
  ];
}

function figures(site: Site, { now, peers }: Status, isStale: boolean): Cell[] {
  const { peer, problems } = site;
  return [
    [
      peer.name,
      words.formatPath(peer),
      peer.peer_version ? `ipcomp ${peer.peer_version}` : null,
      peer.links.length > 0 ? `Link: ${words.formatLinkInUse(peer, now)}` : null,
      ...(peers.length > 1 ? problems.map(({ cause }) => `Problem: ${cause}`) : []),
    ],
    stateCell(site, now, isStale),
    ...[peer.tx, peer.rx].map((way): Cell => [
      words.formatRatio(way.ratio),
      `${words.formatBytes(way.inner_bytes)} as ${words.formatBytes(way.wire_bytes)}`,
    ]),
    ...billCells(peer),
  ];
}

function details(peer: PeerStatus): Cell[] {
  const { receive, encryption, history, queue, only, quota } = peer;
  return [
    [
      '',
      `Sends ${words.formatSending(peer)}; accepts ${receive.map((each) => words.formatCodec(each)).join(', ')}`,
      encryption && `Encryption: ${words.formatEncryption(encryption)}`,
      history && `History: ${words.formatHistory(history)}`,
      queue && `Queue: ${words.formatQueue(queue)}`,
      only.length > 0 ? `Only: ${words.formatOnly(only)}` : null,
      quota && `Quota: ${words.formatQuota(quota)}`,
    ],
  ];
}

function showCounts(sites: Site[]): void {
  const buttons = GROUP_NAMES.flatMap((name) => {
    const count = sites.filter(({ groups }) => groups.includes(name)).length;
    return count > 0 ? groupButton(name, `${words.formatCount(count)} ${GROUPS[name].label}`) : [];
  });
  draw(byId('counts'), ...buttons);
}

/** `isStale` says that the gateway has not been heard since it sent this status. */
export function showPeers(status: Status, isStale: boolean): void {
  shown = [status, isStale];
  const sites = sitesOf(status);
  const isNarrowed = search.value !== '' || group.value !== '';
  const found = sites
    .filter(
      (site) => (!group.value || site.groups.includes(group.value as Group)) && matches(site, search.value),
    )
    .sort((a, b) => ORDERS[order.value || 'trouble'](a, b) || ORDERS.name(a, b));
  const limit = showsAll || group.value ? Infinity : search.value ? MAX_ROWS.searching : MAX_ROWS.usually;
  const isBrief = found.length > FEW_PEERS;
  const rows = found
    .slice(0, limit)
    .flatMap((site) => [figures(site, status, isStale), ...(isBrief ? [] : [details(site.peer)])]);
  const headings = ['Peer', 'State', 'Ratio sent', 'Ratio received'];
  fillTable(
    'peers',
    status.this_month ? [...headings, 'Wire this month'] : headings,
    rows,
    'No peer matches',
  );
  byId('peers').classList.toggle('brief', isBrief);

  const [matching, all] = [found.length, sites.length].map(words.formatCount);
  draw(
    byId('found'),
    `${isNarrowed ? `${matching} of ` : ''}${all} peers${isBrief ? '. Search for one to see its details.' : ''}`,
  );
  draw(byId('more'), `Show the other ${words.formatCount(found.length - limit)}`);
  byId('more').hidden = found.length <= limit;
  byId('counts').hidden = sites.length <= FEW_PEERS;
  byId('peer-controls').hidden = sites.length <= FEW_PEERS && !isNarrowed;
  showCounts(sites);
  showLinks(
    status,
    found.map(({ peer }) => peer),
    isStale,
  );
}

/** The choice is kept in the page's address, so it outlasts a reload, and can be a bookmark. */
function choose(): void {
  const chosen = [search, group, order].filter(({ value }) => value).map(({ id, value }) => [id, value]);
  history.replaceState(
    null,
    '',
    Object.assign(new URL(location.href), { search: new URLSearchParams(chosen) }),
  );
  showsAll = false;
  if (shown) showPeers(...shown);
}

group.append(...GROUP_NAMES.map((name) => new Option(words.capitalised(GROUPS[name].label), name)));
for (const control of [search, group, order]) {
  control.value = new URLSearchParams(location.search).get(control.id) ?? '';
  control.value ||= ''; // a menu that is given a value that it lacks shows nothing
  control.addEventListener('input', choose);
}

document.addEventListener('click', ({ target }) => {
  if (!(target instanceof HTMLButtonElement) || target.name !== 'state') return;
  [search.value, group.value] = ['', target.value];
  choose();
  group.focus();
  byId('peers-section').scrollIntoView();
});

byId('more').addEventListener('click', () => {
  const { rows } = byId('peers') as HTMLTableElement;
  const firstNew = rows.length;
  showsAll = true;
  if (shown) showPeers(...shown);
  Object.assign(rows[firstNew], { tabIndex: -1 }).focus();
});
