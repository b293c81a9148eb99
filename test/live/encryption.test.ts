// An encrypted site behind a NAT, and its hub, on the files that `ipcomp init` wrote.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { noise, prose } from '../support/data.js';
import { encrypted, keyOf, kindOf } from '../support/encryption.js';
import { until } from '../support/lab.js';
import { historyActive, newLab, test, transfer, tunnel, wire } from '../support/live.js';
import { HUB, behindNat, hideStateFolders, renumber } from '../support/nat.js';
import { bytesOf, payloadOf, protocolOf, udp } from '../support/packets.js';
import { INNER } from '../support/sites.js';

const [HUB_INSIDE, SITE_INSIDE] = ['10.108.0.1', '10.108.0.2'];
const kindsOf = (packets) =>
  packets.map((packet) => (protocolOf(packet) === 17 ? kindOf(payloadOf(packet).subarray(8)) : 'clear'));

test.each([4, 6])('a link over IPv%i shows no payload and no inner address, under loss', async (outer) => {
  const secret = noise(64, 'secret');
  const net = await tunnel({ outer, peer: { ...encrypted(), exclude: { port: 7000 } } });
  await net.router.call('impair', { loss: 0.02, duplicate: 0.02, reorder: 0.02, delay: 5 });
  for (const version of [4, 6])
    await transfer(net, Buffer.concat([prose(200_000), secret, noise(5000)]), INNER[version].to);
  // An excluded packet, and the ICMP error that it draws.
  await net.a.call('inject', [udp(secret, { dport: 7000 })], { rounds: 3 });
  await until(async () => (await net.ga.peer()).tx.packets.excluded >= 3);

  const { packets, bytes } = await wire(net);
  const all = Buffer.concat(packets);
  const hidden = [4, 6].flatMap((version) => [INNER[version].from, INNER[version].to].map(bytesOf));
  expect(
    [...hidden, secret.subarray(0, 8), prose(8)].filter((each) => all.includes(Buffer.from(each))),
  ).toEqual([]);
  // A gateway that starts before its peer draws ICMP errors, which quote its initiation.
  expect(kindsOf(packets.slice(10))).not.toContain('clear');
  expect(bytes).toBeLessThan(0.75 * 4 * 205_000);
  expect(await net.gb.peer()).toMatchObject({
    mtu: outer === 4 ? 1447 : 1427,
    encryption: { active: true },
    rx: { drops: { replayed: expect.any(Number) } },
  });
});

test('a site is followed with no loss, is back after either end is killed, and shows no key', async () => {
  const net = await behindNat(newLab(), 1);
  const read = (name) => readFileSync(join(net.lab.folder, name), 'utf8');
  await hideStateFolders(net);
  await net.hub.ipcomp('init', '--rate', 'none', '--hub-endpoint', HUB);
  const [gb, ga] = await Promise.all([
    net.hub.gateway(read('hub.yaml')),
    net.sites[0].gateway(read('site.yaml')),
  ]);
  const carry = () => transfer({ a: net.sites[0], b: net.hub }, prose(50_000), HUB_INSIDE);
  await carry();
  await historyActive({ ga, gb });

  await net.hub.call('sink', 7000);
  for (const address of ['192.0.2.7', '192.0.2.8']) {
    await renumber(net, address);
    await net.sites[0].call('inject', [udp(Buffer.from(address), { from: SITE_INSIDE, to: HUB_INSIDE })]);
    expect((await net.hub.collect('udp7000', 1)).map(String)).toEqual([address]);
    await until(async () => (await gb.peer()).address === address);
  }
  expect((await gb.peer()).encryption.handshakes).toBe(1);

  for (const gateway of [gb, ga]) {
    await gateway.process.stop('SIGKILL');
    await gateway.start();
    await carry();
    await historyActive({ ga, gb });
  }
  expect(await net.sites[0].ipcomp('probe')).toMatchObject({ code: 0 });
  expect(readFileSync(`/proc/${gb.process.child.pid}/limits`, 'utf8')).toMatch(/core file size +0 +0/);
  const shown = [gb.log, (await gb.get('/status')).body, (await gb.get('/metrics')).body];
  shown.push((await net.hub.ipcomp('status')).stdout, (await net.hub.ipcomp('check', 'hub.yaml')).stdout);
  expect(shown.join()).toMatch(/ipcomp_encryption_active\{peer="site"\} 1[^]*encryption/);
  expect(shown.join()).not.toContain(read('site.key').trim());
});

test('with another key nothing crosses, checks included, and status and probe say why', async () => {
  const net = await tunnel({ peer: encrypted(), b: { key: keyOf(2), endpoint: undefined } });
  const kinds = async (gateway) => (await gateway.status()).problems.map(({ kind }) => kind);
  net.a.spawn('ping', ['-i0.2', INNER[4].to]);
  await until(
    async () =>
      (await kinds(net.ga)).includes('handshake_unanswered') && (await kinds(net.gb)).includes('wrong_key'),
  );
  expect(await net.a.ipcomp('probe', '--timeout', '100')).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/handshake[^]*key/),
  });
  expect(new Set(kindsOf((await wire(net)).packets.slice(4)))).toEqual(new Set(['initiation']));

  await net.gb.change({ key: keyOf(1) });
  await transfer(net, prose(10_000));
  await until(async () => (await kinds(net.ga)).length + (await kinds(net.gb)).length === 0);
});
