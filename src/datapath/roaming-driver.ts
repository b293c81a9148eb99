/** Runs the roaming exchange on the first worker. None of its methods may be called in the middle of a batch. */
import type { Config } from '../config/config.js';
import type { Endpoint } from '../path/endpoint.js';
import { Type } from '../session/encrypted/messages.js';
import { RoamingExchange } from '../session/roaming/exchange.js';
import { MAX_MESSAGE_BYTES } from '../session/roaming/messages.js';
import { udpOverheadBytes } from '../transport/udp.js';
import type { PacketWorker } from './worker.js';

export class RoamingDriver {
  readonly exchange: RoamingExchange;
  private config: Config | undefined;
  private stopped = false;

  /** `move` gives a peer a route to the endpoint, or takes its route away, before it returns. */
  constructor(
    private readonly worker: PacketWorker,
    move: (peer: string, to: Endpoint | undefined) => void,
  ) {
    this.exchange = new RoamingExchange({
      peerAt: (endpoint) => worker.peers.keyedAt(endpoint)?.config.name,
      move: (name, to) => {
        move(name, to);
        if (to) this.countProof(name, to);
      },
      send: (message, to) => worker.inbound.reply(message, to),
      log: worker.events.log,
    });
  }

  /** To be called when the worker has new settings, and about once a second. */
  tick(): void {
    this.run((now) => {
      this.exchange.tick(now);
      const { from, at = 0 } = this.exchange.unknownKey ?? {};
      const peer = from && this.worker.peers.keyedAt(from);
      if (from && peer?.config.encrypt && peer.path.liveness.heardAt > at) this.exchange.noteProof(from);
    });
  }

  receive(message: Uint8Array, from: Endpoint): void {
    const isInitiation = message[0] === Number(Type.initiation);
    this.run((now) =>
      isInitiation ? this.exchange.noteUnknownKey(from, now) : this.exchange.receive(message, from, now),
    );
  }

  probe(peer: string): void {
    this.run((now) => this.exchange.probe(peer, now));
  }

  /** To be called before the worker stops. */
  stop(): void {
    this.run(() => this.exchange.leave());
    this.stopped = true;
  }

  /** First brings the exchange's keys into line with the worker's peers. */
  private run(job: (now: number) => void): void {
    const { worker } = this;
    if (this.stopped) return;
    worker.run(() => {
      if (this.config !== worker.config) {
        this.config = worker.config;
        this.exchange.configure(worker.peers.all, worker.now);
      }
      job(worker.now);
    });
  }

  /** The peer's HELLO, our CHALLENGE and its PROOF crossed while it was a stranger, and were not counted. */
  private countProof(name: string, at: Endpoint): void {
    const messageBytes = udpOverheadBytes(at.remote) + MAX_MESSAGE_BYTES;
    this.worker.peers.named(name)?.countHandshake(2 * messageBytes, messageBytes);
  }
}
