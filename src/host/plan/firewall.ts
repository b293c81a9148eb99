/** The rules of the gateway's own nftables table, for the things that routing cannot do. */
import { type Prefix, versionOf } from '../../wire/address.js';
import * as icmp from '../../wire/icmp.js';
import * as ipv4 from '../../wire/ipv4.js';
import * as ipv6 from '../../wire/ipv6.js';
import { ICMP, ICMPV6, IPV4, IPV6, TCP, UDP } from '../../wire/protocol.js';
import * as tcp from '../../wire/tcp.js';
import { native32 } from '../kernel/netlink.js';
import type { PortRange } from '../kernel/rules.js';
import * as nft from '../kernel/ruleset.js';
import { INSIDE_MARK, MARK_MASK, SOCKET_MARK } from '../marks.js';
import { intervalsOf } from './prefixes.js';
import { DHCP_PORTS, DNS_PORTS } from './rules.js';
import type { Uplinks } from './uplinks.js';

const FAMILIES = [
  {
    key: 'ipv4',
    version: 4,
    nfproto: 2,
    bytes: 4,
    header: ipv4,
    icmp: ICMP,
    portUnreachable: [3, 3],
    protocolAt: ipv4.PROTOCOL,
  },
  {
    key: 'ipv6',
    version: 6,
    nfproto: 10,
    bytes: 16,
    header: ipv6,
    icmp: ICMPV6,
    portUnreachable: [1, 4],
    protocolAt: ipv6.NEXT_HEADER,
  },
] as const;

// Of a tracked connection.
const SOURCE_NAT = 0x10;
const DESTINATION_NAT = 0x20;
const [ORIGINAL, REPLY] = [0, 1];
const LOCAL_ADDRESS = 2;
/** ICMPv6's multicast listener and neighbour discovery messages. */
const LINK_UPKEEP = [130, 131, 132, 133, 134, 135, 136, 143];

const BEFORE_CONNTRACK = -350;
const BEFORE_NAT = -150;
const AFTER_NAT = 200;

/** For each IP version, the expressions that match a packet's address against that version's set of this name. */
function testsFor(name: string, end: 'SOURCE' | 'DESTINATION'): nft.Expression[][] {
  return FAMILIES.map(({ version, nfproto, bytes, header }) => [
    nft.meta('nfproto'),
    nft.is(Uint8Array.of(nfproto)),
    nft.field('network', header[end], bytes),
    nft.isIn(name + version),
  ]);
}

function addressSets(name: string, addresses: readonly Uint8Array[]): nft.KeySet[] {
  return FAMILIES.map(({ key, version }) => ({
    name: name + version,
    key,
    elements: addresses.filter((address) => versionOf(address) === version),
  }));
}

function prefixSets(name: string, included: readonly Prefix[], excluded: readonly Prefix[]): nft.KeySet[] {
  return FAMILIES.map(({ key, version }) => {
    const isOfVersion = ({ address }: Prefix): boolean => versionOf(address) === version;
    return {
      name: name + version,
      key,
      intervals: intervalsOf(included.filter(isOfVersion), excluded.filter(isOfVersion)),
    };
  });
}

function deviceSet(name: string, devices: readonly string[]): nft.KeySet {
  return { name, key: 'device', elements: devices.map(nft.deviceKey) };
}

const holds = (mark: number): nft.Expression[] => [nft.bitwise(native32(MARK_MASK)), nft.is(native32(mark))];
const marked = (mark: number): nft.Expression[] => [nft.meta('mark'), ...holds(mark)];
const connectionMarked = (mark: number): nft.Expression[] => [nft.connection('mark'), ...holds(mark)];
const withBits = (mark: number): nft.Expression => nft.bitwise(native32(~mark), native32(mark));
const addMark = (mark: number): nft.Expression[] => [nft.meta('mark'), withBits(mark), nft.STORE_MARK];
const hasProtocol = (protocol: number, negated = false): nft.Expression[] => [
  nft.meta('l4proto'),
  nft.is(Uint8Array.of(protocol), negated),
];
const comesBy = (device: string): nft.Expression[] => [nft.meta('iifname'), nft.is(nft.deviceKey(device))];

/**
 * NAT beside transport mode. A plain packet passes conntrack on its way to the TUN device, and again when we
 * send it. If the first pass translated it, the second takes it for a new connection that clashes with its own,
 * and gives it another port; so the second is not tracked. And what the host forwards stays out of the device,
 * to be masqueraded on the interface that the host's rules name. Answers from a published port do enter it.
 */
