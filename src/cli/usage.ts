import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { Option } from 'commander';
import { parseFileName } from '../billing/folder.js';
import { partsOf } from '../billing/month.js';
import { DAY_MS, dayOf, parsePeriod } from '../billing/period.js';
import { Store } from '../billing/store.js';
import { type UsageQuery, type UsageReport, type UsageRow, usageReport } from '../billing/usage-report.js';
import { refuse } from '../config/values.js';
import { cleanVariable } from '../config/variables.js';
import { InputError, codeOf, fileFault } from '../errors.js';
import { DEFAULT_STATE_DIR } from '../gateway/durable.js';
import { DiskFolder } from '../gateway/state-folder.js';
import { checkTimeZone } from '../gateway/time-zone.js';
import { totalsNames } from '../gateway/totals-claim.js';
import * as words from '../monitor/words.js';
import { atOnce } from '../slices.js';
import type { CliCommand } from './command.js';
import { parsedBy, peerNamed, readConfig, readLocations } from './options.js';
import {
  type StatusAddress,
  addStatusAddress,
  askForUsage,
  fetchStatus,
  statusUrl,
} from './status-client.js';
import { bold, table } from './terminal.js';

const MAX_LISTED_ROWS = 15;
const LISTS = { day: 'days', peer: 'peers', host: 'hosts', service: 'services' } as const;

type Options = StatusAddress & UsageQuery & { stateDir?: string; json?: boolean; csv?: boolean };

function period(text: string): string {
  return text === 'last' || parsePeriod(text) !== undefined
    ? text
    : refuse('give the month in which it starts, such as 2026-03, or last');
}

export function define(command: CliCommand): void {
  addStatusAddress(command)
    .summary("show the billing period's bytes, and who spent them")
    .description(
      "Show a billing period's wire bytes by day, peer, inner host, service and link. It asks the running gateway, or reads the stored totals if none runs. Only root and the gateway's user may see them; from another host, set IPCOMP_TOKEN to the gateway's token.",
    )
    .argument('[peer]', "only this peer's bytes")
    .option(
      '--period <month>',
      'the period that starts in this month, such as 2026-03; or last',
      parsedBy(period),
    )
    .addOption(
      new Option(
        '--state-dir <folder>',
        `where the totals are, if no gateway runs (default: ${DEFAULT_STATE_DIR})`,
      ).env('IPCOMP_STATE_DIR'),
    )
    .option('--json', 'print JSON, for scripts')
    .addOption(new Option('--csv', 'print CSV, for spreadsheets').conflicts('json'))
    .examples({
      'this period': 'sudo ipcomp usage',
      'to check a bill': 'sudo ipcomp usage vessel --period last --csv > vessel.csv',
    })
    .action(async (peer: string | undefined, options: Options) => {
      const query = { period: options.period, peer };
      const isNamed = command.getOptionValueSource('stateDir') === 'cli';
      const live = isNamed ? undefined : await askGateway(options, query);
      const report = live?.report ?? readStored(options, isNamed, query);
      const link = live?.link ? `${bold('Dashboard')}: ${live.link}\n` : '';
      process.stdout.write(
        options.json
          ? `${JSON.stringify(report, null, 2)}\n`
          : options.csv
            ? csv(report)
            : render(report) + link,
      );
    });
}

/** Undefined if no gateway answers. */
async function askGateway(
  address: StatusAddress,
  query: UsageQuery,
): Promise<{ report: UsageReport; link?: string } | undefined> {
  let url, answer;
  try {
    url = new URL('/usage', statusUrl(address));
    for (const [key, value] of Object.entries(query))
      if (value !== undefined) url.searchParams.set(key, value as string);
    answer = await askForUsage(url.href);
  } catch {
    return undefined;
  }
  if (answer.code === 401)
    throw new Error(
      `the gateway at ${url.host} shows who used how much only to root and its own user; run "sudo ipcomp usage" on its host or in its container, or set IPCOMP_TOKEN to its ${process.env.IPCOMP_TOKEN ? 'present ' : ''}token`,
    );
  if (answer.code !== 200) throw new Error(answer.body.trim());
  const report = JSON.parse(answer.body) as UsageReport;
  // The gateway may still be of a release that has no links.
  report.links ??= [];
  report.links_in_use ??= [];
  if (query.peer !== undefined && report.peers.length === 0)
    peerNamed((await fetchStatus(statusUrl(address))).peers, query.peer);
  return { report, link: answer.link };
}

