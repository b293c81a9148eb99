import { expect, test } from 'vitest';
import { checkHost } from '../src/host/checks.js';
import { encrypted } from './support/encryption.js';
import { HOST, configOf, device } from './support/host.js';

const STRICT = { devices: [device('eth0', ['192.168.1.5/24'], { rpFilter: 1 })] };
const CLOUD = { devices: [device('eth0', ['192.0.2.9/32'])] };
const TUNL0 = { devices: [device('tunl0', [])] };
const linksBy = (...names) => ({
  ...encrypted(),
  allowed_ips: ['10.0.0.0/8'],
  links: names.map((name) => ({ name, device: name })),
});
const TWO_STRICT = { devices: [...STRICT.devices, device('eth1', ['192.168.2.5/24'], { rpFilter: 1 })] };

test.each([
  ['a network elsewhere', { allowed_ips: ['198.51.100.0/24'] }, {}, {}, []],
  ['everything', { allowed_ips: ['0.0.0.0/0', '::/0'] }, {}, {}, []],
  ['the LAN itself', { allowed_ips: ['192.168.1.0/24'] }, {}, {}, ['lan_overlap']],
  ['a host on the LAN', { allowed_ips: ['fd00:1::7'] }, {}, {}, ['lan_overlap']],
  ['a network around the LAN', { allowed_ips: ['192.168.0.0/16'] }, {}, {}, ['lan_overlap, harmless']],
  ['a router on no subnet', { allowed_ips: ['192.168.0.0/16'] }, {}, CLOUD, ['lan_overlap']],
  ['the LAN, with routes left to others', { allowed_ips: ['192.168.1.0/24'] }, { routes: false }, {}, []],
  ['transport mode to a neighbour', { mode: 'transport', endpoint: '192.168.1.7' }, {}, {}, []],
  ['transport mode under the filter', { mode: 'transport' }, {}, STRICT, ['rp_filter']],
  ['a tunnel under the filter', { allowed_ips: ['0.0.0.0/0'] }, {}, STRICT, []],
  ['IPv6 where there is none', { allowed_ips: ['::/0'] }, {}, { ipv6: false }, ['ipv6_disabled']],
  ['carrier ip beside tunl0', { allowed_ips: ['10.0.0.0/8'] }, {}, TUNL0, ['kernel_tunnel, harmless']],
  ['carrier udp beside tunl0', { allowed_ips: ['10.0.0.0/8'], carrier: 'udp' }, {}, TUNL0, []],
  ["a link's missing device", linksBy('eth0', 'wwan0'), {}, {}, ['link_device_missing, harmless']],
  ['two links under the filter', linksBy('eth0', 'eth1'), {}, TWO_STRICT, []],
  [
    'the same, with routes left to others',
    linksBy('eth0', 'eth1'),
    { routes: false },
    TWO_STRICT,
    ['rp_filter'],
  ],
])('%s', (_, peer, own, host, expected) => {
  const findings = checkHost(configOf(peer, own), { ...HOST, ...host });
  expect(findings.map(({ kind, harmless }) => (harmless ? `${kind}, harmless` : kind))).toEqual(expected);
});
