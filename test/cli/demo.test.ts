import { expect, test } from 'vitest';
import { ipcomp } from '../support/cli.js';

test('the demo shows each kind of history saving more on short readings, and a hold more again', () => {
  const [headers, full] = ['headers', 'full'].map((mode) => {
    const { stdout } = ipcomp(['demo', '--in-memory', '--history', mode]);
    return [...stdout.matchAll(/^plain +(?:off|headers|full) +\w+ +(\d+)/gm)].map(([, bytes]) =>
      Number(bytes),
    );
  });
  const falling = [headers[0], headers[1], full[1], full[2]];
  expect(falling.slice(1).map((bytes, i) => bytes < 0.95 * falling[i])).toEqual([true, true, true]);
});

test('the demo shows an encrypted tunnel beside the plain one, at the cost of its bytes', () => {
  const { stdout } = ipcomp(['demo', '--in-memory']);
  const [plain, encrypted] = ['plain', 'encrypted'].map((tunnel) =>
    Number(new RegExp(`^${tunnel} +full +none +(\\d+)`, 'm').exec(stdout)?.[1]),
  );
  expect(encrypted - plain).toBeGreaterThanOrEqual(16);
  expect(stdout).toMatch(/^text +plain tunnel, deflate[^]*^text +encrypted tunnel, deflate[^]*RFC 3173/m);
  expect(ipcomp(['demo', '--in-memory', '--encrypt']).stdout).not.toContain('plain');
});

test('the demo shows a switch to the satellite and back, and the download kept off it', () => {
  const { stdout } = ipcomp(['demo', '--links']);
  const timeOf = (event) =>
    Number([...stdout.matchAll(new RegExp(`([\\d.]+) s +${event}`, 'g'))].at(-1)?.[1]);
  const [died, returned] = [timeOf('lte dies'), timeOf('lte works again')];
  expect(timeOf('the hub uses satellite, because lte is down')).toBeGreaterThan(died);
  expect(timeOf('readings arrive again')).toBeLessThan(died + 3);
  expect(timeOf('the hub refuses the download')).toBeLessThan(returned);
  expect(timeOf('the site uses lte')).toBeGreaterThan(returned);
  expect(timeOf('the download goes on')).toBeLessThan(returned + 30);
  expect(stdout).toMatch(/^lte +hub +[\d.]+ MB /m);
  expect(stdout).toMatch(/^satellite +hub +[\d.]+ kB /m);
});
