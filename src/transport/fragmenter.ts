/** Cuts an outer IP packet to the path's MTU, and sends the pieces by a raw socket, which the kernel never does for us. */
import { randomInt } from 'node:crypto';
import { allocate } from '../bytes.js';
import type { Route } from '../path/path.js';
import { Verdict } from '../stats/verdict.js';
import { emitFragment, fragmentPayloadBytes } from '../wire/fragment.js';
import { Packet } from '../wire/packet.js';
import { MAX_OUTER_BYTES, type TransportContext } from './transport.js';

/** Where the whole packet is to be put. A thread's transports share it, since each uses it within one call. */
export const unfragmentedBytes = allocate(MAX_OUTER_BYTES);
const unfragmented = new Packet();
let identification = randomInt(2 ** 30);

export function sendFragments(context: TransportContext, length: number): void {
  const { path, buffer } = context;
  const step = unfragmented.parse(unfragmentedBytes, 0, length)
    ? fragmentPayloadBytes(unfragmented, path.mtu)
    : 0;
  if (step <= 0) return context.countDirect(length, Verdict.too_big);
  // Never zero in its low half, which would have the kernel number each IPv4 fragment differently.
  do identification = (identification + 1) % 2 ** 30;
  while ((identification & 0xffff) === 0);
  for (let from = unfragmented.payloadStart; from < length; from += step) {
    const to = Math.min(from + step, length);
    const start = buffer.reserve('raw', path.route as Route, false);
    const written = emitFragment(unfragmented, from, to, identification, buffer.bytes, start);
    context.transmit(written, 0, written, 1, to === length);
  }
}
