/** Formats figures for people. The browser loads this file too, so it imports only types. */
import type { HistoryStatus } from '../channel/channel.js';
import type { QueueStatus } from '../queue/shaper.js';
import type { EncryptionStatus } from '../session/session.js';
import type { Counts } from '../stats/verdict.js';
import type {
  CodecStatus,
  Comparison,
  LinkFacts,
  OnlyStatus,
  PeerFacts,
  PeerStatus,
  Problem,
  QuotaStatus,
  Savings,
  Status,
} from './status.js';

/** How far back the charts go, at one sample a second. */
export const CHART_SECONDS = 600;

export const TOO_MANY_DASHBOARDS = 'too many dashboards are open; close or hide one';

export const capitalised = (text: string): string => text[0].toUpperCase() + text.slice(1);

function scaled(value: number, units: string[]): string {
  let step = 0;
  for (; Math.abs(value) >= 999.5 && step < units.length - 1; step++) value /= 1000;
  const size = Math.abs(value);
  return `${value.toFixed(step === 0 || size >= 99.95 ? 0 : size >= 9.995 ? 1 : 2)} ${units[step]}`;
}

export function formatBytes(bytes: number): string {
  return scaled(bytes, ['B', 'kB', 'MB', 'GB', 'TB', 'PB']);
}

export function formatRate(bytesPerSecond: number): string {
  return scaled(8 * bytesPerSecond, ['bit/s', 'kbit/s', 'Mbit/s', 'Gbit/s']);
}

export function formatCount(count: number): string {
  return count.toLocaleString('en-US');
}

export function formatRatio(ratio: number | null): string {
  return ratio === null ? '-' : ratio.toFixed(2);
}

export function formatDuration(ms: number): string {
  const units = [
    ['day', 86_400],
    ['hour', 3600],
    ['minute', 60],
    ['second', 1],
  ] as const;
  const [unit, seconds] = units.find(([, each]) => ms >= 2000 * each) ?? units[3];
  const count = Math.max(Math.floor(ms / 1000 / seconds), 0);
  return `${count} ${unit}${count === 1 ? '' : 's'}`;
}

export function formatTime(time: string): string {
  return new Date(time).toLocaleString('en-GB', { dateStyle: 'medium', timeStyle: 'medium' });
}

export function formatHeard(lastHeard: string | null, now: string): string {
  if (lastHeard === null) return 'never';
  const ago = Date.parse(now) - Date.parse(lastHeard);
  return ago < 1000 ? 'just now' : `${formatDuration(ago)} ago`;
}

/** Never calls a loss a saving. */
export function formatSaving({ saved_bytes: saved, inner_bytes: inner }: Savings): string {
  if (saved > 0) return `saved ${formatBytes(saved)} (${Math.round((100 * saved) / inner)}%)`;
  return saved === 0 ? 'saved nothing' : `saved nothing, cost ${formatBytes(-saved)}`;
}

/** Whoever must encrypt pays for some tunnel, so that is a second measure. */
export function formatSavings(usage: Savings, comparison: Comparison | null | undefined): string {
  if (!comparison) return formatSaving(usage);
  const { saved_bytes: saved, wireguard_bytes: theirs } = comparison;
  const share = theirs > 0 ? ` (${Math.round((100 * Math.abs(saved)) / theirs)}%)` : '';
  const beside = `${formatBytes(Math.abs(saved))}${share} ${saved < 0 ? 'more' : 'less'} than WireGuard`;
  return `${beside}; beside no tunnel, ${formatSaving(usage)}`;
}

export function formatCodec(
  { codec, cpi, dictionary, window, histories, check }: CodecStatus,
  level?: string,
): string {
  if (codec === 'none') return 'none';
  const terms = [
    cpi !== null && `CPI ${cpi}`,
    dictionary && `dictionary ${dictionary.slice(0, 12)}`,
    window && `window ${window}`,
    check && `${histories} ${histories === 1 ? 'history' : 'histories'}, check ${check}`,
    level && `level ${level}`,
  ];
  return `${codec} (${terms.filter(Boolean).join(', ')})`;
}

/** The codec, and the CPI that is in use. */
export function formatSending({ send, cpi_in_use: cpi }: PeerFacts): string {
  const text = formatCodec({ ...send, cpi }, send.level);
  return cpi === send.cpi || send.cpi === null ? text : `${text}; CPI ${send.cpi} without history`;
}