export function natRules(device: string, endpoints: readonly Uint8Array[]): nft.Ruleset {
  const [sets, toPeer] = [addressSets('transport', endpoints), testsFor('transport', 'DESTINATION')];
  const has = (status: number): nft.Expression[] => [nft.connection('status'), ...nft.hasAny(status)];
  const published = [...has(DESTINATION_NAT), nft.connection('direction'), nft.is(Uint8Array.of(REPLY))];
  const translated = [
    nft.meta('oifname'),
    nft.is(nft.deviceKey(device)),
    ...has(SOURCE_NAT | DESTINATION_NAT),
  ];
  return {
    sets: [...sets, { name: 'translated', key: 'ports', dynamic: { maxSize: 65_535, timeoutMs: 10_000 } }],
    chains: [
      {
        name: 'forwarded',
        hook: 'prerouting',
        priority: AFTER_NAT,
        rules: toPeer.flatMap((test) => [
          [...test, ...published, nft.ACCEPT],
          [...test, ...marked(0), ...addMark(SOCKET_MARK)],
        ]),
      },
      {
        name: 'first-pass',
        hook: 'postrouting',
        priority: AFTER_NAT,
        rules: toPeer.map((test) => [...test, ...translated, ...nft.PORTS, nft.addToSet('translated')]),
      },
      {
        name: 'second-pass',
        hook: 'output',
        priority: BEFORE_CONNTRACK,
        rules: toPeer.map((test) => [
          ...marked(SOCKET_MARK),
          ...test,
          ...nft.PORTS,
          nft.isIn('translated'),
          nft.NO_TRACK,
        ]),
      },
    ],
  };
}

/**
 * The kernel's catch-all tunnels, such as tunl0. One that is up unwraps each plain packet that we also receive, and
 * checks nothing. The outer packet's mark survives that, so its copy can be told from others' traffic, and dropped.
 * One that is down answers the packet with "port unreachable", which is dropped too.
 */
export function catchAllRules(up: readonly string[], endpoints: readonly Uint8Array[]): nft.Ruleset {
  const [fromPeer, toPeer] = [testsFor('tunnel', 'SOURCE'), testsFor('tunnel', 'DESTINATION')];
  const refusals = FAMILIES.flatMap((family, i) =>
    [IPV4, IPV6].map((protocol) => [
      ...toPeer[i],
      ...hasProtocol(family.icmp),
      ...family.portUnreachable.flatMap((value, at) => [
        nft.field('transport', at, 1),
        nft.is(Uint8Array.of(value)),
      ]),
      nft.field('transport', icmp.HEADER_BYTES + family.protocolAt, 1),
      nft.is(Uint8Array.of(protocol)),
      nft.DROP,
    ]),
  );
  const marking = fromPeer.flatMap((test) =>
    [IPV4, IPV6].map((protocol) => [
      ...test,
      ...hasProtocol(protocol),
      ...marked(0),
      ...addMark(SOCKET_MARK),
    ]),
  );
  return {
    sets: addressSets('tunnel', endpoints),
    chains: [
      { name: 'outer', hook: 'input', priority: AFTER_NAT, rules: up.length > 0 ? marking : [] },
      {
        name: 'copies',
        hook: 'prerouting',
        priority: BEFORE_CONNTRACK,
        rules: up.map((name) => [...marked(SOCKET_MARK), ...comesBy(name), nft.DROP]),
      },
      { name: 'refusals', hook: 'output', priority: BEFORE_CONNTRACK, rules: refusals },
    ],
  };
}

/**
 * Beside a full tunnel, a connection to one of the uplinks' addresses is answered the way that it came. The routing
 * rules guess at that by the port. These know, and also cover the ports that NAT passes on to containers.
 */
