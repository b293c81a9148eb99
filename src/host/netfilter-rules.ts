/**
 * The rules of the gateway's own nftables table, for the things that routing cannot do.
 */
import { versionOf } from '../wire/address.js';
import * as icmp from '../wire/icmp.js';
import * as ipv4 from '../wire/ipv4.js';
import * as ipv6 from '../wire/ipv6.js';
import { ICMP, ICMPV6, IPV4, IPV6, TCP } from '../wire/protocol.js';
import * as tcp from '../wire/tcp.js';
import { INSIDE_MARK, MARK_MASK, SOCKET_MARK } from './marks.js';
import { native32 } from './netlink.js';
import * as nft from './nftables.js';
import { DNS_SERVICES } from './routing-plan.js';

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
const NEW = 8;

const BEFORE_CONNTRACK = -350;
const BEFORE_NAT = -150;
const AFTER_NAT = 200;
/** Returns a set of the addresses for each IP version, and the expressions that match a packet against it. */
function addressSets(
  name: string,
  addresses: readonly Uint8Array[],
  end: 'SOURCE' | 'DESTINATION',
): { sets: nft.KeySet[]; tests: nft.Expression[][] } {
  return {
    sets: FAMILIES.map(({ key, version }) => ({
      name: name + version,
      key,
      elements: addresses.filter((address) => versionOf(address) === version),
    })),
    tests: FAMILIES.map(({ version, nfproto, bytes, header }) => [
      nft.meta('nfproto'),
      nft.is(Uint8Array.of(nfproto)),
      nft.field('network', header[end], bytes),
      nft.isIn(name + version),
    ]),
  };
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
const comesBy = (device: string): nft.Expression[] => [nft.meta('iifname'), nft.isNamed(device)];

/**
 * NAT beside transport mode. A plain packet passes conntrack on its way to the TUN device, and again when we
 * send it. If the first pass translated it, the second takes it for a new connection that clashes with its own,
 * and gives it another port; so the second is not tracked. And what the host forwards stays out of the device,
 * to be masqueraded on the interface that the host's rules name. Answers from a published port do enter it.
 */
export function natRules(device: string, endpoints: readonly Uint8Array[]): nft.Contents {
  const { sets, tests: toPeer } = addressSets('transport', endpoints, 'DESTINATION');
  const has = (status: number): nft.Expression[] => [nft.connection('status'), ...nft.hasAny(status)];
  const published = [...has(DESTINATION_NAT), nft.connection('direction'), nft.is(Uint8Array.of(REPLY))];
  const translated = [nft.meta('oifname'), nft.isNamed(device), ...has(SOURCE_NAT | DESTINATION_NAT)];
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
export function catchAllRules(up: readonly string[], endpoints: readonly Uint8Array[]): nft.Contents {
  const { sets, tests: fromPeer } = addressSets('tunnel', endpoints, 'SOURCE');
  const toPeer = addressSets('tunnel', endpoints, 'DESTINATION').tests;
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
    sets,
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
 * Beside a full tunnel, a connection to one of the uplinks' addresses is answered the way that it came. A routing rule
 * already sends whatever has such a source outside. These add the ports that NAT passes on to containers; and they
 * keep inside what came through the tunnel, and the new connections that this host makes from those addresses.
 */
export function returnPathRules(
  device: string,
  uplinks: readonly string[],
  addresses: readonly Uint8Array[],
): nft.Contents {
  const { sets, tests: toHost } = addressSets('uplink', addresses, 'DESTINATION');
  const fromHost = addressSets('uplink', addresses, 'SOURCE').tests;
  const remember = (mark: number): nft.Expression[] => [
    ...connectionMarked(0),
    nft.connection('mark'),
    withBits(mark),
    nft.STORE_CONNECTION_MARK,
  ];
  const recall = [SOCKET_MARK, INSIDE_MARK].map((mark) => [
    ...connectionMarked(mark),
    ...marked(0),
    ...addMark(mark),
  ]);
  const inbound = [nft.connection('direction'), nft.is(Uint8Array.of(ORIGINAL))];
  const isNew = [...marked(0), nft.connection('state'), ...nft.hasAny(NEW)];
  // Conntrack also calls a connection new if it began before conntrack did, like the SSH session that starts us.
  const opens = [
    ...hasProtocol(TCP),
    nft.field('transport', tcp.FLAGS, 1),
    nft.bitwise(Uint8Array.of(tcp.SYN)),
    nft.is(Uint8Array.of(0), true),
  ];
  const arriving = toHost.flatMap((test) => [
    [...test, ...comesBy(device), ...remember(INSIDE_MARK)],
    ...uplinks.map((name) => [...test, ...comesBy(name), ...inbound, ...remember(SOCKET_MARK)]),
  ]);
  // A look-up that bypasses the tunnel must keep its route.
  const lookUps = DNS_SERVICES.map(([protocol, port]) => [
    ...hasProtocol(protocol),
    nft.field('transport', 2, 2),
    nft.is(Uint8Array.of(port >> 8, port)),
    ...isNew,
    nft.ACCEPT,
  ]);
  const leaving = fromHost.flatMap((test) =>
    [opens, hasProtocol(TCP, true)].map((kind) => [...test, ...kind, ...isNew, ...remember(INSIDE_MARK)]),
  );
  return {
    sets,
    chains: [
      { name: 'arriving', hook: 'prerouting', priority: BEFORE_NAT, rules: [...arriving, ...recall] },
      {
        name: 'leaving',
        hook: 'output',
        priority: BEFORE_NAT,
        reroutes: true,
        rules: [...lookUps, ...leaving, ...recall],
      },
    ],
  };
}
