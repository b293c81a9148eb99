import fc from 'fast-check';
import { expect, test } from 'vitest';
import { address, addressWithLength } from '../src/config/values.js';
import { formatRoute } from '../src/host/kernel/routes.js';
import { tablesOf } from '../src/host/marks.js';
import { withOurs, withoutOurs } from '../src/host/name-servers.js';
import { planHost } from '../src/host/plan/plan.js';
import { intervalsOf } from '../src/host/plan/prefixes.js';
import { situationAtRest } from '../src/host/plan/situation.js';
import { changesBetween } from '../src/host/routing.js';
import { atOnce } from '../src/slices.js';
import { contains, covers, networkOf } from '../src/wire/address.js';
import { encrypted } from './support/encryption.js';
import { HOST, configOf, device, nameServers, route } from './support/host.js';

const FULL = { ...encrypted(), allowed_ips: ['0.0.0.0/0'] };
const SPLIT = { ...encrypted(), allowed_ips: ['10.1.0.0/16'] };
const PLAIN = { allowed_ips: ['0.0.0.0/0'] };
const ROUTER = '192.168.1.1';

const withRoutes = (...routes) => ({ routes: [...HOST.routes, ...routes] });
const withDevice = (added, ...routes) => ({ devices: [...HOST.devices, added], ...withRoutes(...routes) });
const LAN = device('lan', ['10.1.5.1/24']);
const WIREGUARD = device('wg0', ['10.7.0.1/24'], { isTunnel: true });
const onUplink = (...addresses) => ({ devices: HOST.devices.with(0, device('eth0', addresses)) });

function planOf(peer, { host, own, ...more } = {}) {
  return atOnce(
    planHost({ ...situationAtRest(configOf(peer, own), { ...HOST, ...host }), running: true, ...more }),
  );
}

/** What the kernel does with a program's packet, by the plan's rules and tables. `host` is the host's own routing. */
function fateOf({ rules, routes }, to, port = 443) {
  const target = address(to);
  const ours = rules.filter(({ version }) => version === (target.length === 4 ? 4 : 6));
  for (const rule of ours.toSorted((a, b) => a.priority - b.priority)) {
    const isOthers = rule.from || rule.oif || rule.iif || (rule.mark & rule.mask) !== 0;
    if (isOthers || (rule.to && !covers(rule.to, target)) || (rule.destinationPorts ?? [port])[0] !== port)
      continue;
    if (rule.action === 'goto') break;
    if (rule.action === 'unreachable') return 'refused';
    const [best] = routes
      .filter(({ table, prefix }) => table === rule.target && covers(prefix, target))
      .sort((a, b) => b.prefix.length - a.prefix.length || a.metric - b.metric);
    if (best && best.type !== 'throw') return best.type === 'unicast' ? 'tunnel' : 'refused';
  }
  return routes.some(({ table, prefix }) => table === 254 && covers(prefix, target)) ? 'tunnel' : 'host';
}

const kinds = ({ problems }) => problems.map(({ kind }) => kind);

