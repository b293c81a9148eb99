import { expect, test } from 'vitest';
import { loadConfig } from '../src/config/load.js';
import { yamlSource } from '../src/config/yaml-source.js';
import { checkHost } from '../src/host/checks.js';
import { encrypted } from './support/encryption.js';

const device = (name, addresses, more) => ({
  name,
  up: true,
  mtu: 1500,
  addresses,
  strictlyFiltered: false,
  ...more,
});
const HOST = {
  devices: [device('eth0', ['192.168.1.5/24', 'fd00:1::5/64']), device('ipcomp0', ['198.51.100.1/24'])],
  routers: [{ address: '192.168.1.1', device: 'eth0' }],
  ipv6: true,
};
const STRICT = { devices: [device('eth0', ['192.168.1.5/24'], { strictlyFiltered: true })] };
const CLOUD = { devices: [device('eth0', ['192.0.2.9/32'])] };
const TUNL0 = { devices: [device('tunl0', [])] };
const ADDRESSED = { addresses: ['198.51.100.1/24'] };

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
  ['a subnet under the filter', { allowed_ips: ['10.0.0.0/8'] }, {}, STRICT, []],
  ['everything under the filter', { allowed_ips: ['0.0.0.0/0'] }, ADDRESSED, STRICT, ['rp_filter, harmless']],
  [
    'the same with encrypt',
    { allowed_ips: ['0.0.0.0/0'], ...encrypted() },
    ADDRESSED,
    STRICT,
    ['rp_filter, harmless'],
  ],
  [
    "the endpoint's network with encrypt",
    { allowed_ips: ['203.0.113.0/24'], ...encrypted() },
    ADDRESSED,
    STRICT,
    ['rp_filter'],
  ],
  ['the same with no inner address', { allowed_ips: ['0.0.0.0/0'] }, {}, STRICT, ['rp_filter']],
  ['IPv6 where there is none', { allowed_ips: ['::/0'] }, {}, { ipv6: false }, ['ipv6_disabled']],
  ['carrier ip beside tunl0', { allowed_ips: ['10.0.0.0/8'] }, {}, TUNL0, ['kernel_tunnel, harmless']],
  ['carrier udp beside tunl0', { allowed_ips: ['10.0.0.0/8'], carrier: 'udp' }, {}, TUNL0, []],
])('%s', (_, peer, own, host, expected) => {
  const text = JSON.stringify({ interface: own, peers: [{ name: 'b', endpoint: '203.0.113.2', ...peer }] });
  const findings = checkHost(loadConfig(yamlSource('gateway.yaml', text)).config, { ...HOST, ...host });
  expect(findings.map(({ kind, harmless }) => (harmless ? `${kind}, harmless` : kind))).toEqual(expected);
});
