import { existsSync, readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { keyOf } from '../../support/encryption.js';
import { until } from '../../support/lab.js';
import { network, test } from '../../support/live.js';
import { INNER, siteConfig } from '../../support/sites.js';

test('a key is replaced under traffic with no packet lost, after a wrong copy and a kill', async () => {
  const net = await network();
  const { a, b, lab } = net;
  await net.router.call('impair', { delay: 20 });
  const peer = { carrier: 'udp', encrypt: true, history: 'full' };
  const old = lab.file('old.key', keyOf(1));
  const hub = await b.gateway(siteConfig('b', { peer: { ...peer, key_file: old, endpoint: undefined } }));
  const site = await a.gateway(siteConfig('a', { peer: { ...peer, key: keyOf(1) } }));
  const [atHub, atSite] = [
    [b, hub],
    [a, site],
  ].map(([host, gateway]) => async (...args) => {
    const result = await host.ipcomp('rotate', '-c', gateway.file, ...args);
    if (result.code === 0) await gateway.reload();
    return result;
  });
  const lists = async (gateway, kind) => (await gateway.status()).problems.some((each) => each.kind === kind);

  const { stdout } = await atHub();
  const [, fresh] = /Wrote the new key to (\S+),/.exec(stdout);
  expect(stdout).not.toContain(readFileSync(fresh, 'utf8').trim());
  expect(await atHub('--finish')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('carried no traffic'),
  });
  expect(await atSite('--key-file', lab.file('cut.key', keyOf(2).slice(0, 30)))).toMatchObject({ code: 2 });
  await atSite('--key-file', lab.file('wrong.key', keyOf(2)));
  await site.process.stop('SIGKILL');
  await site.start();
  await until(() => lists(hub, 'new_key_mismatch'));
  expect(await atSite('--finish')).toMatchObject({ code: 1 });

  const ping = a.spawn('ping', ['-n', '-i', '0.02', INNER[4].to]);
  await ping.says('icmp_seq=5 ');
  await atSite('--key-file', fresh);
  await until(async () => (await b.ipcomp('status')).stdout.includes('the new key is in use'));
  for (const end of [atSite, atHub]) expect(await end('--finish')).toMatchObject({ code: 0 });
  const answered = () => [...ping.stdout.matchAll(/icmp_seq=(\d+) /g)].map(([, number]) => Number(number));
  await ping.says(`icmp_seq=${answered().at(-1) + 50} `);
  await ping.stop();
  expect(answered()).toEqual(answered().map((_, i) => i + 1));

  expect(existsSync(old)).toBe(false);
  for (const gateway of [hub, site])
    expect(await gateway.peer()).toMatchObject({
      encryption: { key_ids: { length: 1 } },
      peer_version: (await hub.status()).version,
    });
});
