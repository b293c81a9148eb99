/** The first worker's own duties: it keeps the links' routes current, and takes what the other workers report. */
import { isDeepStrictEqual } from 'node:util';
import type { Activity } from '../path/activity.js';
import { type Endpoint, sameAddress } from '../path/endpoint.js';
import type { Route } from '../path/path.js';
import { UNLABELLED, newDatagram } from '../transport/transport.js';
import type { InboundRouter } from './inbound-router.js';
import type { Name } from './link/names.js';
import type { PeerTable } from './peer-table.js';
import type { Timer } from './timer-queue.js';
import type { FirstWorker, WorkerContext } from './worker-context.js';

/** With many peers, routes are looked up a few at a time. A refused packet has its own looked up at once. */
const ROUTES_PER_SECOND = 50;

export class Coordinator implements FirstWorker, Timer {
  heapIndex = -1;
  /** The addresses whose routes are to be looked up once the batch in hand has left. */
  private readonly suspects: Uint8Array[] = [];
  private cursor = 0;

  constructor(
    private readonly worker: WorkerContext & { readonly peers: PeerTable; readonly inbound: InboundRouter },
  ) {}

  takeActivity(peer: string, activity: Activity): void {
    this.worker.peers.named(peer)?.noteActivity(activity);
  }

  takeMessage(message: Uint8Array, from: Endpoint): void {
    this.worker.inbound.route('udp', { ...newDatagram(message, UNLABELLED), from });
  }

  followPort(peer: string, port: number): void {
    this.worker.peers.named(peer)?.link.followPort(port);
  }

  noteRefusal(remote: Uint8Array): void {
    this.worker.refusals.add(remote, this.worker.now);
  }

  suspectRoute(remote: Uint8Array): void {
    this.suspects.push(remote);
    this.worker.timers.update(this);
  }

  get wakeAt(): number {
    return this.suspects.length > 0 ? -Infinity : Infinity;
  }

  tick(): void {
    for (const remote of this.suspects.splice(0))
      for (const { links } of this.worker.peers.all)
        for (const link of links.all)
          if (link.path.route && sameAddress(link.path.route.remote, remote)) link.refreshRoute();
  }

  /** To be called about once a second. */
  refreshRoutes(): void {
    const { worker } = this;
    const { all } = worker.peers;
    worker.host?.names.tick();
    this.cursor = this.cursor + ROUTES_PER_SECOND < all.length ? this.cursor + ROUTES_PER_SECOND : 0;
    worker.run(() =>
      all
        .slice(this.cursor, this.cursor + ROUTES_PER_SECOND)
        .forEach(({ links }) => links.all.forEach((link) => link.refreshRoute())),
    );
  }

  /** The host's devices, addresses or routes have changed. A link that has lost its way out is to be left at once, and one that is down tried. */
  followHost(): void {
    const { worker } = this;
    worker.run(() => {
      for (const peer of worker.peers.all) {
        const { all, failover } = peer.links;
        if (!failover?.leads && !all.some(({ isDown }) => isDown)) continue;
        if (failover?.leads) for (const link of all) link.refreshRoute();
        for (const { path } of all) path.liveness.hint(worker.now);
        worker.timers.update(peer);
      }
    });
  }

  /** A name has been looked up. */
  followName(name: Name): void {
    this.worker.run(() => {
      for (const { links } of this.worker.peers.all)
        for (const link of links.all) if (link.finder?.name === name) link.refreshRoute();
    });
  }

  routeChanged(name: string, place: number, before: Route | undefined): void {
    const { peers, events, isFirst } = this.worker;
    const peer = peers.named(name);
    if (peer === undefined) return;
    const link = peer.links.all[place];
    peers.place(peer, link);
    const { route } = link.path;
    // A peer that only calls in needs a route of its own only if it is within the tunnel's routes.
    const isPlanned =
      link.config.endpoint !== undefined || [before, route].some((each) => each && peers.covers(each.remote));
    const hasMoved = !isDeepStrictEqual(routedPartsOf(before), routedPartsOf(route));
    if (isFirst) events.routeChanged(name, route, isPlanned && hasMoved);
  }
}

/** What the host's routes and rules depend on. */
function routedPartsOf(route: Route | undefined): unknown[] {
  return [route?.remote, route?.local, route?.localPort];
}
