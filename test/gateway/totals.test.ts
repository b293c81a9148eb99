import { execFileSync } from 'node:child_process';
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { TotalsFile } from '../../src/gateway/totals-file.js';
import { billing } from '../../src/monitor/snapshot.js';
import { dayOf } from '../../src/monitor/period.js';
import { MAX_DAYS, Totals } from '../../src/monitor/totals.js';
import { scratch } from '../support/cli.js';

const at = (text) => new Date(`${text}T12:00`).getTime();
const NOW = at('2026-03-09');
const VERSION_1 = `{"version":1,"since":"2026-02-01T00:00:00.000Z","columns":["day","peer","tx_inner_bytes","tx_wire_bytes","rx_inner_bytes","rx_wire_bytes"],"rows":[
["2026-02-28","b",1000,1000,1000,1000],
["2026-03-01","b",40,20,30,10],
["2026-03-09","b",4,2,3,1],
["2026-03-09","__proto__",100,50,0,0]
]}
`;

function place(content) {
  const path = scratch();
  const [stateDir, runtimeDir, file] = [path('state'), path('run'), path('state/totals-ipcomp0.json')];
  for (const folder of [stateDir, runtimeDir]) mkdirSync(folder);
  if (content !== undefined) writeFileSync(file, content);
  const warnings = [];
  const open = async () => {
    const totals = new TotalsFile({ stateDir, runtimeDir, device: 'ipcomp0' }, (text) => warnings.push(text));
    await totals.open();
    return totals;
  };
  return { stateDir, runtimeDir, file, warnings, open };
}

const today = ({ totals }) => billing(totals, NOW)('b').today.tx.inner_bytes;

test('format 1 is read, summed by day and month, and written back as it was', () => {
  const totals = Totals.parse(VERSION_1);
  expect(billing(totals, NOW)('b')).toMatchObject({
    today: { inner_bytes: 7, wire_bytes: 3, tx: { ratio: 2 }, rx: { ratio: 3 } },
    this_month: { inner_bytes: 77, wire_bytes: 33, saved_bytes: 44 },
  });
  expect(billing(totals, NOW)().this_month.inner_bytes).toBe(177);
  expect(billing(totals, at('2026-04-01'))().this_month).toMatchObject({ wire_bytes: 0, ratio: null });
  expect(totals.format()).toBe(VERSION_1);
});

test("a day is the time zone's", () => {
  onTestFinished(() => void vi.unstubAllEnvs());
  const days = ['Pacific/Auckland', 'UTC'].map(
    (zone) => (vi.stubEnv('TZ', zone), dayOf(Date.UTC(2026, 2, 31, 20))),
  );
  expect(days).toEqual(['2026-04-01', '2026-03-31']);
});

test('old days give way, and a wrong clock costs one of them', () => {
  const totals = new Totals(new Date(0).toISOString());
  for (let i = 0; i < 500; i++) totals.add(dayOf(NOW + i * 86_400_000), 'b', [1, 0, 0, 0]);
  for (const day of ['1970-01-01', '2099-01-01']) totals.add(day, 'b', [1, 0, 0, 0]);
  expect(totals.during('202').get('b')[0]).toBe(MAX_DAYS - 1);
});

test('a busy hour takes a dozen writes, an idle one none, and a stop or a crash loses nothing', async () => {
  const { file, open, warnings } = place();
  const totals = await open();
  const versions = new Set();
  for (let second = 0; second < 7200; second += 5) {
    if (second < 3600) totals.add(NOW, 'b', [1, 1, 1, 1]);
    await totals.tick(1000 * second);
    const { ino, mtimeNs } = statSync(file, { bigint: true });
    versions.add(`${ino} ${mtimeNs}`);
  }
  expect(versions.size).toBe(13);

  totals.add(NOW, 'b', [80, 0, 0, 0]);
  await totals.tick(7_200_000);
  expect(Totals.parse(readFileSync(file, 'utf8')).during('2026').get('b')[0]).toBe(720);
  const afterCrash = await open();
  expect(today(afterCrash)).toBe(800);
  afterCrash.add(NOW, 'b', [1, 0, 0, 0]);
  await afterCrash.close();
  expect(today(await open())).toBe(801);
  expect(warnings).toEqual([]);
});

