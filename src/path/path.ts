import type { Endpoint } from './endpoint.js';
import { KeyConflict } from './key-conflict.js';
import { Liveness } from './liveness.js';
import { RttEstimator } from './rtt.js';
import type { CongestionWindow } from './window.js';

/** How the host reaches a peer at present. It is plain data, so that it can be sent to a worker thread. */
export interface Route extends Endpoint {
  /** The largest outer packet; 0 while the kernel has no route. */
  readonly mtu: number;
}

export const NO_MTU_LIMIT = 1 << 20;

/** Routes by the peer's name. */
export type Routes = ReadonlyMap<string, Route | undefined>;

/** All that is known of the link to one peer. Every stage feeds it and reads it, and it outlasts a reload. */
export class Path {
  /** Undefined on a serial line, until a name resolves, and until a roaming peer calls. */
  route: Route | undefined = undefined;
  readonly rtt = new RttEstimator();
  readonly liveness = new Liveness();
  /** The share of our recent packets that did not arrive, as the peer last reported it. */
  loss: number | undefined = undefined;
  /** Under `rate: auto`. */
  window: CongestionWindow | undefined = undefined;
  readonly conflict = new KeyConflict();
  /** The largest outer packet that probes have shown to cross, where that is less than the route's MTU. */
  mtuLimit = NO_MTU_LIMIT;

  /** The largest outer packet; 0 while there is no route. */
  get mtu(): number {
    return this.route ? Math.min(this.route.mtu, this.mtuLimit) : 0;
  }
}
