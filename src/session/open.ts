/** The session of RFC 3173: whatever comes from the peer's configured address is taken to be the peer's. */
import type { Endpoint } from '../path/endpoint.js';
import { type Datagram, type PayloadWriter, UNLABELLED } from '../transport/transport.js';
import { type Session, type SessionContext, sendAsItIs } from './session.js';

/** The whole payload of a UDP keepalive, as in RFC 3948. */
const KEEPALIVE = Uint8Array.of(0xff);
/** Every worker is told of a change of port, so two senders behind one address must not cause one a packet. */
const MIN_PORT_CHANGE_MS = 100;

export class OpenSession implements Session {
  readonly ready = true;
  private portChangedAt = -Infinity;

  constructor(
    protected readonly context: SessionContext,
    private readonly keepalive: Uint8Array = KEEPALIVE,
  ) {}

  get writer(): PayloadWriter {
    return this.context.transport;
  }

  get wakeAt(): number {
    return Infinity;
  }

  unwrap({ bytes, start, end, protocol, wireBytes }: Datagram): boolean {
    if (end - start !== 1 || protocol !== UNLABELLED || bytes[start] !== KEEPALIVE[0]) return true;
    this.context.countOverhead(wireBytes);
    this.context.path.liveness.note(this.context.now).keepalive = true;
    this.context.confirmSender();
    return false;
  }

  /** A NAT may change the peer's port at any time. Raw IP and serial lines give port 0, which is never followed. */
  confirm({ port }: Endpoint, now: number): void {
    const { route } = this.context.path;
    if (route === undefined || route.port === port || port === 0) return;
    if (now - this.portChangedAt < MIN_PORT_CHANGE_MS) return;
    this.portChangedAt = now;
    this.context.followPort(port);
  }

  sendKeepalive(): void {
    sendAsItIs(this.writer, this.keepalive);
  }
}