// Each row gives a packet's fate while the gateway runs, and then while it does not.
test.each([
  ["the hub's network", SPLIT, {}, '10.1.0.1', 'tunnel refused'],
  ['the internet, beside that', SPLIT, {}, '198.18.0.1', 'host host'],
  ['the internet', FULL, {}, '198.18.0.1', 'tunnel refused'],
  ["the hub's own address", FULL, {}, '203.0.113.2', 'tunnel refused'],
  ['the other IP version', FULL, {}, '2001:db8::1', 'refused refused'],
  [
    'the same, beside two halves',
    { ...FULL, allowed_ips: ['::/1', '8000::/1'] },
    {},
    '198.18.0.1',
    'refused refused',
  ],
  ['the same, beside one half', { ...FULL, allowed_ips: ['0.0.0.0/1'] }, {}, '2001:db8::1', 'host host'],
  ['multicast', FULL, {}, '239.255.255.250', 'host host'],
  ['broadcast', PLAIN, {}, '255.255.255.255', 'host host'],
  [
    'multicast that is asked for',
    { ...FULL, allowed_ips: ['0.0.0.0/0', '239.1.0.0/16'] },
    {},
    '239.1.1.1',
    'tunnel refused',
  ],
  ['a private neighbour', FULL, {}, ROUTER, 'host host'],
  ['a public neighbour', FULL, { host: onUplink('192.0.2.9/24') }, '192.0.2.1', 'tunnel refused'],
  [
    'a subnet that is private only in part',
    FULL,
    { host: onUplink('10.0.0.9/7') },
    '10.1.0.1',
    'tunnel refused',
  ],
  ["a subnet that is the hub's", SPLIT, { host: onUplink('10.1.0.9/16') }, '10.1.0.1', 'tunnel refused'],
  [
    "a subnet round the tunnel's",
    FULL,
    { host: onUplink('10.0.0.9/8'), own: { addresses: ['10.108.0.2/24'] } },
    '10.108.0.1',
    'tunnel refused',
  ],
  [
    'a route from DHCP',
    SPLIT,
    { host: withRoutes(route('10.1.0.0/17', 'eth0', ROUTER)) },
    '10.1.0.1',
    'tunnel refused',
  ],
  [
    'the same with no router',
    SPLIT,
    { host: withRoutes(route('10.1.0.0/17', 'eth0')) },
    '10.1.0.1',
    'tunnel refused',
  ],
  [
    'the same for the whole prefix',
    SPLIT,
    { host: withRoutes(route('10.1.0.0/16', 'eth0', ROUTER)) },
    '10.1.0.1',
    'tunnel refused',
  ],
  [
    'the same, with no default route',
    SPLIT,
    { host: withDevice({ ...LAN, isLeased: true }, route('10.1.0.0/17', 'lan', '10.1.5.2')) },
    '10.1.0.1',
    'tunnel refused',
  ],
  [
    'the same, once the default has gone',
    SPLIT,
    { host: { routes: [route('10.1.0.0/17', 'eth0', ROUTER)] }, knownUplinks: ['eth0'] },
    '10.1.0.1',
    'tunnel refused',
  ],
  [
    'the same, unencrypted',
    PLAIN,
    { host: withRoutes(route('10.1.0.0/17', 'eth0', ROUTER)) },
    '10.1.0.1',
    'host host',
  ],
  ['a LAN', FULL, { host: withDevice(LAN, route('10.1.5.0/24', 'lan')) }, '10.1.5.2', 'host host'],
  ['what is listed', FULL, { own: { outside: ['198.18.0.0/24'] } }, '198.18.0.1', 'host host'],
  [
    "the same, within the hub's network",
    SPLIT,
    { own: { outside: ['10.1.7.0/24'] } },
    '10.1.7.1',
    'host host',
  ],
  ['the rest of that network', SPLIT, { own: { outside: ['10.1.7.0/24'] } }, '10.1.8.1', 'tunnel refused'],
  ['with no kill switch', FULL, { own: { kill_switch: false } }, '198.18.0.1', 'tunnel host'],
  ['with routes left to others', FULL, { own: { routes: false } }, '198.18.0.1', 'host host'],
  ['unencrypted', PLAIN, {}, '198.18.0.1', 'tunnel host'],
  [
    'a name server behind the hub',
    { allowed_ips: ['10.1.0.0/16'], endpoint: 'hub.example.net' },
    { host: { nameServers: nameServers(['10.1.0.53']) } },
    '10.1.0.53',
    'tunnel host',
  ],
])('%s', (_, peer, situation, to, expected) => {
  const fates = [true, false].map((running) => fateOf(planOf(peer, { ...situation, running }), to));
  expect(fates.join(' ')).toBe(expected);
});

test("DNS to the uplink's router is refused and listed, unless it is let out or no tunnel covers it", () => {
  const host = { nameServers: nameServers([ROUTER]) };
  const outcomes = [
    [FULL],
    [FULL, { outside: [ROUTER] }],
    [FULL, { dns: ['10.1.0.53'] }],
    [SPLIT],
    [PLAIN],
  ].map(([peer, own]) => {
    const plan = planOf(peer, { host, own });
    return [fateOf(plan, ROUTER, 53), fateOf(plan, ROUTER, 853), ...kinds(plan)].join(' ');
  });
  expect(outcomes).toEqual([
    'refused refused dns_blocked',
    'host host',
    'refused refused',
    'host host',
    'host host',
  ]);
});

