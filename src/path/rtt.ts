import { TcpRttSampler } from './tcp-rtt.js';

/** An answer that seems to have taken longer than this was lost and made up for later, or the link was idle. */
export const MAX_RTT_MS = 30_000;
/** Whoever holds a handshake back must not be able to slow every timer by much. */
const MAX_SEED_MS = 2000;

/** The link's round-trip time. */
export class RttEstimator {
  /** From this gateway to the peer and back. Undefined until the first sample. */
  ms: number | undefined = undefined;
  /** Times the inner connections, whose round trip includes the networks behind the two gateways. */
  readonly tcp = new TcpRttSampler();
  private measured = false;

  /** How long the senders of inner packets take to hear of a drop; 0 while that is unknown. */
  get endToEndMs(): number {
    return this.tcp.ms || (this.ms ?? 0);
  }

  /** Takes a handshake's time. That is rough, as a message may have been repeated, so it serves only until a `sample`. */
  seed(ms: number): void {
    if (!this.measured) this.ms = Math.min(ms, MAX_SEED_MS);
  }

  /** Takes the time of an acknowledgement or an echo. */
  sample(ms: number): void {
    if (ms > MAX_RTT_MS) return;
    this.ms = this.measured ? (3 * (this.ms as number) + ms) / 4 : ms;
    this.measured = true;
  }
}
