/**
 * The challenge-handshake authentication protocol, with MD5 (RFC 1994).
 *
 *     Challenge, Response    | length | value | name |
 *     Success, Failure       | message |
 */
import { createHash } from 'node:crypto';
import { Prover, Verifier, lengthPrefixed, splitLengthPrefixed } from './auth-role.js';
import { type Message, sameBytes } from './control.js';
import type { Host } from './host.js';
import type { Credentials } from './settings.js';

const CHALLENGE = 1;
const RESPONSE = 2;
const SUCCESS = 3;
const FAILURE = 4;
const CHALLENGE_BYTES = 16;
/** A challenge must name its sender. */
export const DEFAULT_NAME = 'ipcomp';

/** Section 4.1. */
function responseTo(identifier: number, secret: string, challenge: Uint8Array): Uint8Array {
  return createHash('md5').update(Uint8Array.of(identifier)).update(secret).update(challenge).digest();
}

export class ChapProver extends Prover {
  readonly method = 'chap';
  private last?: { identifier: number; response: Uint8Array };
  private readonly answered = new Set<number>();

  constructor(
    host: Host,
    credentials: Credentials,
    /** Detects a reflected challenge: our answer to it would let the peer authenticate. */
    private readonly isOurs: (challenge: Uint8Array) => boolean,
  ) {
    super(host, credentials);
  }

  /** Only a repeated Response recovers a lost Success. */
  protected override transmit(): void {
    if (this.last === undefined) return;
    const { identifier, response } = this.last;
    this.send(RESPONSE, identifier, lengthPrefixed(response), Buffer.from(this.credentials.name));
  }

  /** The peer may challenge again at any time. */
  receive({ code, identifier, data }: Message<number>): boolean {
    if ((code === SUCCESS || code === FAILURE) && this.answered.has(identifier)) {
      this.answered.clear();
      this.receiveResult(code === SUCCESS);
    }
    if (code !== CHALLENGE) return true;
    const [challenge] = splitLengthPrefixed(data) ?? [];
    if (!challenge?.length || this.isOurs(challenge)) return false;
    this.last = { identifier, response: responseTo(identifier, this.credentials.secret, challenge) };
    this.answered.add(identifier);
    this.transmit();
    return true;
  }
}

export class ChapVerifier extends Verifier {
  readonly method = 'chap';
  /** By identifier. Each try is a new challenge, and on a slow line the answer may be to an earlier one. */
  private readonly challenges = new Map<number, Uint8Array>();

  hasSent(challenge: Uint8Array): boolean {
    return [...this.challenges.values()].some((each) => sameBytes(each, challenge));
  }

  protected override transmit(): void {
    const [identifier, challenge] = [this.challenges.size + 1, this.host.random(CHALLENGE_BYTES)];
    this.challenges.set(identifier, challenge);
    const name = this.host.settings.auth?.name ?? DEFAULT_NAME;
    this.send(CHALLENGE, identifier, lengthPrefixed(challenge), Buffer.from(name));
  }

  receive({ code, identifier, data }: Message<number>): boolean {
    const challenge = this.challenges.get(identifier);
    if (code !== RESPONSE || challenge === undefined) return true;
    const fields = splitLengthPrefixed(data);
    if (fields === undefined) return false;
    const [response, name] = fields;
    const expected = responseTo(identifier, this.credentials.secret, challenge);
    const fault = this.verifyProof(name, response, expected);
    this.send(fault ? FAILURE : SUCCESS, identifier);
    this.finish(fault);
    return true;
  }
}
