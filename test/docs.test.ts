import { existsSync, readFileSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { loadConfig } from '../src/config/load.js';
import { yamlSource } from '../src/config/yaml-source.js';
import { VERDICT_NAMES } from '../src/stats/verdict.js';
import { scratch } from './support/cli.js';

const PAGES = [
  'README.md',
  'CONTRIBUTING.md',
  ...readdirSync('docs', { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const read = (file) => readFileSync(file, 'utf8');

test('every requirement names a test that exists', () => {
  const page = read('docs/reference/requirements.md');
  const named = [...page.matchAll(/^- `([\w/-]+)`(.*(?:\n {2}.*)*)/gm)].flatMap(([, file, item]) =>
    [...item.matchAll(/"([^"]+)"/g)].map(([, title]) => ({ file, title })),
  );
  expect(named.length).toBeGreaterThan(70);
  expect(named.length, 'every quoted title is in an item').toBe(page.match(/"/g).length / 2);
  expect(named.filter(({ file, title }) => !read(`test/${file}.test.ts`).includes(title))).toEqual([]);
});

test('every outcome and drop reason is documented', () => {
  expect(
    VERDICT_NAMES.filter((name) => !read('docs/reference/metrics.md').includes(`\n- \`${name}\`: `)),
  ).toEqual([]);
});

test.each(PAGES)('the links and configurations in %s are valid', (page) => {
  for (const [link, path, anchor] of read(page).matchAll(/\]\((?!http)([^)#]*)#?([^)]*)\)/g)) {
    const target = path ? join(dirname(page), path) : page;
    expect(existsSync(target), link).toBe(true);
    if (anchor) expect(read(target).toLowerCase().replaceAll(' ', '-'), link).toContain(`#-${anchor}\n`);
  }
  for (const [, text] of read(page).matchAll(/```yaml\n([^`]*peers:[^`]*)```/g)) {
    expect(loadConfig(yamlSource(scratch()('page.yaml', text))).warnings).toEqual([]);
  }
});

test("the operator's pages total under 12,000 words", () => {
  const pages = PAGES.filter((page) => !/^(docs\/reference|CONTRIBUTING)/.test(page));
  expect(pages.flatMap((page) => read(page).match(/\S+/g)).length).toBeLessThan(12_000);
});

test('the references total under 13,000 words', () => {
  const pages = PAGES.filter((page) => page.startsWith('docs/reference/'));
  expect(pages.flatMap((page) => read(page).match(/\S+/g)).length).toBeLessThan(13_000);
});