function remedyFor(code: string | undefined): string {
  return code === 'EACCES' ? "; the totals are for root and the gateway's user, so use sudo" : '';
}

/** Like `withFileErrors`, with the remedy for files that are closed to this user. */
function reading<Result>(name: string, read: () => Result): Result {
  try {
    return read();
  } catch (error) {
    throw new InputError(`${name}: ${fileFault(error)}${remedyFor(codeOf(error))}`);
  }
}

/** `isNamed` says that the folder was given by its flag, and so counts before the file's. */
function readStored(options: Options, isNamed: boolean, query: UsageQuery): UsageReport {
  const file = cleanVariable(options.config);
  const config = file ? readLocations(file) : undefined;
  const folder =
    (isNamed ? undefined : config?.stateDir) ?? cleanVariable(options.stateDir) ?? DEFAULT_STATE_DIR;
  const all = reading(`no gateway answers, and ${folder}`, () => findTotals(folder, config?.interface.name));
  // Only its peers tell a gateway's totals from those of another with the same folder and device.
  const found = all.filter(
    ({ path, device }) => !file || all.length === 1 || device === totalsNames(path, readConfig(file))[0],
  );
  if (found.length === 0)
    refuse(`no gateway answers, and ${folder} has no totals; say where they are with -c FILE or --state-dir`);
  const names = found.map(({ path, device }) => `${device} in ${path}`);
  if (found.length > 1)
    refuse(`there are several gateways' totals (${names.join(', ')}); pick one with -c FILE or --state-dir`);
  const [{ path, device }] = found;
  console.error(
    `${isNamed ? 'These' : 'No gateway answers, so these'} are the stored totals of ${names[0]}.`,
  );
  for (const { cause, remedy } of checkTimeZone(Date.now())) console.error(`${cause}; ${remedy}`);
  const store = new Store(
    { device, folder: new DiskFolder(path), memory: undefined },
    Date.now(),
    console.error,
  );
  const { totals, bookmark } = store;
  const today = [dayOf(Date.now()), bookmark?.day ?? ''].sort()[1];
  const report = atOnce(usageReport(totals, new Map(), query, today));
  const { fault } = store;
  if (fault)
    refuse(`${fault.path}: ${fault.cause}${fault.isLaterFormat ? '; upgrade' : remedyFor(fault.code)}`);
  if (query.peer !== undefined && report.peers.length === 0) {
    const keys = store.storedMonths.flatMap((month) => [...totals.month(month).accounts.keys()]);
    peerNamed(
      [...new Set(keys.map((key) => partsOf(key)[0]))].map((name) => ({ name })),
      query.peer,
    );
  }
  return report;
}

/** Looks one folder down if need be, since the systemd unit gives each gateway its own. */
function findTotals(
  path: string,
  wanted: string | undefined,
  deeper = true,
): { path: string; device: string }[] {
  const entries = readdirSync(path, { withFileTypes: true });
  const devices = new Set(entries.flatMap(({ name }) => parseFileName(name)?.device ?? []));
  const here = [...devices].filter(
    (device) => wanted === undefined || device.replace(/~\d+$/, '') === wanted,
  );
  if (here.length > 0 || !deeper) return here.map((device) => ({ path, device }));
  return entries
    .filter((entry) => entry.isDirectory() || entry.isSymbolicLink())
    .flatMap(({ name }) => findTotals(join(path, name), wanted, false));
}

