// Follows the manual's own commands, on a hub and on a site behind NAT.
import { readFileSync, writeFileSync } from 'node:fs';
import { expect } from 'vitest';
import { ROOT, until } from './lab.js';
import { OUTER } from './sites.js';

export const HOSTS_FILE = `127.0.0.1 localhost\n${OUTER[4].from} hub.example.net\n`;

/** Makes host `a` the hub, and puts `b` behind a NAT. Returns the function that undoes that. */
export async function natBeforeSite({ router }) {
  await router.sh(`nft add table ip manual
    nft 'add chain ip manual out { type nat hook postrouting priority 100; }'
    nft add rule ip manual out oifname to-a masquerade random`);
  return () => router.sh('nft delete table ip manual');
}

/** The code blocks under a heading that start with a comment, as pairs of its last word and the rest. */
export function blocksOf(page, heading, language) {
  const section = readFileSync(`${ROOT}docs/${page}`, 'utf8').split(`\n## ${heading}\n`)[1].split('\n## ')[0];
  const blocks = [...section.matchAll(new RegExp(`\`\`\`${language}\\n# .* (\\S+)\\n([^\`]*)`, 'g'))];
  expect(blocks.length).toBeGreaterThan(0);
  return blocks.map(([, where, text]) => [where, text]);
}

/** Runs a section's commands, each on the host that its block names. Returns their output. */
export async function follow(hosts, heading, page = 'first-tunnel.md') {
  let output = '';
  for (const [where, script] of blocksOf(page, heading, 'sh')) output += await hosts[where].sh(script);
  return output;
}

/** There is no SSH server, so this stands in for `scp -p HOST:FILES FOLDER`. */
export const scpFrom = (home) => `scp() { cp -p ${home}/\${2#hub.example.net:} "$3"; }`;

/** The page from "Measure the ratio" on. A host has `sh`, `reload`, and the `folder` of its file. */
export async function measureAndSetCpis(hosts) {
  const status = async (where) => JSON.parse(await hosts[where].sh('ipcomp status --json'));
  await until(
    async () => (await status('site').catch(() => {}))?.peers[0].history.active,
    'the tunnel',
    40_000,
  );
  expect(await follow(hosts, 'Measure the ratio')).toMatch(
    / 0% packet loss[^]*peer: hub\n[^]*encryption: ChaCha20-Poly1305[^]*sent: .* ratio ([5-9]|\d\d)\.\d\d/,
  );
  expect(await status('hub')).toMatchObject({
    problems: [],
    peers: [{ name: 'vessel', address: '192.0.2.254', queue: { auto: true }, this_month: {} }],
  });

  for (const [file, lines] of blocksOf('first-tunnel.md', 'Set a CPI by hand', 'yaml')) {
    const where = file === 'hub.yaml' ? 'hub' : 'site';
    const path = `${hosts[where].folder}/${file}`;
    writeFileSync(path, readFileSync(path, 'utf8').replace(/^ {4}send:.*\n/m, lines));
    await hosts[where].reload();
    await until(async () => (await status(where)).peers[0].send.cpi > 3, 'the reload');
    if (where === 'hub')
      await expect(hosts.hub.sh('sudo ipcomp probe')).rejects.toThrow('the peer does not accept CPI 4097');
  }
  expect(await follow(hosts, 'Set a CPI by hand')).toMatch(
    /without history +\d+ +[\d.]+ ms[^]*The tunnel works[^]*sends: deflate \(CPI 65352, level auto\); CPI 400 without history/,
  );
}
