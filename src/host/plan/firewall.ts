/** The rules of the gateway's own nftables table, for the things that routing cannot do. guard.ts has the kill switch's. */
import * as icmp from '../../wire/icmp.js';
import { IPV4, IPV6, TCP, UDP } from '../../wire/protocol.js';
import * as tcp from '../../wire/tcp.js';
import { native32 } from '../kernel/netlink.js';
import type { PortRange } from '../kernel/rules.js';
import * as nft from '../kernel/ruleset.js';
import { INSIDE_MARK, MARK_MASK, SOCKET_MARK } from '../marks.js';
import {
  VERSIONS,
  addMark,
  addressSets,
  comesBy,
  connectionMarked,
  deviceSet,
  hasByte,
  hasProtocol,
  hasVersion,
  leavesBy,
  marked,
  testsFor,
} from './matches.js';
import { DNS_PORTS } from './rules.js';
import type { Uplinks } from './uplinks.js';

// Of a tracked connection.
const SOURCE_NAT = 0x10;
const DESTINATION_NAT = 0x20;
const [ORIGINAL, REPLY] = [0, 1];
const NEW = 8;

const BEFORE_CONNTRACK = -350;
const BEFORE_NAT = -150;
const AFTER_NAT = 200;

const ASKED_SERVERS = { maxSize: 4, timeoutMs: 600_000 };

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
  const translated = [...leavesBy(device), ...has(SOURCE_NAT | DESTINATION_NAT)];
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
  const refusals = VERSIONS.flatMap(({ version, portUnreachable, protocolAt }, i) =>
    [IPV4, IPV6].map((protocol) => [
      ...toPeer[i],
      ...hasProtocol(icmp.MESSAGES[version].protocol),
      ...portUnreachable.flatMap((value, at) => hasByte(at, value)),
      ...hasByte(icmp.HEADER_BYTES + protocolAt, protocol),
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
  clientPorts: readonly number[],
): nft.Ruleset {
  const store = (mark: number): nft.Expression[] => [
    nft.connection('mark'),
    nft.bitwise(native32(~MARK_MASK), native32(mark)),
    nft.STORE_CONNECTION_MARK,
  ];
  const remember = (mark: number): nft.Expression[] => [...connectionMarked(0), ...store(mark)];
  const recall = (mark: number): nft.Expression[] => [
    ...connectionMarked(mark),
    ...marked(0),
    ...addMark(mark),
  ];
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
  const opening = [tcpWithSyn(true), isServed(nft.DESTINATION_PORT), hasProtocol(TCP, true)];
  const arriving = testsFor('uplink', 'DESTINATION').flatMap((toHost) => [
    [...toHost, ...comesBy(device), ...store(INSIDE_MARK)],
    [...toHost, ...hasProtocol(UDP), nft.DESTINATION_PORT, nft.isIn('clients'), ...remember(INSIDE_MARK)],
    ...opening.map((kind) => [...toHost, ...kind, ...byUplink, ...remember(SOCKET_MARK)]),
  ]);
  const mayBeTheirs = [goes(REPLY), [nft.connection('state'), ...nft.hasAny(NEW)]];
  const leaving = testsFor('uplink', 'SOURCE').flatMap((fromHost) => [
    ...mayBeTheirs.map((test) => [
      ...fromHost,
      ...isServed(nft.SOURCE_PORT),
      ...test,
      ...marked(0),
      ...remember(SOCKET_MARK),
    ]),
    [...fromHost, ...marked(0), ...remember(INSIDE_MARK)],
  ]);
  // Only the answers go outside: a port may be forwarded to a host behind the tunnel.
  const forwarded = [[...goes(REPLY), ...recall(SOCKET_MARK)], recall(INSIDE_MARK)];
  const servers = serverPorts.map(([first, last]) => ({
    start: nft.portKey(first),
    end: nft.portKey(last + 1),
  }));
  return {
    sets: [
      ...addressSets('uplink', uplinks.addresses),
      deviceSet('entrances', uplinks.devices),
      { name: 'servers', key: 'port', intervals: servers },
      { name: 'clients', key: 'port', elements: clientPorts.map(nft.portKey) },
    ],
    chains: [
      { name: 'arriving', hook: 'prerouting', priority: BEFORE_NAT, rules: [...arriving, ...forwarded] },
      {
        name: 'leaving',
        hook: 'output',
        priority: BEFORE_NAT,
        reroutes: true,
        rules: [...leaving, ...[SOCKET_MARK, INSIDE_MARK].map(recall)],
      },
    ],
  };
}

/** Notes the name servers that this host asks through the tunnel, so that the gateway can ask them outside it. */
export function askedServerRules(device: string): nft.Ruleset {
  const queries = [UDP, TCP].flatMap((protocol) =>
    DNS_PORTS.map((port) => [...hasProtocol(protocol), nft.DESTINATION_PORT, nft.is(nft.portKey(port))]),
  );
  const rules = VERSIONS.flatMap(({ version, header, bytes }) =>
    queries.map((query) => [
      ...leavesBy(device),
      ...hasVersion(version),
      ...query,
      nft.field('network', header.DESTINATION, bytes),
      nft.addToSet(`asked${version}`),
    ]),
  );
  return {
    sets: VERSIONS.map(({ version }) => ({
      name: `asked${version}`,
      key: `ipv${version}`,
      dynamic: ASKED_SERVERS,
    })),
    chains: [{ name: 'queries', hook: 'output', priority: 0, rules }],
  };
}
