/**
 * The password authentication protocol (RFC 1334, section 2). The secret crosses the line as it is.
 *
 *     request     | length | name | length | secret |
 *     Ack, Nak    | length | message |
 */
import { Prover, Verifier, counted, splitCounted } from './auth-role.js';
import type { Message } from './control.js';

const REQUEST = 1;
const ACK = 2;
const NAK = 3;
const NO_MESSAGE = counted(new Uint8Array(0));

export class PapProver extends Prover {
  readonly method = 'pap';
  private requests = 0;

  protected override prompt(): void {
    const { name, secret } = this.credentials;
    this.send(REQUEST, ++this.requests, counted(Buffer.from(name)), counted(Buffer.from(secret)));
  }

  /** Each request has a new identifier, and on a slow line the answer may be to an earlier one. */
  receive({ code, identifier }: Message<number>): boolean {
    const awaited = !this.passed && identifier >= 1 && identifier <= this.requests;
    if (awaited && (code === ACK || code === NAK)) this.takeVerdict(code === ACK);
    return true;
  }
}

export class PapVerifier extends Verifier {
  readonly method = 'pap';

  receive({ code, identifier, data }: Message<number>): boolean {
    if (code !== REQUEST) return true;
    const [name, rest] = splitCounted(data) ?? [];
    const [secret] = (rest && splitCounted(rest)) ?? [];
    if (name === undefined || secret === undefined) return false;
    const fault = this.faultIn(name, secret, Buffer.from(this.credentials.secret));
    this.send(fault ? NAK : ACK, identifier, NO_MESSAGE);
    this.conclude(fault);
    return true;
  }
}
