/** Sends and answers the probes of one peer's MTU discovery. They bypass its queue and its channel. */
import type { Log } from '../../health/log-limiter.js';
import { type MtuContext, MtuDiscovery } from '../../path/mtu-discovery.js';
import type { Path } from '../../path/path.js';
import type { Session } from '../../session/session.js';
import * as probe from '../../wire/mtu-probe.js';
import type { Packet } from '../../wire/packet.js';
import { IPV4, IPV6 } from '../../wire/protocol.js';

export interface ProbedPeer {
  readonly session: Session;
  readonly log: Log;
  mtuChanged(): void;
}

export class MtuProber implements MtuContext {
  readonly discovery = new MtuDiscovery(this);

  /** `answered` is told of each answer, which may be to another worker's probe. */
  constructor(
    readonly path: Path,
    private readonly peer: ProbedPeer,
    private readonly answered: (size: number) => void,
  ) {}

  sendProbe(addresses: readonly [Uint8Array, Uint8Array], size: number): void {
    const { session } = this.peer;
    session.useLongestHeader?.();
    this.write(addresses, size, size - (this.path.mtu - session.writer.mtu));
  }

  mtuLimitChanged(): void {
    this.peer.log('info', {}, `the path MTU is ${this.path.mtu}, as probes show`);
    this.peer.mtuChanged();
  }

  /** Takes an inbound ICMP packet. Returns whether it was a probe or an answer, which go no further. */
  receive(inner: Packet, now: number): boolean {
    const [asked, confirmed] = [probe.sizeAsked(inner), probe.sizeConfirmed(inner)];
    const address = (at: number): Uint8Array => inner.bytes.subarray(at, at + inner.addressBytes);
    if (asked > 0) this.write([address(inner.destinationAt), address(inner.sourceAt)], asked);
    if (confirmed > 0) {
      this.discovery.probeAnswered(confirmed, now);
      this.answered(confirmed);
    }
    return asked + confirmed > 0;
  }

  private write(addresses: readonly [Uint8Array, Uint8Array], size: number, length?: number): void {
    const { writer } = this.peer.session;
    const at = writer.reserve(length !== undefined);
    if (at >= 0)
      writer.commit(
        probe.emit(writer.bytes, at, addresses, size, length),
        addresses[0].length === 4 ? IPV4 : IPV6,
        0,
      );
  }
}
