// The log's destination and HTTP clients stand beside the packet path, and must not get in its way.
import { expect } from 'vitest';
import { prose } from '../support/data.js';
import { CLI, until } from '../support/lab.js';
import { network, test, transfer } from '../support/live.js';
import { siteConfig } from '../support/sites.js';

test('packets keep moving whatever becomes of the log, or an HTTP client does', async () => {
  const net = await network({ wire: false });
  const { a, lab } = net;
  await net.b.gateway(siteConfig('b'));
  const good = JSON.stringify(siteConfig('a'));
  const file = lab.file('a.yaml', good);
  // On a new connection each time, since the gateway may be closing an idle one.
  const get = (path) => a.call('get', `http://127.0.0.1:10108${path}`, { agent: false }).catch(() => ({}));
  const lost = async () =>
    Number(/^ipcomp_log_lines_lost_total (\d+)/m.exec((await get('/metrics')).body)[1]);
  const start = async (log) => {
    lab.file('a.yaml', good);
    const gateway = a.spawn('sh', [
      '-c',
      `exec "$@" 2>${log}`,
      'sh',
      process.execPath,
      CLI,
      'run',
      '-c',
      file,
    ]);
    await until(async () => (await get('/healthz')).status === 200);
    return gateway;
  };

  // A disk that is full, and then is not.
  await a.sh('mkdir disk; mount -t tmpfs -o size=16k none disk; head -c 16384 /dev/zero > disk/filler');
  let gateway = await start('>disk/log');
  await transfer(net, prose(50_000));
  expect(await lost()).toBeGreaterThan(0);
  await a.sh('rm disk/filler');
  gateway.child.kill('SIGHUP');
  await until(async () => (await a.sh('cat disk/log')).includes('log lines were lost'));
  expect(await gateway.stop()).toBe(0);

  // A pipe that is full, and that nothing reads; then its reader is gone.
  await a.sh('mkfifo pipe');
  const reader = a.spawn('sh', [
    '-c',
    'exec 3<>pipe; head -c 65536 /dev/zero >&3; echo full; exec sleep 600',
  ]);
  await reader.says('full');
  gateway = await start('pipe');
  await transfer(net, prose(50_000));
  await reader.stop();
  await until(lost);
  await transfer(net, prose(50_000));

  // Clients that say nothing, and clients that ask without end and never read.
  await a.call('loiter', 10108, 100, '');
  expect((await get('/healthz')).status).toBe(200);
  await a.call('loiter', 10108, 20, 'GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n'.repeat(2000));
  await a.collect('closed', 100 + 20 - 64);
  await transfer(net, prose(50_000));
  expect((await get('/healthz')).status).toBe(200);
  expect(await gateway.stop()).toBe(0);
});