test.each([
  ['a public one', nameServers(['198.18.0.53']), []],
  [
    'the same, which systemd-resolved asks by the uplink',
    nameServers(['198.18.0.53'], { isResolved: true }),
    ['dns_blocked'],
  ],
  ['one of the other IP version', nameServers(['2001:db8::53']), ['dns_blocked']],
])('a full tunnel and a name server: %s', (_, servers, expected) => {
  expect(kinds(planOf(FULL, { host: { nameServers: servers } }))).toEqual(expected);
});

test.each([
  ['a prefix', SPLIT, route('10.1.0.0/16', 'wg0')],
  ['a default route in a table of its own', FULL, route('0.0.0.0/0', 'wg0', undefined, { table: 51820 })],
  ['half of one', FULL, route('0.0.0.0/1', 'wg0')],
])('another VPN keeps %s that it had first, and not one that was ours', (_, peer, rival) => {
  const host = {
    ...withDevice(WIREGUARD, rival),
    rules: [{ action: 'lookup', target: 51820, mask: -1, inverted: true }],
  };
  const yielded = planOf(peer, { host });
  expect([fateOf(yielded, '10.1.0.1'), fateOf(yielded, '2001:db8::1'), ...kinds(yielded)]).toEqual([
    'host',
    'host',
    'route_taken',
  ]);
  expect(kinds(planOf(peer, { host: { ...host, own: planOf(peer) } }))).toEqual([]);
});

test.each([
  ['serves one source', route('0.0.0.0/0', 'wg0', undefined, { table: 200 })],
  ['is a standby', route('0.0.0.0/0', 'wg0', undefined, { metric: 900 })],
  ['is the only one of its IP version', route('::/0', 'wg0')],
])("another VPN's default route that %s takes nothing from a full tunnel", (_, other) => {
  const rules = [{ action: 'lookup', target: 200, mask: 0, from: addressWithLength('10.7.0.1') }];
  const plan = planOf(
    { ...FULL, allowed_ips: ['0.0.0.0/0', '::/0'] },
    { host: { ...withDevice(WIREGUARD, other), rules } },
  );
  expect([fateOf(plan, '198.18.0.1'), fateOf(plan, '2001:db8::1'), ...kinds(plan)]).toEqual([
    'tunnel',
    'tunnel',
  ]);
});

test('a VPN that is the only way out is an uplink', () => {
  const host = { devices: [WIREGUARD, HOST.devices[1]], routes: [route('0.0.0.0/0', 'wg0')] };
  expect(fateOf(planOf(FULL, { host }), '198.18.0.1')).toBe('tunnel');
});

test('a stopped gateway of another name that blocks our prefix is listed', () => {
  const left = planOf(SPLIT, { own: { name: 'old0' }, running: false });
  const { problems } = planOf(SPLIT, { host: { rules: left.rules, ...withRoutes(...left.routes) } });
  expect(problems).toMatchObject([
    { kind: 'route_taken', remedy: expect.stringContaining('down --interface old0') },
  ]);
});

test("whatever routes an uplink's router adds, none of them moves a packet", () => {
  const bytes = fc
    .uint8Array({ minLength: 4, maxLength: 4 })
    .map((each) => each.with(0, 10 + (each[0] % 2)).with(1, each[1] % 3));
  const prefixes = fc.array(
    fc.record({ address: bytes, length: fc.integer({ min: 0, max: 32 }) }).map(networkOf),
  );
  fc.assert(
    fc.property(fc.constantFrom(FULL, SPLIT), prefixes, bytes, fc.boolean(), (peer, added, to, running) => {
      const host = withRoutes(...added.map((prefix) => ({ ...route('0.0.0.0/0', 'eth0', ROUTER), prefix })));
      expect(fateOf(planOf(peer, { host, running }), to.join('.'))).toBe(
        fateOf(planOf(peer, { running }), to.join('.')),
      );
    }),
  );
});

test('a prefix that moves to another table is there before it goes from the first', () => {
  const [before, after] = [planOf(SPLIT), planOf(SPLIT, { own: { outside: ['10.1.7.0/24'] } })];
  const verbs = atOnce(changesBetween(before, after, 'ipcomp0', HOST)).map(({ verb }) => verb);
  expect([...new Set(verbs)]).toEqual(['add', 'remove']);
  expect(verbs.lastIndexOf('add')).toBeLessThan(verbs.indexOf('remove'));
  expect(atOnce(changesBetween(after, after, 'ipcomp0', HOST))).toEqual([]);
  expect(after.routes.map(formatRoute)).toContain(
    `unreachable 10.1.0.0/16 table ${tablesOf('ipcomp0').inner} metric 3`,
  );
});

