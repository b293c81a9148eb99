/** What is counted for a peer, or for one of its links, on one day. */
import type { Bytes } from '../stats/peer-counters.js';

export enum Column {
  txInner,
  txWire,
  rxInner,
  rxWire,
  /** The part of the wire bytes that carried no inner packet. */
  own,
  /** What `overhead` adds to the wire bytes. Only quotas count it. */
  overhead,
  /** The part of the wire bytes that was encrypted, and what WireGuard would have sent in their place. */
  encrypted,
  wireGuard,
}
export const COLUMNS = Column.wireGuard + 1;

export type Row = number[];

export function rowOf(first: ArrayLike<number> = []): Row {
  const row = [];
  for (let i = 0; i < COLUMNS; i++) row.push(first[i] ?? 0);
  return row;
}

export function rowWith(column: Column, bytes: number): Row {
  return rowOf().with(column, bytes);
}

export const bytesIn = (row: ArrayLike<number>): Bytes => [row[0], row[1], row[2], row[3]];
export const innerIn = (row: ArrayLike<number>): number => row[Column.txInner] + row[Column.rxInner];
export const wireIn = (row: ArrayLike<number>): number => row[Column.txWire] + row[Column.rxWire];
/** What a quota counts. */
export const billedIn = (row: ArrayLike<number>): number => wireIn(row) + row[Column.overhead];
