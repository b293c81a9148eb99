// What the configuration and the commands make of `encrypt`.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { loadConfig } from '../../src/config/load.js';
import { yamlSource } from '../../src/config/yaml-source.js';
import { problems, withPeer } from '../config/support.js';
import { ipcomp, scratch } from '../support/cli.js';
import { keyOf } from '../support/encryption.js';
import { pcap, udp } from '../support/packets.js';
import { OUTER } from '../support/sites.js';
import { carries, fresh, siteAndHub } from './support.js';

const KEY = `key: ${keyOf(1)}`;

test.each([
  [withPeer('carrier: udp', 'encrypt: true'), 'encrypt needs a key'],
  [withPeer(KEY, 'encrypt: true'), 'encrypt needs carrier udp, not ip'],
  [withPeer('carrier: ppp', KEY, 'encrypt: true'), 'encrypt needs carrier udp, not ppp'],
  [`workers: 2\n${withPeer('carrier: udp', KEY, 'encrypt: true')}`, 'one thread'],
  [withPeer('carrier: udp', KEY, 'encryption: true'), 'encrypt'],
  [withPeer('carrier: udp', KEY, 'encrypt: true'), 'accepted'],
])('configuration %# is answered with "%s"', (text, expected) => {
  expect(problems(text)).toContain(expected);
  expect(problems(text)).not.toContain(keyOf(1));
});

test('init makes a key even between fixed addresses, and says what compression leaks', () => {
  const path = scratch();
  const flags = 'init --encrypt --history full --hub-endpoint 192.0.2.1 --site-endpoint 192.0.2.2';
  const { stdout } = ipcomp(flags.split(' '), { cwd: path('.') });
  const key = Buffer.from(readFileSync(path('site.key'), 'utf8'), 'base64');
  for (const name of ['hub.yaml', 'site.yaml']) {
    const [peer] = loadConfig(yamlSource(path(name))).config.peers;
    expect(peer.encrypt).toBe(true);
    expect(peer.carrier).toBe('udp');
    expect(key.equals(peer.key)).toBe(true);
  }
  expect(stdout).toContain('codec: none');
});

test("analyze adds each carrier's bytes, and gives WireGuard's", () => {
  const packets = Array.from({ length: 300 }, () => fresh());
  const file = scratch()('in.pcap', pcap(packets));
  const reports = [[], ['--carrier', 'udp'], ['--encrypt']].map((flags) =>
    JSON.parse(ipcomp(['analyze', file, '--json', ...flags]).stdout),
  );
  const [onIp, ...others] = reports.map(
    ({ results }) => results.find(({ mode }) => mode === 'tunnel').wire_bytes,
  );
  expect(others).toEqual([onIp + 300 * 8, onIp + 300 * 26]);
  expect(reports[2].wireguard_wire_bytes).toBe(
    packets.reduce((total, { length }) => total + 60 + ((length + 15) & ~15), 0),
  );
  expect(new Set(reports[2].results.map(({ mode }) => mode))).toEqual(new Set(['tunnel', 'history']));
});

test('decode says that a capture is encrypted', () => {
  const net = siteAndHub();
  carries(net);
  const path = scratch();
  const packets = net.wire.map(({ bytes }) => udp(bytes, { ...OUTER[4], sport: 10108, dport: 10108 }));
  const { stdout, stderr } = ipcomp(['decode', path('link.pcap', pcap(packets)), path('out.pcap')]);
  expect(stdout + stderr).toContain(`${packets.length} packets are encrypted`);
});
