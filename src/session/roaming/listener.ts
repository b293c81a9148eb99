/** Each worker's part in roaming: it sends notices, and passes the messages that it admits to the exchange. */
import { equal } from '../../bytes.js';
import { type Endpoint, copyEndpoint } from '../../path/endpoint.js';
import type { Datagram } from '../../transport/transport.js';
import { HINT_BYTES, IDENTIFIER_AT, NOTICE, Type, isRequest } from './messages.js';
import { RateLimiter } from './rate-limiter.js';

export class RoamingListener {
  private readonly limiter: RateLimiter;

  /** `pass` is given copies, which it may keep. */
  constructor(
    identifiers: readonly Uint8Array[],
    private readonly send: (message: Uint8Array, to: Endpoint) => void,
    private readonly pass: (message: Uint8Array, from: Endpoint) => void,
  ) {
    this.limiter = new RateLimiter(identifiers);
  }

  /** `identifier` is that of the keyed peer at the message's endpoint. Returns whether the message was passed on. */
  receive(type: Type, datagram: Datagram, identifier: Uint8Array | undefined, now: number): boolean {
    const { bytes, start, end, from } = datagram;
    if (type === Type.keepalive) {
      if (!(identifier && equal(bytes, start + IDENTIFIER_AT, identifier, 0, HINT_BYTES)))
        this.notify(from, now);
      return false;
    }
    const admitted = isRequest(type)
      ? this.limiter.admitsRequest(bytes, start, from, now)
      : identifier !== undefined && this.limiter.admitsReply(type, from, now);
    if (admitted) this.pass(bytes.slice(start, end), copyEndpoint(from));
    return admitted;
  }

  /** Answers a datagram from an endpoint that is no peer's. It may be from a site that has moved. Returns whether it did. */
  notify(from: Endpoint, now: number): boolean {
    const answers = this.limiter.answersStranger(from, now);
    if (answers) this.send(NOTICE, from);
    return answers;
  }

  /** Answers a datagram from a roaming peer's endpoint that its channel could not use. */
  notifyPeer(from: Endpoint, now: number): void {
    if (this.limiter.notifiesPeer(from, now)) this.notify(from, now);
  }
}