function render(report: UsageReport): string {
  const { from, to, total, peers } = report;
  const head = `${bold(`From ${from} to ${to}`)}: ${words.formatBytes(total.wire_bytes)} on the wire`;
  if (peers.length === 0) return `${[`${head}.`, ...linkBlocks(report)].join('\n\n')}\n`;
  const tables = Object.entries(LISTS).map(([heading, key]) => {
    const rows = key === 'days' ? report.days : shortened(report[key]);
    const compares = rows.some((row) => row.beside_wireguard);
    const cells = rows.map(
      ({ name, peer, wire_bytes: wire, saved_bytes: saved, beside_wireguard: beside }) => [
        peer !== undefined && peers.length > 1 ? `${name} (${peer})` : name,
        words.formatBytes(wire),
        words.formatShare(wire, total.wire_bytes),
        words.formatBytes(saved),
        ...(compares ? [beside ? words.formatBytes(beside.saved_bytes) : '-'] : []),
      ],
    );
    return table([[heading, 'wire', 'share', 'saved', ...(compares ? ['beside WireGuard'] : [])], ...cells]);
  });
  const notes = words.rowNotes([...report.hosts, ...shortened(report.services)].map(({ name }) => name));
  if (Date.parse(to) - Date.parse(from) > 30 * DAY_MS)
    notes.push("The peers' quotas reset on different days, so each is counted over its own period.");
  return `${head}; ${words.formatSavings(total, report.beside_wireguard)}.\n\n${[...tables, ...linkBlocks(report)].join('\n\n')}\n\n${notes.map((note) => `${note}\n`).join('')}`;
}

/** A table of the links, each over its own period, and a line for each that is in use. */
function linkBlocks({ links, links_in_use: inUse, peers }: UsageReport): string[] {
  const named = (link: string | null, peer: string): string =>
    peers.length === 1 && peers[0].name === peer ? `${link}` : `${link} (${peer})`;
  const cells = links
    .slice(0, MAX_LISTED_ROWS)
    .map(({ name, peer, from, to, wire_bytes: wire, saved_bytes: saved }) => [
      named(name, peer),
      `${from} to ${to}`,
      words.formatBytes(wire),
      words.formatBytes(saved),
    ]);
  const lines = [
    ...(links.length > 0 ? [table([['link', 'period', 'wire', 'saved'], ...cells], 2)] : []),
    ...inUse.slice(0, MAX_LISTED_ROWS).map((each) => {
      const choice = words.formatChoice(each, new Date().toISOString());
      return `${named(each.link, each.peer)} has been in use ${choice}.`;
    }),
  ];
  if (Math.max(links.length, inUse.length) > MAX_LISTED_ROWS) lines.push('--json lists the other links too.');
  return lines.length > 0 ? [lines.join('\n')] : [];
}

/** The largest rows, and one for all the rest. */
function shortened(rows: readonly UsageRow[]): readonly UsageRow[] {
  const rest = rows.slice(MAX_LISTED_ROWS);
  if (rest.length < 2) return rows;
  return [...rows.slice(0, MAX_LISTED_ROWS), { name: `${rest.length} more`, ...words.totalOf(rest) }];
}

/** A spreadsheet would run a name that starts like a formula, so that gets an apostrophe. */
function csvText(text: string): string {
  const safe = /^\s*[=+\-@]|^[\t\r]/.test(text) ? `'${text}` : text;
  return /[",;\r\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}

function csv(report: UsageReport): string {
  const line = (
    kind: string,
    { name, peer = '', inner_bytes: inner, wire_bytes: wire, saved_bytes: saved }: UsageRow,
  ): string => `${kind},${csvText(name)},${csvText(peer)},${inner},${wire},${saved}\n`;
  return [
    'by,name,peer,inner_bytes,wire_bytes,saved_bytes\n',
    line('total', { name: `${report.from} to ${report.to}`, ...report.total }),
    ...Object.entries(LISTS).flatMap(([kind, key]) => report[key].map((row) => line(kind, row))),
    ...report.links.map((row) => line('link', row)),
    ...report.peers.flatMap(({ name, beside_wireguard: beside }) =>
      beside ? [`beside_wireguard,${csvText(name)},,,${beside.wire_bytes},${beside.saved_bytes}\n`] : [],
    ),
  ].join('');
}
