/** Keeps the gateway's own nftables table, on a host that needs one, and watches the host's forward chains. */
import { existsSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../errors.js';
import type { NetfilterNeed } from '../health/host.js';
import { NETFILTER } from './kernel/netlink.js';
import { type DroppingChain, Nftables } from './kernel/nftables.js';
import { FIREWALL_GROUP, Notifications } from './kernel/notifications.js';
import { NFT_TABLE_PREFIX } from './marks.js';
import { GUARD_CHAIN } from './plan/guard.js';
import type { HostPlan } from './plan/plan.js';
import { setting } from './survey.js';

/** Reading every rule of a large firewall takes time, so while they keep changing it is done this seldom. */
const RULE_CHECK_TICKS = 3;
/** A table that is changed more often than this in a second waits for the next. */
const MAX_REFILLS_PER_TICK = 10;

export class Netfilter {
  /** Why the table that is needed could not be made, and what fails without it. */
  refusal: { error: string; need: NetfilterNeed } | undefined;
  /** A chain of the host's that drops what is forwarded to or from our device. */
  blockingChain: DroppingChain | undefined;
  private readonly table: string;
  private kernel: { nftables: Nftables; changes: Notifications } | undefined;
  private wanted: HostPlan['firewall'] = {};
  /** False at first too: a crash, or a saved ruleset, may have left a table. */
  private isFilled = false;
  private refills = 0;
  private rulesChanged = true;
  private ticksSinceCheck = RULE_CHECK_TICKS;

  constructor(private readonly device: string) {
    this.table = NFT_TABLE_PREFIX + device;
  }

  apply(wanted: HostPlan['firewall']): void {
    if (this.isFilled && isDeepStrictEqual(wanted, this.wanted)) return;
    this.wanted = wanted;
    this.fill();
  }

  /** To be called about once a second. */
  tick(): void {
    this.refills = 0;
    if (!this.isFilled) this.fill();
    if (this.kernel === undefined || ++this.ticksSinceCheck < RULE_CHECK_TICKS || !this.rulesChanged) return;
    [this.rulesChanged, this.ticksSinceCheck] = [false, 0];
    this.blockingChain = this.kernel.nftables.chainBlocking(this.device);
  }

  /** Whether the host is seen to use conntrack. */
  hostTracks(): boolean {
    const connections = setting('netfilter/nf_conntrack_count');
    if (connections === undefined) return false; // asking further would have the kernel load modules
    try {
      return connections > 0 || this.open().nftables.hasNat();
    } catch {
      return false; // the kernel has no nftables
    }
  }

  /** The name servers that this host's programs have asked through the tunnel, if the plan notes them. */
  askedServers(): Uint8Array[] {
    const sets = this.wanted.askedServers?.sets ?? [];
    return sets.flatMap(({ name }) => this.kernel?.nftables.elements(this.table, name) ?? []);
  }

  /** Leaves the table as it is. */
  close(): void {
    this.kernel?.nftables.close();
    this.kernel?.changes.close();
    this.kernel = undefined;
  }

  private fill(): void {
    const [need] = Object.keys(this.wanted) as (NetfilterNeed | undefined)[];
    if (need === undefined && this.kernel === undefined && !isLoaded()) return;
    const parts = Object.values(this.wanted);
    [this.isFilled, this.refusal] = [true, undefined];
    try {
      const { nftables, changes } = this.open();
      nftables.fill(this.table, {
        sets: parts.flatMap(({ sets }) => sets),
        chains: parts.flatMap(({ chains }) => chains),
      });
      changes.take(() => false);
      // The event of a flush just now would have been taken with ours.
      this.isFilled = need === undefined || nftables.tables().includes(this.table);
    } catch (error) {
      this.refusal = need && { error: messageOf(error), need };
    }
  }

  private open(): NonNullable<Netfilter['kernel']> {
    this.kernel ??= {
      nftables: new Nftables(),
      changes: new Notifications(NETFILTER, FIREWALL_GROUP, () => this.restore()),
    };
    return this.kernel;
  }

  private restore(): void {
    this.rulesChanged = true;
    if (!this.kernel?.changes.take(({ body }) => body.includes(`${this.table}\0`))) return;
    this.isFilled = false;
    if (++this.refills <= MAX_REFILLS_PER_TICK) this.fill();
  }
}

/** The devices for which the host has a table of ours, as a saved ruleset can bring back. Only root is told. */
export function devicesWithTables(): string[] {
  if (!isLoaded()) return [];
  const nftables = new Nftables();
  const tables = nftables.tablesWithChain(GUARD_CHAIN);
  nftables.close();
  return tables.flatMap((table) =>
    table.startsWith(NFT_TABLE_PREFIX) ? [table.slice(NFT_TABLE_PREFIX.length)] : [],
  );
}

/** Whether asking about nftables would load no module. */
function isLoaded(): boolean {
  return (
    existsSync('/sys/module/nf_tables') ||
    !existsSync('/proc/modules') ||
    setting('netfilter/nf_conntrack_count') !== undefined
  );
}
