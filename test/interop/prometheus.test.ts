import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { parse } from 'yaml';
import { prose } from '../support/data.js';
import { encrypted } from '../support/encryption.js';
import { testWith } from '../support/interop.js';
import { ROOT, until } from '../support/lab.js';
import { transfer, tunnel } from '../support/live.js';

testWith(
  'prometheus',
  'promtool',
  'socat',
)("Prometheus scrapes a gateway, and the rules and Grafana's queries work on it", async () => {
  const net = await tunnel({
    wire: false,
    peer: encrypted(),
    a: { name: 'b "\\ é' },
    b: { endpoint: undefined },
  });
  await net.ga.reload({
    ...net.ga.config,
    state_dir: 'state',
    peers: [{ ...net.ga.config.peers[0], quota: '100GB', links: [{ name: 'lte é', quota: '50GB' }] }],
  });
  await transfer(net, prose(100_000));
  await net.a.sh(`promtool check metrics < ${net.lab.file('metrics', (await net.ga.get('/metrics')).body)}
    promtool test rules ${ROOT}test/interop/alerts.test.yml`);

  const hosts = net.lab.file('hosts', '127.0.0.1 near far\n');
  await net.a.sh(`mount --bind ${hosts} /etc/hosts`);
  net.a.spawn('socat', ['tcp-listen:10109,bind=127.0.0.1,fork', 'tcp:127.0.0.1:10108']); // far's port
  await net.a
    .spawn('prometheus', [
      `--config.file=${ROOT}deploy/prometheus/prometheus.yml`,
      '--storage.tsdb.path=data',
      '--web.listen-address=127.0.0.1:9090',
    ])
    .says('Server is ready');
  const api = async (path) =>
    JSON.parse((await net.a.call('get', `http://127.0.0.1:9090/api/v1/${path}`)).body);
  const query = async (expression) =>
    (await api(`query?query=${encodeURIComponent(expression)}`)).data.result;
  const flowing = async () => {
    await transfer(net, prose(100_000));
    return (await query('rate(ipcomp_wire_bytes_total{instance="near:10108"}[1m]) > 0')).length === 2;
  };
  await until(flowing, 'two scrapes', 40_000);

  const dashboard = JSON.parse(readFileSync('deploy/grafana/dashboard.json', 'utf8'));
  for (const { expr } of dashboard.panels.flatMap(({ targets }) => targets)) {
    const series = await query(
      expr.replaceAll('$instance', 'near:10108').replaceAll('$__rate_interval', '1m'),
    );
    expect(
      series.filter(({ value }) => Number.isFinite(Number(value[1]))),
      expr,
    ).not.toEqual([]);
  }
  const { rules } = parse(readFileSync('deploy/prometheus/alerts.yml', 'utf8')).groups[0];
  expect((await api('rules')).data.groups[0].rules).toHaveLength(rules.length);
  for (const { expr } of rules) {
    // These two have no series while all is well, and while no peer has a rate.
    const names = expr.match(/ipcomp_(?!problem|queue)\w+|^up/g) ?? [];
    for (const name of names) expect(await query(name), name).not.toEqual([]);
    expect(await query(expr), expr).toEqual([]);
  }
});
