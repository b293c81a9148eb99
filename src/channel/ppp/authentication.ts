/** The authentication phase (RFC 1661, section 3.5): up to one proof each way, for one opening of LCP. */
import { AUTH_PROTOCOLS, type Role } from './auth-role.js';
import { ChapProver, ChapVerifier, DEFAULT_NAME } from './chap.js';
import { parseMessage } from './control.js';
import type { PppPacket } from './frame.js';
import type { Host } from './host.js';
import { PapProver, PapVerifier } from './pap.js';
import type { AuthMethod } from './settings.js';

/** What LCP agreed: how we prove ourselves, and how the peer does. */
export interface AuthTerms {
  readonly prove?: AuthMethod;
  readonly verify?: AuthMethod;
}

export class Authentication {
  private readonly prover?: Role;
  private readonly verifier?: Role;
  private readonly roles: Role[];
  /** Our PAP would reveal the secret that the peer has yet to prove by CHAP, so the peer goes first. */
  private readonly peerFirst: boolean;
  private ended = false;

  constructor(host: Host, terms: AuthTerms) {
    const { name = DEFAULT_NAME, secret, require } = host.settings.auth ?? {};
    const verify = terms.verify ?? require?.method;
    const chap = require && verify === 'chap' ? new ChapVerifier(host, require) : undefined;
    this.verifier = chap ?? (require && new PapVerifier(host, require));
    if (secret !== undefined && terms.prove === 'pap') this.prover = new PapProver(host, { name, secret });
    if (secret !== undefined && terms.prove === 'chap')
      this.prover = new ChapProver(host, { name, secret }, (challenge) => chap?.hasSent(challenge) ?? false);
    this.roles = [this.verifier, this.prover].filter((role) => role !== undefined);
    this.peerFirst = chap !== undefined && terms.prove === 'pap' && secret === require?.secret;
  }

  get passed(): boolean {
    return this.roles.every(({ passed }) => passed);
  }

  get wakeAt(): number {
    return Math.min(this.prover?.wakeAt ?? Infinity, this.verifier?.wakeAt ?? Infinity);
  }

  /** Starts each role whose turn has come. */
  advance(): void {
    this.verifier?.start();
    if (!this.peerFirst || this.verifier?.passed) this.prover?.start();
  }

  /** Stops both roles. Returns our own method if the peer had not yet accepted us. */
  end(): AuthMethod | undefined {
    this.ended = true;
    return this.prover?.passed ? undefined : this.prover?.method;
  }

  tick(): void {
    for (const role of this.roles) if (!this.ended) role.tick();
  }

  /** Returns false if the packet is malformed. */
  receive({ protocol, data }: PppPacket): boolean {
    const message = parseMessage(data);
    if (message === undefined) return false;
    const concerned = this.roles.filter(({ method }) => AUTH_PROTOCOLS[method] === protocol);
    return concerned.every((role) => this.ended || role.receive(message));
  }
}