export function formatPath({ endpoint, address, carrier, mode, link, links, mtu }: PeerFacts): string {
  if (endpoint === '') return `waiting for its call (carrier ${carrier})`;
  const resolved = address && !endpoint.includes(address) ? ` = ${address}` : '';
  const terms = [
    `carrier ${carrier}`,
    link && links.length === 0 ? `link ${link}` : `${mode} mode`,
    mtu ? `MTU ${mtu}` : 'no route',
  ];
  return `${endpoint}${resolved} (${terms.join(', ')})`;
}

export function formatMs(ms: number): string {
  return `${ms.toFixed(ms < 9.95 ? 1 : 0)} ms`;
}

export function formatShare(part: number, whole = 1): string {
  return `${((100 * part) / whole).toFixed(1)}%`;
}

export function formatQueue({ rate, auto, unpaced, delay_ms: delay, drops, marks }: QueueStatus): string {
  if (unpaced) return 'auto, but nothing is paced, since history is not active';
  const speed = !auto
    ? formatRate(rate / 8)
    : rate > 0
      ? `auto, about ${formatRate(rate / 8)}`
      : 'auto, no speed known yet';
  return `${speed}, delay ${formatMs(delay)}, ${formatCount(drops)} dropped, ${formatCount(marks)} marked`;
}

export function formatHistory({
  mode,
  hold_ms: hold,
  hold_auto: auto,
  active,
  reason,
  round_trip_ms: trip,
  loss,
}: HistoryStatus): string {
  if (!active) return `${mode}, but not active: ${reason}`;
  const terms = [
    mode,
    auto ? `hold auto${hold > 0 ? ` (up to ${hold} ms)` : ''}` : hold > 0 && `hold ${hold} ms`,
    trip !== null && `round trip ${formatMs(trip)}`,
    loss !== null && `loss ${formatShare(loss)}`,
  ];
  return terms.filter(Boolean).join(', ');
}

export function formatEncryption(encryption: EncryptionStatus | null): string {
  if (!encryption) return 'none';
  const { key_age_seconds: age } = encryption;
  if (age === null) return 'waiting for a handshake, so nothing is sent';
  const { key_id: inUse, key_ids: held = [] } = encryption;
  const step =
    inUse === held[0]
      ? 'the new key is in use, so run "ipcomp rotate --finish"'
      : 'the new key waits for the other end';
  return `ChaCha20-Poly1305, keys made ${formatDuration(1000 * age)} ago${held.length > 1 ? `; ${step}` : ''}`;
}

/** For the period, or for today. */
export function isSpent(quota: QuotaStatus): boolean {
  return quota.used_bytes >= quota.bytes || quota.used_today_bytes >= (quota.per_day_bytes ?? Infinity);
}

export function formatQuota(quota: QuotaStatus): string {
  const {
    bytes,
    used_bytes: used,
    per_day_bytes: perDay,
    used_today_bytes: today,
    runs_out_on: runsOut,
  } = quota;
  const spent = `spent (then: ${quota.then})`;
  const parts = [
    `${formatBytes(used)} of ${formatBytes(bytes)}`,
    used >= bytes ? spent : runsOut && `runs out on ${runsOut}`,
    `resets on ${quota.resets_on}`,
  ];
  const ofDay =
    perDay && `; today ${formatBytes(today)} of ${formatBytes(perDay)}${today >= perDay ? `, ${spent}` : ''}`;
  return `${parts.filter(Boolean).join(', ')}${ofDay || ''}${quota.set_by_peer ? '; set at the other end' : ''}`;
}

export function formatOnly(only: OnlyStatus): string {
  return only.map((rules) => rules.join(', ')).join('; and of that, only ');
}

/** Since when the link in use is, and why. */
export function formatChoice(
  { link_since: since, link_explanation: why }: Pick<PeerFacts, 'link_since' | 'link_explanation'>,
  now: string,
): string {
  return `for ${formatDuration(Date.parse(now) - Date.parse(since ?? now))}, because ${why}`;
}

export function formatLinkInUse(peer: PeerFacts, now: string): string {
  return `${peer.link}, ${formatChoice(peer, now)}`;
}

export function formatLinkState({ state, lossy, on_trial: onTrial }: LinkFacts): string {
  return lossy ? `${state}, lossy` : onTrial ? `${state}, on trial` : state;
}

export function formatLinkPath({ endpoint, device, mtu }: LinkFacts): string {
  if (endpoint === '') return 'waiting for a call by it';
  return `${endpoint}${device ? ` by ${device}` : ''}, ${mtu ? `path MTU ${mtu}` : 'no route'}`;
}