test('removing the file starts the totals afresh', async () => {
  const { file, open } = place(VERSION_1);
  const totals = await open();
  totals.add(NOW, 'b', [1, 1, 1, 1]);
  await totals.tick(0);
  rmSync(file);
  await open();
  expect(today(await open())).toBe(0);
});

test('half a write, as a power cut leaves it, is ignored', async () => {
  const { file, open, warnings } = place(VERSION_1);
  writeFileSync(`${file}.new`, VERSION_1.slice(0, 99));
  expect(today(await open())).toBe(4);
  expect(warnings).toEqual([]);
  expect(existsSync(`${file}.new`)).toBe(false);
});

test('files that others can read are closed at the start and open whole; the rest of the folder is left alone', async () => {
  const { stateDir, runtimeDir, file, open, warnings } = place();
  const own = [
    ...[file, `${file}.new`, `${file}.damaged`, `${runtimeDir}/today-ipcomp0.json`],
    ...['quota-ipcomp0', 'endpoints-ipcomp0', 'totals-renamed'].map((name) => `${stateDir}/${name}.json`),
  ];
  const other = `${stateDir}/notes.json`;
  for (const path of [...own, other]) writeFileSync(path, VERSION_1);
  for (const path of [...own, other]) chmodSync(path, 0o644);
  chmodSync(stateDir, 0o755);
  symlinkSync(other, `${stateDir}/quota-link.json`);
  await open();
  const modes = (paths) => new Set(paths.filter(existsSync).map((path) => statSync(path).mode & 0o777));
  expect(modes(own)).toEqual(new Set([0o600]));
  expect(modes([other, stateDir])).toEqual(new Set([0o644, 0o755]));
  expect(readFileSync(file, 'utf8')).toEqual(VERSION_1);
  expect(warnings).toEqual([]);
});

test('a link in place of the temporary file is not written through', async () => {
  const { stateDir, file, open } = place(VERSION_1);
  writeFileSync(`${stateDir}/other`, 'kept');
  symlinkSync(`${stateDir}/other`, `${file}.new`);
  expect(today(await open())).toBe(4);
  expect(readFileSync(`${stateDir}/other`, 'utf8')).toBe('kept');
});

test.each([
  '',
  '\0'.repeat(99),
  'null',
  '[]',
  VERSION_1.slice(0, -9),
  VERSION_1.replace(',40,', ',-40,'),
  VERSION_1.replace(',40,', ',"40",'),
])('damaged file %# costs a warning, and is kept', async (content) => {
  const { file, open, warnings } = place(content);
  expect(today(await open())).toBe(0);
  expect(readFileSync(`${file}.damaged`, 'utf8')).toEqual(content);
  await open();
  expect(warnings).toEqual([expect.stringContaining(`${file} is damaged`)]);
});

test("a later release's file is left alone", async () => {
  const { file, open, warnings } = place('{"version":2}');
  const totals = await open();
  totals.add(NOW, 'b', [1, 1, 1, 1]);
  await totals.close();
  expect(readFileSync(file, 'utf8')).toBe('{"version":2}');
  expect(warnings).toEqual([expect.stringContaining('format 2')]);
});

test('a folder that cannot be used costs one warning; once it can, old and new counts are added', async () => {
  const { stateDir, file, open, warnings } = place();
  rmSync(stateDir, { recursive: true });
  writeFileSync(stateDir, '');
  const totals = await open();
  totals.add(NOW, 'b', [10, 0, 0, 0]);
  for (const now of [0, 1e6, 2e6]) await totals.tick(now);
  expect(today(totals)).toBe(10);
  expect(warnings).toEqual([expect.stringContaining(`cannot keep the totals in ${file}`)]);
  rmSync(stateDir);
  mkdirSync(stateDir);
  writeFileSync(file, VERSION_1);
  await totals.close();
  expect(today(await open())).toBe(14);
});

test('neither a folder that cannot be made nor a pipe in place of the file holds the gateway up', async () => {
  const { stateDir, file } = place();
  execFileSync('mkfifo', [file]);
  const warnings = [];
  for (const folder of ['/proc/ipcomp/state', stateDir, `${stateDir}/new/folder`]) {
    const totals = new TotalsFile({ stateDir: folder, device: 'ipcomp0' }, (text) => warnings.push(text));
    await totals.open();
    await totals.close();
  }
  expect(warnings).toEqual([
    expect.stringContaining('/proc/ipcomp'),
    expect.stringContaining('not an ordinary file'),
  ]);
});
