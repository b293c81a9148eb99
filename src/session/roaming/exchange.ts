/** One gateway's side of the roaming exchange with all its keyed peers. It runs on the first worker. */
import type { Finding } from '../../health/finding.js';
import { keyRefused, unknownKeyOffered } from '../../health/keys.js';
import { type Log, LogLimiter } from '../../health/log-limiter.js';
import { type Endpoint, formatRemote, sameEndpoint } from '../../path/endpoint.js';
import type { Path } from '../../path/path.js';
import { Initiator } from './initiator.js';
import { NOTICE, Signer, Type, isHello, isRequest, parseRequest, refusal, same, typeOf } from './messages.js';
import { Responder } from './responder.js';

/** How long an unknown key stays a problem after it was last offered. A refused initiator keeps offering it. */
const UNKNOWN_KEY_MS = 90_000;

export interface Peer {
  readonly path: Path;
  readonly config: {
    name: string;
    key?: Uint8Array;
    encrypt?: boolean;
    endpoint?: object;
    keepaliveSeconds: number;
  };
}

/** What the exchange needs of the gateway. Peers go by name. */
export interface ExchangeContext {
  peerAt(endpoint: Endpoint): string | undefined;
  /** Takes effect before it returns. With no endpoint, the peer's proof is forgotten. */
  move(peer: string, to: Endpoint | undefined): void;
  send(message: Uint8Array, to: Endpoint): void;
  log: Log;
}

interface Party {
  readonly name: string;
  readonly path: Path;
  readonly signer: Signer;
  readonly responder: Responder;
  initiator?: Initiator;
  /** Whether the log has said that the peer accepts our key. */
  acceptanceLogged?: boolean;
}

function hex(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString('hex');
}

export class RoamingExchange {
  private byName = new Map<string, Party>();
  private byIdentifier = new Map<string, Party>();
  /** Only the latest is kept, since anyone can offer one. */
  unknownKey: { problem: Finding; from: Endpoint; at: number } | undefined;
  private readonly warnings = new LogLimiter(180_000, 3);

  constructor(private readonly context: ExchangeContext) {}

  /** A peer whose key is replaced keeps its endpoint, and so loses no packet. */
  configure(peers: readonly Peer[], now: number): void {
    const parties = peers.flatMap(({ path, config: { name, key, encrypt, endpoint, keepaliveSeconds } }) => {
      if (key === undefined || encrypt) return [];
      const signer = new Signer(key);
      let party = this.byName.get(name);
      if (party?.path !== path || !same(party.signer.identifier, signer.identifier))
        party = { name, path, signer, responder: new Responder(signer) };
      party.initiator = endpoint && (party.initiator ?? new Initiator(signer, path, now));
      if (party.initiator) party.initiator.keepaliveMs = 1000 * keepaliveSeconds;
      return party;
    });
    this.byName = new Map(parties.map((party) => [party.name, party]));
    this.byIdentifier = new Map(parties.map((party) => [hex(party.signer.identifier), party]));
    this.unknownKey = undefined;
    this.tick(now);
  }

  /** To be called about once a second. */
  tick(now: number): void {
    if (this.unknownKey && now - this.unknownKey.at > UNKNOWN_KEY_MS) this.unknownKey = undefined;
    for (const { path, initiator } of this.byName.values()) {
      const hello = path.route && initiator?.tick(now);
      if (hello && path.route) this.context.send(hello, path.route);
    }
  }

  probe(name: string, now: number): void {
    const { path, initiator } = this.byName.get(name) ?? {};
    const hello = path?.route?.mtu && initiator?.probe(now);
    if (hello && path.route) this.context.send(hello, path.route);
  }

  /** Takes a message that the rate limiter has admitted. */
  receive(message: Uint8Array, from: Endpoint, now: number): void {
    const answer = isRequest(typeOf(message))
      ? this.receiveRequest(message, from, now)
      : this.receiveReply(message, from, now);
    if (answer) this.context.send(answer, from);
  }

  /** A stop forgets where the sites are. A notice now has them calling when we are back, idle or not. */
  leave(): void {
    for (const { path, initiator } of this.byName.values())
      if (path.route && initiator === undefined) this.context.send(NOTICE, path.route);
  }

  problems(): Finding[] {
    const refusals = [...this.byName.values()].filter(({ initiator }) => initiator?.refused);
    const offered = this.unknownKey?.problem;
    const isAnother = offered && !refusals.some(({ name }) => name === offered.peer);
    return [...refusals.map(({ name }) => keyRefused(name)), ...(isAnother ? [offered] : [])];
  }

  /** A PROOF that fails is taken as a HELLO, so an initiator that was slow, or has moved again, loses little. */
  private receiveRequest(message: Uint8Array, from: Endpoint, now: number): Uint8Array | undefined {
    const { identifier, nonce } = parseRequest(message);
    const party = this.byIdentifier.get(hex(identifier));
    if (party === undefined) {
      if (isHello(message)) this.noteUnknownKey(from, now);
      return refusal(nonce);
    }
    // Where both ends initiate, we could otherwise be led to answer our own challenge.
    if (party.initiator?.owns(nonce)) return undefined;
    if (typeOf(message) === Type.hello || !party.responder.accepts(message, nonce, from, now))
      return party.responder.challenge(nonce, from, now);
    const { conflict, route, liveness } = party.path;
    if (conflict.refuses(from, route, liveness.heardAt, now)) {
      conflict.note(from, now);
      return undefined;
    }
    if (route && !sameEndpoint(from, route)) conflict.moved(route, from, now);
    this.move(party.name, from);
    return party.signer.welcome(nonce);
  }

  private move(peer: string, to: Endpoint): void {
    const { context } = this;
    this.noteProof(to);
    const former = context.peerAt(to);
    if (former === peer) return;
    if (former !== undefined) {
      context.move(former, undefined);
      context.log('info', { peer: former }, `another peer now has ${formatRemote(to)}`);
    }
    context.move(peer, to);
    context.log('info', { peer }, `the peer has proved that it is at ${formatRemote(to)}`);
  }

  /** The peer at this endpoint has shown that it holds a key of ours. */
  noteProof(at: Endpoint): void {
    if (sameEndpoint(at, this.unknownKey?.from)) this.unknownKey = undefined;
  }

  noteUnknownKey(from: Endpoint, now: number): void {
    const problem = unknownKeyOffered(formatRemote(from), this.context.peerAt(from));
    // The gateway logs a problem as it starts, so only the endpoints that follow need a line.
    if (
      this.unknownKey &&
      !sameEndpoint(from, this.unknownKey.from) &&
      this.warnings.allows(problem.cause, now)
    )
      this.context.log('warn', { peer: problem.peer }, `${problem.cause}; ${problem.remedy}`);
    this.unknownKey = { problem, from, at: now };
  }

  private receiveReply(message: Uint8Array, from: Endpoint, now: number): Uint8Array | undefined {
    const party = this.byName.get(this.context.peerAt(from) ?? '');
    if (party?.initiator === undefined) return undefined;
    const { initiator, name: peer } = party;
    const answer = initiator.receive(message, now);
    if (initiator.welcomed && !party.acceptanceLogged)
      this.context.log('info', { peer }, 'the peer accepts our key');
    party.acceptanceLogged = !initiator.refused && (party.acceptanceLogged || initiator.welcomed);
    return answer;
  }
}
