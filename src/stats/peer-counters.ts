import { OUTCOMES, VERDICT_NAMES } from './verdict.js';

export const DIRECTIONS = ['tx', 'rx'] as const;
export type Direction = (typeof DIRECTIONS)[number];

/** Inner and wire bytes sent, then inner and wire bytes received. */
export type Bytes = readonly [txInner: number, txWire: number, rxInner: number, rxWire: number];

export const NO_BYTES: Bytes = [0, 0, 0, 0];

export function combine(a: Bytes, b: Bytes): Bytes {
  return [a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]];
}

/** WireGuard's headers and tag, over IPv4, and the packet padded to a multiple of 16. */
export function wireGuardBytes(innerBytes: number): number {
  return 60 + ((innerBytes + 15) & ~15);
}

/** Adds to a link's counts, which are in that order. */
export function countOnLink(
  bytes: Float64Array,
  direction: Direction,
  innerBytes: number,
  wireBytes: number,
): void {
  const at = direction === 'tx' ? 0 : 2;
  bytes[at] += innerBytes;
  bytes[at + 1] += wireBytes;
}

/** One peer's counters in one direction. Wire bytes include what the peer sent and we dropped, since it is paid for. */
export interface DirectionCounters {
  innerBytes: number;
  wireBytes: number;
  /** The wire bytes that carried no inner packet: keepalives, acknowledgements, handshakes and probes. */
  ownBytes: number;
  /** The inner bytes of packets that count as compressed, and saved under a tenth; as with history's headers alone. */
  littleGainBytes: number;
  /** What WireGuard would send for the inner packets. */
  wireGuardBytes: number;
  /** When bytes were last counted, on the steady clock; 0 for never. */
  lastAt: number;
  /** Packets, by verdict. */
  readonly verdicts: number[];
  /** Inner bytes, by outcome. */
  readonly outcomeBytes: number[];
  /** The CPI of the last packet dropped; 0 for none. */
  cpi: number;
}

export type PeerCounters = Readonly<Record<Direction, DirectionCounters>>;

/** A plain array takes less room than a typed one. It is made with fractions, so that V8 stores it as doubles from the start. */
const zeros = (length: number): number[] => new Array<number>(length).fill(0.5).fill(0);

function newDirectionCounters(): DirectionCounters {
  return {
    innerBytes: 0,
    wireBytes: 0,
    ownBytes: 0,
    littleGainBytes: 0,
    wireGuardBytes: 0,
    lastAt: 0,
    verdicts: zeros(VERDICT_NAMES.length),
    outcomeBytes: zeros(OUTCOMES.length),
    cpi: 0,
  };
}

export function newPeerCounters(): PeerCounters {
  return { tx: newDirectionCounters(), rx: newDirectionCounters() };
}

export function addInto<Total extends number[] | Float64Array>(total: Total, part: ArrayLike<number>): Total {
  for (let i = 0; i < part.length; i++) total[i] += part[i];
  return total;
}

function addDirection(total: DirectionCounters, part: DirectionCounters): void {
  total.lastAt = Math.max(total.lastAt, part.lastAt);
  total.innerBytes += part.innerBytes;
  total.wireBytes += part.wireBytes;
  total.ownBytes += part.ownBytes;
  total.littleGainBytes += part.littleGainBytes;
  total.wireGuardBytes += part.wireGuardBytes;
  total.cpi ||= part.cpi;
  addInto(total.verdicts, part.verdicts);
  addInto(total.outcomeBytes, part.outcomeBytes);
}

export function addPeerCounters(total: PeerCounters, part: PeerCounters): PeerCounters {
  for (const direction of DIRECTIONS) addDirection(total[direction], part[direction]);
  return total;
}
