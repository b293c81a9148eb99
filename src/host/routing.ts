/** Carries out the routing plan, follows its changes, and puts back what others remove. */
import type { IpVersion } from '../wire/address.js';
import { type Failure, ipBatch, ipEach } from './iproute.js';
import { tableOf } from './marks.js';
import { type DesiredRouting, type Step, plan, spareAddresses } from './routing-plan.js';

const VERSIONS = [4, 6] as const;

export interface RepairResult {
  /** The commands that put something back. */
  readonly restored: string[];
  readonly failed: Failure[];
}

export class Routing {
  mtu = 0;
  private readonly applied = { 4: new Map<string, Step>(), 6: new Map<string, Step>() };

  constructor(private readonly name: string) {}

  async setMtu(mtu: number): Promise<void> {
    await ipBatch(4, [`link set dev ${this.name} mtu ${mtu}`]);
    // With no link-local address, the kernel sends no router solicitations down a metered link.
    await ipEach(6, [`link set dev ${this.name} addrgenmode none`]);
    this.mtu = mtu;
  }

  /** Restores an MTU that others changed, and removes the link-local address that rising to 1,280 adds. */
  async restoreMtu(): Promise<void> {
    await this.setMtu(this.mtu);
    await ipEach(6, [`address flush dev ${this.name} scope link`]);
  }

  async setLinkUp(): Promise<void> {
    await ipBatch(4, [`link set dev ${this.name} up`]);
  }

  /**
   * Adds the new before it removes the old, so that no packet meets a gap. If `strict`, a step that the kernel
   * refuses is an error; otherwise it is left to `repair`.
   */
  async apply(wanted: DesiredRouting, strict: boolean): Promise<void> {
    if (wanted.mtu !== this.mtu) await this.setMtu(wanted.mtu);
    for (const version of VERSIONS) {
      const [before, after] = [this.applied[version], plan(this.name, wanted, version)];
      const added = [...after.values()].filter(({ set }) => !before.has(set));
      // Compared by their `remove` commands, since a route may be replaced in place.
      const staying = new Set(commands(after.values(), 'remove'));
      const removals = commands(before.values(), 'remove').filter((remove) => !staying.has(remove));
      if (strict) await this.addAllOrNone(version, added);
      else await ipEach(version, commands(added, 'set'));
      this.applied[version] = after;
      if (!removals.some((command) => command.startsWith('address'))) await ipEach(version, removals);
      else {
        // Removing an address also removes the subnet's other addresses, and at times routes.
        const spare = spareAddresses(this.name, wanted, version);
        const again = commands(after.values(), 'add');
        await ipEach(version, [
          ...commands(spare, 'add'),
          ...removals,
          ...again,
          ...commands(spare, 'remove'),
        ]);
      }
    }
  }

  /** Adds everything again. What the kernel does not refuse as a duplicate was missing. */
  async repair(): Promise<RepairResult> {
    const result: RepairResult = { restored: [], failed: [] };
    for (const version of VERSIONS) {
      const all = commands(this.applied[version].values(), 'add');
      const failures = await ipEach(version, all);
      const refused = new Set(failures.map(({ command }) => command));
      result.restored.push(...all.filter((command) => !refused.has(command)));
      result.failed.push(...failures.filter(({ message }) => !/exists|already assigned/.test(message)));
    }
    return result;
  }

  /** Removes what would outlast the device: the rules, and the table. */
  async clear(): Promise<void> {
    const table = tableOf(this.name);
    // Version 0.1 used the table's number as the whole mark.
    const ours = new RegExp(
      `^(\\d+):\\s+(not )?from .*?fwmark (0x${table.toString(16)}(?:[\\da-f]{4})?(?:/\\w+)?) `,
      'gm',
    );
    for (const version of VERSIONS) {
      const rules = await ipBatch(version, ['rule show']).catch(() => '');
      const removals = [...rules.matchAll(ours)].map(
        ([, priority, not = '', marked]) => `rule del priority ${priority} ${not}fwmark ${marked}`,
      );
      if (removals.length > 0 || this.applied[version].size > 0)
        await ipEach(version, [...removals, `route flush table ${table}`]);
    }
  }

  private async addAllOrNone(version: IpVersion, steps: readonly Step[]): Promise<void> {
    try {
      await ipBatch(version, commands(steps, 'set'));
    } catch (error) {
      await ipEach(version, commands(steps, 'remove'));
      throw error;
    }
  }
}

function commands(steps: Iterable<Step>, which: keyof Step): string[] {
  return [...steps].map((step) => step[which]);
}
