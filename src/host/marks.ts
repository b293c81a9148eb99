/**
 * The firewall marks, and the numbers by which a gateway knows its own routes and rules.
 *
 * We use only a mark's lowest seven bits, because other software tests the rest:
 *
 *     0x80        the AWS VPC CNI, Cilium         0x4000, 0x8000   kube-proxy
 *     0xf00       Cilium, Istio, mwan3            0xff0000         Tailscale, OpenWrt's pbr, Weave, kube-router
 *     0x2000      Podman, the CNI plugins         0xffff0000       Calico, Cilium
 *
 * The values also avoid the small numbers that administrators pick, and the low bits of WireGuard's 0xca6c.
 */
export const MARK_MASK = 0x7f;
/** Keeps a packet out of the tunnels. All gateways share it, so that none takes in another's outer packets. */
export const SOCKET_MARK = 0x68;
/** Keeps a packet in the tunnel, though it comes from one of the host's outer addresses. */
export const INSIDE_MARK = 0x48;

/** Each kind of routing table has a block of this many numbers, in which a hash of the device's name picks one. */
const BLOCK = 0x2000;
/** plan/claims.ts and plan/rules.ts say what each is for. A killed gateway of version 0.2 leaves a table in block 1. */
const BLOCKS = { leftover: 1, sealed: 2, inner: 3, outer: 4, dns: 5 };

export type Tables = Readonly<Record<keyof typeof BLOCKS, number>>;

/** A device's routing tables. They follow from its name, so that a restart finds what the last run left. */
export function tablesOf(name: string): Tables {
  const hash = [...name].reduce((sum, letter) => (sum * 31 + letter.charCodeAt(0)) % BLOCK, 0);
  return Object.fromEntries(
    Object.entries(BLOCKS).map(([kind, block]) => [kind, block * BLOCK + hash]),
  ) as Tables;
}

/** The table of one of the devices that links name; see plan/link-routes.ts. */
export function linkTable(tables: Tables, position: number): number {
  return (tables.sealed << 16) + position;
}

export function isOwnTable(tables: Tables, table: number): boolean {
  return table >>> 16 === tables.sealed || Object.values(tables).includes(table);
}

/** What a rule tests a mark against. A table's number goes outside the mask, where it only shows whose rule this is. */
export function signedMark(tables: Tables, mark: number): number {
  return ((tables.sealed << 16) | mark) >>> 0;
}

export function isSignedBy(tables: Tables, mark: number): boolean {
  return [tables.sealed, tables.leftover].includes(mark >>> 16);
}

export const NFT_TABLE_PREFIX = 'ipcomp-';
