/**
 * What an end knows that its peer may have lost in a power cut: the date, and how much of its quotas the peer had used.
 * Both cross with the limits; docs/reference/encryption-format.md specifies them.
 */

/** How far an end trusts its date: its clock has stood still, it has nothing against it, or another clock agrees. */
export enum Trust {
  stale,
  plain,
  sure,
}

export interface Stamp {
  /** The time that it goes by, and what its host's clock shows. Either is NaN if it is plainly wrong. */
  readonly time: number;
  readonly clock: number;
  readonly trust: Trust;
}

/** A peer's stamp, with each time as what is added to our steady clock's to give it. */
export interface Witness extends Stamp {
  /** We call it. */
  readonly isHub: boolean;
}

export interface Count {
  readonly resetsOn: string;
  readonly usedBytes: number;
}

const NUMBER_BYTES = 6;
const MAX_NUMBER = 2 ** (8 * NUMBER_BYTES) - 1;
export const STAMP_BYTES = 2 * NUMBER_BYTES + 1;
const COUNT_BYTES = 2 * NUMBER_BYTES;
/** Some time in the year 2160. */
const MAX_TIME = 6e12;

export function emitStamp(stamp: Stamp | undefined): Buffer {
  const bytes = Buffer.alloc(STAMP_BYTES);
  for (const [i, time] of [stamp?.time, stamp?.clock].entries())
    bytes.writeUIntBE(Math.min(Math.round(time || 0), MAX_NUMBER), NUMBER_BYTES * i, NUMBER_BYTES);
  bytes[2 * NUMBER_BYTES] = stamp?.trust ?? Trust.stale;
  return bytes;
}

export function parseStamp(bytes: Buffer, isHub: boolean, now: number): Witness {
  const [time, clock] = [0, 1]
    .map((i) => bytes.readUIntBE(NUMBER_BYTES * i, NUMBER_BYTES))
    .map((each) => (each > 0 && each <= MAX_TIME ? each - now : NaN));
  return { time, clock, trust: Math.min(bytes[2 * NUMBER_BYTES], Trust.sure), isHub };
}

/** The peer's own count comes first, and then each of its links', in its order. A day is such as 20260401. */
export function emitCounts(counts: readonly (Count | undefined)[]): Buffer {
  const bytes = Buffer.alloc(COUNT_BYTES * (counts.findLastIndex(Boolean) + 1));
  for (const [i, count] of counts.entries()) {
    if (count === undefined) continue;
    bytes.writeUIntBE(Number(count.resetsOn.replaceAll('-', '')), COUNT_BYTES * i, NUMBER_BYTES);
    bytes.writeUIntBE(
      Math.min(Math.round(count.usedBytes), MAX_NUMBER),
      COUNT_BYTES * i + NUMBER_BYTES,
      NUMBER_BYTES,
    );
  }
  return bytes;
}

export function parseCounts(bytes: Buffer): Count[] {
  return Array.from({ length: Math.floor(bytes.length / COUNT_BYTES) }, (_, i) => ({
    resetsOn: String(bytes.readUIntBE(COUNT_BYTES * i, NUMBER_BYTES)).replace(/(..)(..)$/, '-$1-$2'),
    usedBytes: bytes.readUIntBE(COUNT_BYTES * i + NUMBER_BYTES, NUMBER_BYTES),
  }));
}