export function formatLinkSettings({
  rate,
  rate_auto: auto,
  overhead_bytes: overhead,
  keepalive_seconds: keepalive,
}: LinkFacts): string {
  const speed = rate === null ? undefined : formatRate(rate / 8);
  const terms = [
    auto ? `rate auto${speed ? ` (about ${speed})` : ''}` : speed ? `rate ${speed}` : 'no rate',
    overhead > 0 && `overhead ${overhead} B`,
    keepalive > 0 ? `keepalive ${keepalive} s` : 'no keepalive',
  ];
  return terms.filter(Boolean).join(', ');
}

/** Returns the function that tells whether a problem is with one link of a peer whose traffic takes another. */
export function sparedByAnotherLink({ peers }: Status): (problem: Problem) => boolean {
  const served = new Set<string | null>(
    peers
      .filter(({ link, links }) =>
        links.some((each) => each.name === link && each.state !== 'down' && !each.lossy),
      )
      .map(({ name }) => name),
  );
  return ({ kind, peer }) => (kind === 'link_down' || kind === 'link_lossy') && served.has(peer);
}

/** The problems under which nothing reaches a peer. */
const PEER_DOWN = [
  'never_answered',
  'peer_silent',
  'handshake_unanswered',
  'encrypt_mismatch',
  'wrong_key',
  'unreachable',
  'name_unresolved',
  'link_down',
];
/** Those of them that may concern only one of its links. */
const LINK_DOWN = ['link_down', 'name_unresolved'];
/** A peer that sends keepalives is heard more often than this. */
const QUIET_MS = 150_000;

export interface PeerState {
  readonly label: 'down' | 'problem' | 'never heard' | 'quiet' | 'up';
  /** For sorting, with the most troubled first. */
  readonly rank: number;
}

/** Returns the function that tells how a peer is doing. */
export function peerStates(status: Status): (peer: PeerStatus) => PeerState {
  const { problems, peers, now } = status;
  const troubled = new Set(problems.filter(({ kind }) => kind !== 'not_saving').map(({ peer }) => peer));
  const linked = peers.filter(({ links }) => links.some(({ state }) => state !== 'down'));
  const reachable = new Set<string | null>(linked.map(({ name }) => name));
  const isCutOff = ({ kind, peer }: Problem): boolean =>
    PEER_DOWN.includes(kind) && !(LINK_DOWN.includes(kind) && reachable.has(peer));
  const down = new Set(problems.filter(isCutOff).map(({ peer }) => peer));
  return ({ name, last_heard: heard }) => {
    if (down.has(name)) return { label: 'down', rank: 0 };
    if (troubled.has(name)) return { label: 'problem', rank: 1 };
    if (heard === null) return { label: 'never heard', rank: 2 };
    return Date.parse(now) - Date.parse(heard) > QUIET_MS
      ? { label: 'quiet', rank: 3 }
      : { label: 'up', rank: 4 };
  };
}

/** The rows that complete the lists of hosts and of services. */
export const OWN_ROW = '(tunnel)';
export const OTHER_ROW = '(other)';

/** What a row of hosts or services stands for, where its name does not say. */
export function explainRow(name: string): string | undefined {
  if (name === 'udp/33434') return "the gateways' checks of each other, or traceroute";
  if (name === OWN_ROW) return 'keepalives, acknowledgements, handshakes and probes';
  return name === OTHER_ROW ? 'too small to list, or not recorded' : undefined;
}

/** A footnote for each of these rows that needs one. */
export function rowNotes(names: readonly string[]): string[] {
  return [...new Set(names)].flatMap((name) => {
    const meaning = explainRow(name);
    return meaning ? `${name}: ${meaning}.` : [];
  });
}

/** The counts above zero, largest first. */
export function ranked(...parts: Counts[]): [name: string, count: number][] {
  const totals = new Map<string, number>();
  for (const [name, count] of parts.flatMap((part) => Object.entries(part)))
    totals.set(name, (totals.get(name) ?? 0) + count);
  return [...totals].filter(([, count]) => count > 0).sort((a, b) => b[1] - a[1]);
}

export function savings(inner: number, wire: number): Savings {
  const ratio = inner > 0 ? inner / wire : null;
  return { inner_bytes: inner, wire_bytes: wire, saved_bytes: inner - wire, ratio };
}

export function totalOf(parts: readonly Savings[]): Savings {
  const sum = (key: 'inner_bytes' | 'wire_bytes'): number =>
    parts.reduce((total, part) => total + part[key], 0);
  return savings(sum('inner_bytes'), sum('wire_bytes'));
}

export function bothWays({ tx, rx }: { tx: Savings; rx: Savings }): Savings {
  return totalOf([tx, rx]);
}
