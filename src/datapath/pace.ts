import type { PeerConfig } from '../config/config.js';
import { type Pace, bytesPerMs } from '../queue/pacer.js';

/** How fast a peer may be sent to, if it has a limit: its `rate` or its `ppp.speed`, whichever is slower. */
export function paceOf({ rate, linkOverheadBytes: overheadBytes, ppp }: PeerConfig): Pace | undefined {
  const paces = [
    { rate, bitsPerByte: 8, overheadBytes },
    { rate: ppp?.speed ?? 0, bitsPerByte: ppp?.device === undefined ? 8 : 10, overheadBytes },
  ];
  return paces.filter((pace) => pace.rate > 0).sort((a, b) => bytesPerMs(a) - bytesPerMs(b))[0];
}