export function returnPathRules(
  device: string,
  uplinks: Uplinks,
  serverPorts: readonly PortRange[],
): nft.Ruleset {
  const store = (mark: number): nft.Expression[] => [
    nft.connection('mark'),
    nft.bitwise(native32(~MARK_MASK), native32(mark)),
    nft.STORE_CONNECTION_MARK,
  ];
  const remember = (mark: number): nft.Expression[] => [...connectionMarked(0), ...store(mark)];
  const recall = [SOCKET_MARK, INSIDE_MARK].map((mark) => [
    ...connectionMarked(mark),
    ...marked(0),
    ...addMark(mark),
  ]);
  const goes = (direction: number): nft.Expression[] => [
    nft.connection('direction'),
    nft.is(Uint8Array.of(direction)),
  ];
  const tcpWithSyn = (isSet: boolean): nft.Expression[] => [
    ...hasProtocol(TCP),
    nft.field('transport', tcp.FLAGS, 1),
    nft.bitwise(Uint8Array.of(tcp.SYN)),
    nft.is(Uint8Array.of(0), isSet),
  ];
  // A connection may be older than conntrack, like the SSH session that starts us. Then its port says who opened it.
  const isServed = (port: nft.Expression): nft.Expression[] => [
    ...tcpWithSyn(false),
    port,
    nft.isIn('servers'),
  ];

  const byUplink = [nft.meta('iifname'), nft.isIn('entrances'), ...goes(ORIGINAL)];
  const arriving = testsFor('uplink', 'DESTINATION').flatMap((toHost) => [
    [...toHost, ...comesBy(device), ...store(INSIDE_MARK)],
    ...[tcpWithSyn(true), isServed(nft.DESTINATION_PORT), hasProtocol(TCP, true)].map((kind) => [
      ...toHost,
      ...kind,
      ...byUplink,
      ...remember(SOCKET_MARK),
    ]),
  ]);
  const leaving = testsFor('uplink', 'SOURCE').flatMap((fromHost) => [
    [...fromHost, ...isServed(nft.SOURCE_PORT), ...marked(0), ...remember(SOCKET_MARK)],
    [...fromHost, ...marked(0), ...remember(INSIDE_MARK)],
  ]);
  const servers = serverPorts.map(([first, last]) => ({
    start: nft.portKey(first),
    end: nft.portKey(last + 1),
  }));
  return {
    sets: [
      ...addressSets('uplink', uplinks.addresses),
      deviceSet('entrances', uplinks.devices),
      { name: 'servers', key: 'port', intervals: servers },
    ],
    chains: [
      { name: 'arriving', hook: 'prerouting', priority: BEFORE_NAT, rules: [...arriving, ...recall] },
      {
        name: 'leaving',
        hook: 'output',
        priority: BEFORE_NAT,
        reroutes: true,
        rules: [...leaving, ...recall],
      },
    ],
  };
}

export interface Guard {
  readonly guarded: readonly Prefix[];
  /** What may leave by an uplink, though it lies within a guarded prefix. */
  readonly open: readonly Prefix[];
  /** The same, for all but DNS. */
  readonly neighbourhood: readonly Prefix[];
  /** The devices by which anything may leave. */
  readonly trusted: readonly string[];
  readonly uplinks: readonly string[];
}

/**
 * The kill switch's second line. It stops what gets round the routing rules: a socket that is bound to an uplink, a
 * rule of the host's that comes before ours, and an exception whose own route has gone.
 */
export function guardRules({ guarded, open, neighbourhood, trusted, uplinks }: Guard): nft.Ruleset {
  const hasPort = (field: nft.Expression, port: number): nft.Expression[] => [
    field,
    nft.is(nft.portKey(port)),
  ];
  const allowed = [
    marked(SOCKET_MARK),
    [nft.meta('oifname'), nft.isIn('trusted')],
    // A device that we do not know yet may be a new bridge, whose containers talk to each other.
    [
      nft.meta('oifname'),
      nft.isIn('untrusted', true),
      nft.SOURCE_TYPE,
      nft.is(native32(LOCAL_ADDRESS), true),
    ],
    [
      ...hasProtocol(UDP),
      ...hasPort(nft.SOURCE_PORT, DHCP_PORTS.client),
      ...hasPort(nft.DESTINATION_PORT, DHCP_PORTS.server),
    ],
    ...LINK_UPKEEP.map((type) => [
      ...hasProtocol(ICMPV6),
      nft.field('transport', 0, 1),
      nft.is(Uint8Array.of(type)),
    ]),
  ];
  const dns = [UDP, TCP].map((protocol) => [...hasProtocol(protocol), nft.DESTINATION_PORT, nft.isIn('dns')]);
  const blocked = [
    ...testsFor('guarded', 'DESTINATION'),
    ...testsFor('neighbourhood', 'DESTINATION').flatMap((test) => dns.map((query) => [...test, ...query])),
  ];
  const rules = [
    ...allowed.map((test) => [...test, nft.ACCEPT]),
    ...blocked.map((test) => [...test, nft.DROP]),
  ];
  return {
    sets: [
      ...prefixSets('guarded', guarded, [...open, ...neighbourhood]),
      ...prefixSets('neighbourhood', neighbourhood, open),
      { name: 'dns', key: 'port', elements: DNS_PORTS.map(nft.portKey) },
      deviceSet('trusted', trusted),
      deviceSet('untrusted', uplinks),
    ],
    chains: [{ name: 'kill-switch', hook: 'postrouting', priority: 0, rules }],
  };
}