test("the firewall's intervals hold just the addresses whose longest match is included", () => {
  const prefix = fc
    .record({
      address: fc.integer({ min: 0, max: 255 }).map((n) => Uint8Array.of(n, 0, 0, 0)),
      length: fc.integer({ min: 0, max: 8 }),
    })
    .map(networkOf);
  fc.assert(
    fc.property(fc.array(prefix), fc.array(prefix), (included, excluded) => {
      const intervals = intervalsOf(included, excluded);
      const edges = intervals.flatMap(({ start, end }) => [start[0], end?.[0] ?? 256]);
      expect(edges).toEqual([...new Set(edges)].sort((a, b) => a - b));
      const first = Array.from({ length: 256 }, (_, n) => n);
      const longest = (prefixes, n) =>
        Math.max(
          -1,
          ...prefixes
            .filter((each) => contains(each, addressWithLength(`${n}.0.0.0/8`)))
            .map(({ length }) => length),
        );
      expect(
        first.filter((n) => intervals.some(({ start, end }) => n >= start[0] && n < (end?.[0] ?? 256))),
      ).toEqual(first.filter((n) => longest(included, n) > longest(excluded, n)));
    }),
    { numRuns: 40 },
  );
});

test.each([
  '',
  'nameserver 192.168.1.1',
  '# by hand\r\nsearch lan\r\nnameserver\t::1\r\n',
  'options edns0\nnameserver 10.0.0.1\n\n',
])('resolv.conf %j has only our servers, and comes back as it was', (text) => {
  const changed = withOurs(withOurs(text, 'ipcomp0', ['10.9.0.1']), 'ipcomp0', ['10.1.0.53', 'fd00::53']);
  expect(changed.match(/^nameserver.*/gm)).toEqual(['nameserver 10.1.0.53', 'nameserver fd00::53']);
  expect(withoutOurs(changed)).toBe(text);
});

const LINKS = [
  { name: 'wire', device: 'eth0' },
  { name: 'modem', device: 'wwan0', endpoint: '10.1.9.9' },
];

test("a link's device is an uplink while it is missing, has no route, or is a tunnel's", () => {
  const modem = device('wwan0', ['100.64.0.2/24']);
  for (const host of [{}, withDevice(modem), withDevice({ ...modem, isTunnel: true })]) {
    const { uplinks, routes } = planOf({ ...FULL, links: LINKS }, { host });
    expect(uplinks.devices).toEqual(['eth0', 'wwan0']);
    expect(routes.some((each) => each.device === 'wwan0')).toBe('devices' in host);
  }
});

test("the gateway's own packets get past a prefix that covers the second link's endpoint", () => {
  const { routes } = planOf({ ...SPLIT, links: LINKS });
  expect(routes.map(({ table }) => table)).toContain(tablesOf('ipcomp0').outer);
});

test.each([
  ['no filter', { rpFilter: 0 }, [], []],
  ['a strict filter', { rpFilter: 1 }, [route('0.0.0.0/0', 'wwan0')], ['4 50000']],
  ['a loose filter', { rpFilter: 2 }, [route('0.0.0.0/0', 'wwan0')], []],
  ['a loose filter and no route', { rpFilter: 2 }, [], ['4 50000']],
  ['a device that is down', { rpFilter: 1, up: false }, [], []],
  ['IPv6 by a modem with no route', { isPointToPoint: true }, [], ['6 wwan0']],
  ['IPv6 by a modem with one', { isPointToPoint: true }, [route('::/0', 'wwan0')], []],
])("a link's own table, with %s", (_, keys, routes, expected) => {
  const host = withDevice(device('wwan0', ['100.64.0.2/24', '2001:db8:9::2/64'], keys), ...routes);
  const peers = [
    {
      name: 'b',
      address: address('10.1.9.9'),
      local: address('100.64.0.2'),
      localPort: 50_000,
      device: 'wwan0',
    },
  ];
  const rulesOf = (running) =>
    planOf({ ...FULL, links: LINKS }, { host, peers, running })
      .rules.filter(({ target }) => target >= 2 ** 30)
      .map(({ version, sourcePorts, oif }) => `${version} ${sourcePorts?.[0] ?? oif}`);
  expect(rulesOf(true)).toEqual(expected);
  expect(rulesOf(false)).toEqual([]);
});
