/**
 * Keeps in `state_dir` where each roaming peer is, and the addresses of each host name. After a restart, a hub can
 * then call its idle sites, and a site its hub though DNS is down. It is only a cache: a file that cannot be used is replaced.
 */
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import type { Config } from '../config/config.js';
import { address } from '../config/values.js';
import type { Name } from '../datapath/link/names.js';
import type { PacketWorker } from '../datapath/worker.js';
import { readBounded } from '../files.js';
import { identifierOf } from '../session/encrypted/messages.js';
import { type Steps, flatMapEach, inSlices } from '../slices.js';
import { TokenBucket } from '../token-bucket.js';
import { formatAddress, versionOf } from '../wire/address.js';
import { replaceDurably } from './durable.js';

/** A NAT may give a site a new port for every reading, and the disk may be flash. */
const WRITES = { perSecond: 1 / 600, burst: 10 };
const MAX_FILE_BYTES = 8 << 20;

const ADDRESS = z.union([z.ipv4(), z.ipv6()]);
const STORED = z.object({
  version: z.literal(1),
  peers: z.array(
    z.object({
      name: z.string(),
      key_id: z.number(),
      address: ADDRESS,
      port: z.int().min(1).max(65535),
      local: ADDRESS,
    }),
  ),
  names: z.array(z.object({ host: z.string(), addresses: z.array(ADDRESS) })),
});
type Stored = z.infer<typeof STORED>;

export class EndpointsFile {
  private changed = false;
  private written = '';
  private writing: Promise<void> | undefined;
  private readonly writes = new TokenBucket(WRITES.perSecond, WRITES.burst);

  constructor(private readonly worker: PacketWorker) {}

  /** To be called at the start, once the names have been looked up. */
  restore(): void {
    const { worker } = this;
    const stored = read(pathOf(worker.config));
    const places = new Map(stored?.peers.map((each) => [each.name, each]));
    for (const { config, link, links } of worker.peers.all) {
      for (const name of links.all.flatMap(({ finder }) => finder?.name ?? [])) {
        if (name.addresses.length > 0) continue;
        const addresses = stored?.names.find(({ host }) => host === name.host)?.addresses ?? [];
        name.addresses = addresses
          .map(address)
          .filter((each) => name.family === 0 || versionOf(each) === name.family);
        worker.coordinator.followName(name);
      }
      const place = places.get(config.name);
      if (place === undefined || config.endpoint || !config.keys.map(identifierOf).includes(place.key_id))
        continue;
      const [remote, local] = [place.address, place.local].map(address);
      if (remote.length === local.length) worker.run(() => link.moveTo({ remote, port: place.port, local }));
    }
  }

  /** A route or the configuration has changed. */
  noteChange(): void {
    this.changed = true;
  }

  /** To be called about once a second. */
  tick(now: number): void {
    if (this.changed && this.writing === undefined && this.writes.has(now))
      this.writing = this.save(now).finally(() => (this.writing = undefined));
  }

  async close(): Promise<void> {
    await this.writing;
    if (this.changed) await this.save(0);
  }

  /** The totals are in the same folder, and say if it cannot be written. */
  private async save(now: number): Promise<void> {
    this.changed = false;
    const path = pathOf(this.worker.config);
    if (path === undefined) return;
    const stored = await inSlices(this.gather());
    const text = `${JSON.stringify(stored)}\n`;
    if (path + text === this.written || stored.peers.length + stored.names.length + this.written.length === 0)
      return;
    this.writes.take(now);
    await replaceDurably(path, text).then(
      () => (this.written = path + text),
      () => (this.changed = true),
    );
  }

  private *gather(): Steps<Stored> {
    const names = new Set<Name>();
    const peers = yield* flatMapEach(
      this.worker.peers.all,
      ({ config: { name, keys, endpoint }, path: { route }, links }) => {
        for (const { finder } of links.all) if (finder?.name) names.add(finder.name);
        const key = keys.at(-1);
        if (!key || endpoint || !route) return [];
        const [remote, local] = [route.remote, route.local].map(formatAddress);
        return [{ name, key_id: identifierOf(key), address: remote, port: route.port, local }];
      },
    );
    return {
      version: 1,
      peers,
      names: [...names].map(({ host, addresses }) => ({
        host,
        addresses: addresses.map(formatAddress).sort(),
      })),
    };
  }
}

function pathOf({ stateDir, interface: { name } }: Config): string | undefined {
  return stateDir && join(stateDir, `endpoints-${name}.json`);
}

function read(path: string | undefined): Stored | undefined {
  try {
    return path && statSync(path).isFile()
      ? STORED.parse(JSON.parse(new TextDecoder().decode(readBounded(path, MAX_FILE_BYTES))))
      : undefined;
  } catch {
    return undefined;
  }
}
