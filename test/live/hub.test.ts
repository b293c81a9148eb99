// A hub whose file is large enough to be parsed on a thread of its own, and whose pages are made in slices.
import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { noise } from '../support/data.js';
import { encrypted } from '../support/encryption.js';
import { FAST_PATHS, until } from '../support/lab.js';
import { historyActive, network, test, transfer, tunnel } from '../support/live.js';
import { crowdPeers } from '../support/nat.js';
import { siteConfig } from '../support/sites.js';

const PEER = { ...encrypted(), history: 'full' };
const AWKWARD = 'a "b" \\ é';

test('a large file is reloaded, and refused, as a small one is; and the pages list every peer', async () => {
  const net = await network({ wire: false });
  const small = siteConfig('b', { peer: { ...PEER, endpoint: undefined } });
  const withCrowd = (count) => ({
    ...small,
    peers: [
      ...small.peers,
      ...crowdPeers(count, true).map((peer, i) => (i ? peer : { ...peer, name: AWKWARD })),
    ],
  });
  [net.ga, net.gb] = await Promise.all([
    net.a.gateway(siteConfig('a', { peer: PEER })),
    net.b.gateway(small),
  ]);
  const hub = net.gb;
  await historyActive(net);
  await hub.reload(withCrowd(300));

  const typo = `${readFileSync(hub.file, 'utf8')}    treshold: 90\n`;
  await hub.reload(typo, 'the reload failed');
  expect(hub.log).toMatch(
    new RegExp(`yaml:${typo.split('\n').length - 1}: peers\\[300\\].treshold: .*threshold`),
  );

  // Signals that come during a reload are answered by one more, which sees the last file.
  const reloads = () => hub.log.split('reloaded the configuration').length - 1;
  hub.write(withCrowd(300));
  for (let i = 0; i < 20; i++) await hub.get('/healthz').then(() => hub.process.child.kill('SIGHUP'));
  hub.write(withCrowd(301));
  hub.process.child.kill('SIGHUP');
  await hub.process.says('"peers":302');
  expect(reloads()).toBeLessThan(15);

  await transfer(net, noise(10_000));
  const { peers, problems } = await until(async () => {
    const status = await hub.status();
    return status.problems.length === 0 && status;
  });
  expect(peers.map(({ name }) => name)).toEqual(hub.config.peers.map(({ name }) => name));
  expect([peers[0].encryption.handshakes, problems]).toEqual([1, []]);
  const lines = (await hub.get('/metrics')).body.match(/^ipcomp_peer_mtu_bytes.*/gm);
  expect(lines).toHaveLength(302);
  expect(lines[1]).toBe('ipcomp_peer_mtu_bytes{peer="a \\"b\\" \\\\ é"} 0');
  expect(await net.b.sh('ip route show dev ipcomp0')).toContain('10.200.1.44');
});

test.each([4, 6])(
  'encrypted datagrams over IPv%i go to the kernel in runs, unless offloads are off',
  async (outer) => {
    const net = await tunnel({ wire: false, outer, peer: PEER });
    await historyActive(net);
    await transfer(net, noise(4 << 20));
    const sends = await net.a.sh('cat /proc/net/snmp /proc/net/snmp6');
    const pattern = outer === 4 ? /^Udp: \d+ \d+ \d+ (\d+)/m : /^Udp6OutDatagrams\s+(\d+)/m;
    const { tx, rx } = await net.ga.peer();
    const packets = Object.values(tx.packets).reduce((a, b) => a + b);
    expect(Number(pattern.exec(sends)[1]) < 0.8 * packets).toBe(FAST_PATHS);
    expect(rx.drops).toEqual({});
  },
);
