/**
 * The gateway's own nftables table, for two things that routing cannot do. A host that needs neither gets none.
 *
 * NAT beside transport mode. A plain packet passes conntrack on its way to the TUN device, and again when we
 * send it. If the first pass translated it, the second takes it for a new connection that clashes with its own,
 * and gives it another port; so the second is not tracked. And what the host forwards stays out of the device,
 * to be masqueraded on the interface that the host's rules name. Answers from a published port do enter it.
 *
 * The kernel's catch-all tunnels, such as tunl0. They unwrap each plain packet that we also receive, and check
 * nothing. The outer packet's mark survives that, so their copy can be told from others' traffic, and dropped.
 */
import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../errors.js';
import { versionOf } from '../wire/address.js';
import * as ipv4 from '../wire/ipv4.js';
import * as ipv6 from '../wire/ipv6.js';
import { IPV4, IPV6 } from '../wire/protocol.js';
import { native32 } from './netlink.js';
import * as nft from './nftables.js';
import { markOf } from './routing-plan.js';
import { setting } from './survey.js';

const FAMILIES = [
  { key: 'ipv4', version: 4, nfproto: 2, bytes: 4, header: ipv4 },
  { key: 'ipv6', version: 6, nfproto: 10, bytes: 16, header: ipv6 },
] as const;

// Of a tracked connection.
const SOURCE_NAT = 0x10;
const DESTINATION_NAT = 0x20;
const REPLY = 1;

const BEFORE_CONNTRACK = -350;
const AFTER_NAT = 200;
const NOTHING: nft.Contents = { sets: [], chains: [] };

export interface Needs {
  /** The endpoints of the peers of carrier `ip`, by mode. */
  readonly transport: readonly Uint8Array[];
  readonly tunnel: readonly Uint8Array[];
  /** The catch-all tunnels that are up. */
  readonly catchAlls: readonly string[];
}

export class Netfilter {
  /** Why the table that is needed could not be made. */
  refusal: string | undefined;
  /** Whether the host is seen to use conntrack. Our NAT rules wait for that, as they would turn it on. */
  tracks = false;
  private table: nft.Table | undefined;
  private contents = NOTHING;

  constructor(private readonly device: string) {}

  /** To be called about once a second. */
  apply({ transport, tunnel, catchAlls }: Needs): void {
    const mark = markOf(this.device);
    if (transport.length > 0) this.tracks ||= this.hostTracks();
    const parts = [
      this.tracks && transport.length > 0 ? natRules(this.device, mark, transport) : NOTHING,
      catchAlls.length > 0 && tunnel.length > 0 ? catchAllRules(catchAlls, mark, tunnel) : NOTHING,
    ];
    const contents = {
      sets: parts.flatMap(({ sets }) => sets),
      chains: parts.flatMap(({ chains }) => chains),
    };
    if (isDeepStrictEqual(contents, this.contents)) return;
    [this.contents, this.refusal] = [contents, undefined];
    try {
      this.open().fill(contents);
    } catch (error) {
      if (contents.chains.length > 0) this.refusal = messageOf(error);
    }
  }

  close(): void {
    this.table?.close();
    this.table = undefined;
  }

  private open(): nft.Table {
    return (this.table ??= new nft.Table(`ipcomp-${this.device}`));
  }

  private hostTracks(): boolean {
    const connections = setting('netfilter/nf_conntrack_count');
    if (connections === undefined) return false; // asking further would have the kernel load modules
    try {
      return connections > 0 || this.open().hostHasNat();
    } catch {
      return false; // the kernel has no nftables
    }
  }
}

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

const marked = (mark: number): nft.Expression[] => [nft.meta('mark'), nft.is(native32(mark))];

function natRules(device: string, mark: number, endpoints: readonly Uint8Array[]): nft.Contents {
  const { sets, tests: toPeer } = addressSets('transport', endpoints, 'DESTINATION');
  const has = (status: number): nft.Expression[] => [nft.connection('status'), ...nft.hasAny(status)];
  const published = [...has(DESTINATION_NAT), nft.connection('direction'), nft.is(Uint8Array.of(REPLY))];
  const translated = [nft.meta('oifname'), nft.isNamed(device), ...has(SOURCE_NAT | DESTINATION_NAT)];
  const ports = nft.field('transport', 0, 4);
  return {
    sets: [...sets, { name: 'translated', key: 'word', dynamic: { maxSize: 65_535, timeoutMs: 10_000 } }],
    chains: [
      {
        name: 'forwarded',
        hook: 'prerouting',
        priority: AFTER_NAT,
        rules: toPeer.flatMap((test) => [
          [...test, ...published, nft.ACCEPT],
          [...test, ...marked(0), ...nft.setMark(mark)],
        ]),
      },
      {
        name: 'first-pass',
        hook: 'postrouting',
        priority: AFTER_NAT,
        rules: toPeer.map((test) => [...test, ...translated, ports, nft.addToSet('translated')]),
      },
      {
        name: 'second-pass',
        hook: 'output',
        priority: BEFORE_CONNTRACK,
        rules: toPeer.map((test) => [...marked(mark), ...test, ports, nft.isIn('translated'), nft.NO_TRACK]),
      },
    ],
  };
}

function catchAllRules(
  catchAlls: readonly string[],
  mark: number,
  endpoints: readonly Uint8Array[],
): nft.Contents {
  const { sets, tests: fromPeer } = addressSets('tunnel', endpoints, 'SOURCE');
  const plain = [IPV4, IPV6].map((protocol) => [nft.meta('l4proto'), nft.is(Uint8Array.of(protocol))]);
  return {
    sets,
    chains: [
      {
        name: 'outer',
        hook: 'input',
        priority: AFTER_NAT,
        rules: fromPeer.flatMap((test) => plain.map((kind) => [...test, ...kind, ...nft.setMark(mark)])),
      },
      {
        name: 'copies',
        hook: 'prerouting',
        priority: BEFORE_CONNTRACK,
        rules: catchAlls.map((name) => [...marked(mark), nft.meta('iifname'), nft.isNamed(name), nft.DROP]),
      },
    ],
  };
}
