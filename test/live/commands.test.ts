import { expect } from 'vitest';
import { noise, prose } from '../support/data.js';
import { CLI, FAST_PATHS } from '../support/lab.js';
import { network, test, transfer, tunnel } from '../support/live.js';
import { udp } from '../support/packets.js';

const FLAGS = ['run', '--endpoint', '203.0.113.2', '--allowed-ips', '198.51.100.2'];

test('each thing that a start can lack has its own message', async () => {
  const { a } = await network({ wire: false });
  const fails = async (wrapper, message, ...flags) => {
    const [command, ...args] = [...wrapper, process.execPath, CLI, ...FLAGS, ...flags];
    const { code, stderr } = await a.run(command, args);
    expect(code).toBe(1);
    expect(stderr).toEqual(expect.stringContaining(message));
  };
  const after = (script) => ['unshare', '--mount', 'sh', '-ec', `${script}; exec "$@"`, 'sh'];
  await fails(['setpriv', '--bounding-set', '-net_admin'], 'needs the NET_ADMIN capability');
  await fails(['setpriv', '--bounding-set', '-net_raw'], 'need the NET_RAW capability');
  await fails(after('mount -t tmpfs none /dev/net'), '/dev/net/tun is missing');

  const first = await a
    .spawn(process.execPath, [CLI, ...FLAGS, '--carrier', 'udp'])
    .says('the gateway is up');
  await fails([], 'the interface ipcomp0 already exists');
  await fails([], 'UDP port 10108 is in use', '--interface', 'other', '--carrier', 'udp');
  await fails([], 'metrics on 127.0.0.1:10108: the port is in use', '--interface', 'other');
  expect(await a.sh('ip link')).not.toContain('other');

  await a.sh('ip link delete ipcomp0');
  expect(await first.exited).toBe(1);
  expect(first.stderr).toEqual(expect.stringContaining('ipcomp0: cannot go on'));
});

test('status tells the truth about a loss and a saving, as text, as JSON and live', async () => {
  const net = await tunnel({ a: { name: 'a "<b>" \\ é', send: { codec: 'lzs' } } });
  expect((await net.a.ipcomp('status')).stdout).toMatch(
    /no traffic yet[^]*peer: a "<b>" \\ é\n[^]*sends: lzs \(CPI 3, level default\)[^]*last heard: never/,
  );
  await net.b.call('sink', 7000);
  await net.a.call('inject', [udp(noise(972))], { rounds: 10 });
  await net.b.collect('udp7000', 10);
  expect((await net.a.ipcomp('status', '-c', net.ga.file)).stdout).toMatch(
    /10.0 kB inner, 10.2 kB wire, ratio 0.98, saved nothing, cost 200 B[^]*udp\/7000 +10 /,
  );
  const { body } = await net.ga.get('/metrics');
  expect(body).toContain('ipcomp_wire_bytes_total{peer="a \\"<b>\\" \\\\ é",direction="tx"} 10200');
  expect(body).toMatch(/size_bytes_bucket{direction="tx",le="512"} 0\n.*le="1024"} 10\n/);
  const labels = body.match(/{.*}/g);
  expect(labels.filter((each) => /udp|7000/.test(each))).toEqual([]); // services stay out of Prometheus

  const watch = net.a.spawn(process.execPath, [CLI, 'status', '--watch']);
  await watch.says('now: 0 bit/s inner');
  await transfer(net, prose(500_000));
  await watch.says('bit/s wire, ratio');
  const terminal = net.a.spawn('script', ['-qec', `${process.execPath} ${CLI} status --watch`, '/dev/null']);
  await terminal.says('Press q to leave');
  terminal.child.stdin.write('q');
  expect(await terminal.exited).toBe(0);
  expect((await net.a.ipcomp('status', '--health')).code).toBe(0);
  const status = JSON.parse((await net.a.ipcomp('status', '--json')).stdout);
  expect(status.tx.ratio).toBeGreaterThan(2);
  expect(status.offloads).toEqual(FAST_PATHS);
  expect(FAST_PATHS || status.deflate_library === 'zlib').toBe(true);

  const codes = await Promise.all(
    [['/healthz'], ['/../package.json'], ['/status', { method: 'POST' }]].map((request) =>
      net.ga.get(...request),
    ),
  );
  expect(codes.map(({ status }) => status)).toEqual([200, 404, 405]);
  await net.ga.process.stop();
  expect(await net.a.ipcomp('status')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no gateway answers'),
  });
});
