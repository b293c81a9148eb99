import { expect, test } from 'vitest';
import { describeConfig } from '../../src/config/describe.js';
import { loadConfig } from '../../src/config/load.js';
import { yamlSource } from '../../src/config/yaml-source.js';
import { scratch } from '../support/cli.js';

function load(ppp, where = 'device: /dev/ttyS0') {
  const file = scratch();
  file('secret', 'from a file\n');
  const [inPeer, inPpp] = where.startsWith('device') ? ['', `${where}, `] : [`${where}, `, ''];
  const peer = `{ name: b, carrier: ppp, allowed_ips: 198.51.100.2, ${inPeer}ppp: { ${inPpp}${ppp} } }`;
  return loadConfig(yamlSource(file('gateway.yaml', `peers: [${peer}]`))).config;
}

test('secrets are read as text or from a file, and are never written out', () => {
  const config = load(
    'auth: { name: a, secret_file: secret, require: pap, peer_name: b, peer_secret: 0071 }',
  );
  expect(config.peers[0].ppp.auth).toMatchObject({
    name: 'a',
    secret: 'from a file',
    require: { method: 'pap', name: 'b', secret: '0071' },
  });
  expect(describeConfig(config)).toMatch(/secret_file: \S+secret\n[^]*peer_secret: \(hidden\)/);
  expect(describeConfig(config)).not.toMatch(/from a file|0071/);
});

test('PAP is allowed only by its key', () => {
  const configs = ['', ', allow_pap: true'].map((more) => load(`auth: { name: a, secret: s${more} }`));
  expect(configs.map(({ peers }) => peers[0].ppp.auth.allowPap)).toEqual([false, true]);
});

test('Van Jacobson compression is on for a device, unless turned off', () => {
  const configs = [load(''), load('van_jacobson: false'), load('', 'endpoint: 192.0.2.2')];
  expect(configs.map(({ peers }) => peers[0].ppp.vanJacobson)).toEqual([true, false, false]);
  expect(() => load('van_jacobson: true', 'endpoint: 192.0.2.2')).toThrow('ppp.van_jacobson: over UDP');
});

test.each([
  ['secret: s', 'secret: the peer will want a name'],
  ['name: a', 'name: there is no secret'],
  ['name: a, secret: s, secret_file: secret', 'secret_file: secret is given too'],
  [`name: a, secret: ${'ä'.repeat(128)}`, 'secret: it has 256 bytes; give 1 to 255'],
  ['require: chap, peer_secret: s', 'require: the name to expect is missing'],
  ['require: chap, peer_name: b', 'require: the secret to expect is missing'],
  ['peer_name: b, peer_secret: s', 'peer_secret: the peer is not asked'],
])('an auth section that lacks something, or has too much, is refused: %#', (auth, message) => {
  expect(() => load(`auth: { ${auth} }`)).toThrow(`peers[0].ppp.auth.${message}`);
});
