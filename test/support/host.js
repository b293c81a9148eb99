// Hosts as a survey finds them, for the tests of the host plan and the checks.
import { loadConfig } from '../../src/config/load.js';
import { address, addressWithLength } from '../../src/config/values.js';
import { yamlSource } from '../../src/config/yaml-source.js';

export const device = (name, addresses, more) => ({
  name,
  up: true,
  mtu: 1500,
  rpFilter: 0,
  addresses: addresses.map(addressWithLength),
  ...more,
});

export const route = (prefix, name, router, more) => ({
  table: 254,
  type: 'unicast',
  prefix: addressWithLength(prefix),
  device: name,
  router: router && address(router),
  metric: 0,
  protocol: 3,
  ...more,
});

export const nameServers = (upstream, more) => ({ upstream: upstream.map(address), ...more });

/** A site behind a home router. */
export const HOST = {
  devices: [device('eth0', ['192.168.1.5/24', 'fd00:1::5/64']), device('ipcomp0', ['198.51.100.1/24'])],
  routes: [route('0.0.0.0/0', 'eth0', '192.168.1.1')],
  rules: [],
  own: { routes: [], rules: [] },
  versions: [4, 6],
  ipv6: true,
  nameServers: nameServers([]),
  serverPorts: [[1, 32767]],
};

export function configOf(peer, own = {}) {
  const text = JSON.stringify({ interface: own, peers: [{ name: 'b', endpoint: '203.0.113.2', ...peer }] });
  return loadConfig(yamlSource('gateway.yaml', text)).config;
}
