/**
 * Which of a folder's totals are this gateway's. Two gateways may have one folder and one device name, as two containers
 * on a volume do. The first keeps its totals under the device's name, and the next under `NAME~2`. Each holds a lock
 * on a file that lists its peers, by which it finds its own totals again, whichever starts first.
 */
import { closeSync, constants, fchmodSync, ftruncateSync, openSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { markOf } from '../billing/owners.js';
import type { Config } from '../config/config.js';
import { InputError } from '../errors.js';
import { requireAddon } from '../native/addon.js';
import { FILE_MODE, READ_IN_PLACE, makeFolder } from './durable.js';
import { DiskFolder } from './state-folder.js';

const MAX_GATEWAYS = 16;
const MAX_LISTED_PEERS = 100;

const lockOf = (name: string): string => `lock-${name}`;

function linesOf({ peers }: Config): string[] {
  return peers.slice(0, MAX_LISTED_PEERS).flatMap((peer) => [markOf(peer), `${markOf(peer)}\t${peer.name}`]);
}

/** The names that this gateway's totals may have, the likeliest first. */
export function totalsNames(stateDir: string, config: Config): string[] {
  const device = config.interface.name;
  const names = Array.from({ length: MAX_GATEWAYS }, (_, i) => (i === 0 ? device : `${device}~${i + 1}`));
  const [folder, own] = [new DiskFolder(stateDir), new Set(linesOf(config))];
  const scores = names.map(
    (name) =>
      folder
        .read(lockOf(name))
        ?.split('\n')
        .filter((line) => own.has(line)).length,
  );
  const isShared = scores.filter((score) => score !== undefined).length > 1;
  // Totals that list none of its peers are its own only if it is alone, since it may have been given new keys.
  const rankOf = (name: string): number => {
    const score = scores[names.indexOf(name)];
    return score === undefined ? 0 : score || (isShared ? -1 : 0);
  };
  return names.toSorted((a, b) => rankOf(b) - rankOf(a));
}

export class TotalsClaim {
  private listed = '';

  private constructor(
    readonly name: string,
    private readonly fd?: number,
  ) {}

  /** Where no file can be made, none can be overwritten either, and the store reports the fault. */
  static async make(stateDir: string, config: Config): Promise<TotalsClaim> {
    let name = config.interface.name;
    try {
      await makeFolder(stateDir);
      for (name of totalsNames(stateDir, config)) {
        const flags = READ_IN_PLACE | constants.O_RDWR | constants.O_CREAT;
        const fd = openSync(join(stateDir, lockOf(name)), flags, FILE_MODE);
        if (!requireAddon().isLockedByAnother(fd)) return new TotalsClaim(name, fd);
        closeSync(fd);
      }
    } catch {
      return new TotalsClaim(name);
    }
    throw new InputError(
      `${MAX_GATEWAYS} gateways keep their totals in ${stateDir}; give this one its own state_dir`,
    );
  }

  /** To be called with each configuration. */
  list(config: Config): void {
    const text = `${linesOf(config).join('\n')}\n`;
    if (this.fd === undefined || text === this.listed) return;
    try {
      ftruncateSync(this.fd, writeSync(this.fd, text, 0));
      this.listed = text;
      fchmodSync(this.fd, FILE_MODE); // the umask may have taken the owner's bits
    } catch {
      // The store reports a disk that is full.
    }
  }

  release(): void {
    if (this.fd !== undefined) closeSync(this.fd);
  }
}
