/** Keeps the gateway's own nftables table, on a host that needs one, and watches the host's forward chains. */
import { existsSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../errors.js';
import type { NetfilterNeed } from '../health/host.js';
import type { Uplinks } from './checks.js';
import { catchAllRules, natRules, returnPathRules } from './netfilter-rules.js';
import * as nft from './nftables.js';
import { type Device, setting } from './survey.js';

const NOTHING: nft.Contents = { sets: [], chains: [] };
/** Reading every rule of a large firewall takes time, so while they keep changing it is done this seldom. */
const RULE_CHECK_TICKS = 3;

export interface Needs {
  /** The endpoints of the peers of carrier `ip`, by mode. */
  readonly transport: readonly Uint8Array[];
  readonly tunnel: readonly Uint8Array[];
  /** The kernel's catch-all tunnels that could take the peers' plain packets. */
  readonly catchAlls: readonly Device[];
  /** Beside a full tunnel: the devices by which the host reaches the internet, and their addresses. */
  readonly uplinks: Uplinks;
}

export class Netfilter {
  /** Why the table that is needed could not be made, and what fails without it. */
  refusal: { error: string; need: NetfilterNeed } | undefined;
  /** A chain of the host's that drops what is forwarded to or from our device. */
  blockingChain: nft.DroppingChain | undefined;
  /** Whether the host is seen to use conntrack. Our NAT rules wait for that, as they would turn it on. */
  private tracks = false;
  private table: nft.Table | undefined;
  /** Undefined while unknown: a crash, or a saved ruleset, may have left a table. */
  private contents: nft.Contents | undefined;
  private rulesChanged = true;
  private ticksSinceCheck = RULE_CHECK_TICKS;

  constructor(private readonly device: string) {}

  /** To be called about once a second. */
  apply({ transport, tunnel, catchAlls, uplinks }: Needs): void {
    const { device } = this;
    if (transport.length > 0) this.tracks ||= this.hostTracks();
    const up = catchAlls.flatMap((each) => (each.up ? [each.name] : []));
    const parts: Record<NetfilterNeed, nft.Contents> = {
      nat: this.tracks && transport.length > 0 ? natRules(device, transport) : NOTHING,
      catchAll: catchAlls.length > 0 && tunnel.length > 0 ? catchAllRules(up, tunnel) : NOTHING,
      returnPath:
        uplinks.addresses.length > 0 ? returnPathRules(device, uplinks.devices, uplinks.addresses) : NOTHING,
    };
    const need = (Object.keys(parts) as NetfilterNeed[]).find((each) => parts[each] !== NOTHING);
    if (need === undefined && this.table === undefined && !isLoaded()) return;
    const contents = {
      sets: Object.values(parts).flatMap(({ sets }) => sets),
      chains: Object.values(parts).flatMap(({ chains }) => chains),
    };
    const changed = this.table?.takeChanges();
    this.rulesChanged ||= changed !== undefined;
    if (changed === 'ours' || !isDeepStrictEqual(contents, this.contents)) this.fill(contents, need);
    if (++this.ticksSinceCheck >= RULE_CHECK_TICKS && this.rulesChanged) this.checkRules();
  }

  close(): void {
    if (this.contents?.chains.length) this.fill(NOTHING, undefined);
    this.table?.close();
    this.table = undefined;
  }

  private fill(contents: nft.Contents, need: NetfilterNeed | undefined): void {
    [this.contents, this.refusal] = [contents, undefined];
    try {
      this.open().fill(contents);
    } catch (error) {
      this.refusal = need && { error: messageOf(error), need };
    }
  }

  private checkRules(): void {
    [this.rulesChanged, this.ticksSinceCheck] = [false, 0];
    this.blockingChain = this.table?.chainBlocking(this.device);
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

/** Whether asking about nftables would load no module. */
function isLoaded(): boolean {
  return (
    existsSync('/sys/module/nf_tables') ||
    !existsSync('/proc/modules') ||
    setting('netfilter/nf_conntrack_count') !== undefined
  );
}
