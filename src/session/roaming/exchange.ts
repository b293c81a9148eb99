/** One gateway's side of the exchange with all its keyed peers: who is asked, who is moved, what is wrong. */
import { TokenBucket } from '../../token-bucket.js';
import { Initiator, type Traffic } from './initiator.js';
import { Responder } from './responder.js';
import { NOTICE, Signer, Type, isHello, isRequest, parseRequest, refusal, same, typeOf } from './messages.js';
import { type Endpoint, formatRemote, sameEndpoint } from '../../path/endpoint.js';

/** How long an unknown key stays a problem after it was last offered. A refused caller keeps offering it. */
const OFFER_MS = 90_000;

export interface KeyedPeer {
  readonly name: string;
  readonly key: Uint8Array;
  /** Whether we have an endpoint for it. */
  readonly called: boolean;
  readonly keepaliveMs: number;
}

/** What the exchange needs of the gateway. Peers go by name. */
export interface ExchangeContext {
  placeOf(peer: string): Endpoint | undefined;
  peerAt(place: Endpoint): string | undefined;
  /** Takes effect before it returns. With no place, the peer's proof is forgotten. */
  move(peer: string, to: Endpoint | undefined): void;
  send(message: Uint8Array, to: Endpoint): void;
  trafficOf(peer: string): Traffic;
  log(level: 'info' | 'warn', fields: object, message: string): void;
}

export interface KeyProblem {
  readonly kind: 'wrong_key';
  readonly peer?: string;
  readonly cause: string;
  readonly remedy: string;
}

interface Party {
  readonly name: string;
  readonly signer: Signer;
  readonly challenger: Responder;
  caller: Initiator | undefined;
  /** Whether the log has yet to say that the peer accepts our key. */
  doubtful: boolean;
}

const REMEDY = 'give both ends the same key, and reload them';

function hex(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString('hex');
}

function refusedBy(peer: string): KeyProblem {
  const cause = 'the key is wrong: the peer answers, and holds no such key';
  return { kind: 'wrong_key', peer, cause, remedy: REMEDY };
}

export class Roaming {
  private byName = new Map<string, Party>();
  private byIdentifier = new Map<string, Party>();
  /** Only the latest, since anyone can make one. */
  private offer: { problem: KeyProblem; from: Endpoint; at: number } | undefined;
  private readonly warnings = new TokenBucket(1 / 60, 3);

  constructor(private readonly world: ExchangeContext) {}

  /** A peer whose key is replaced keeps its place, and so loses no packet. */
  configure(peers: readonly KeyedPeer[], now: number): void {
    const parties = peers.map(({ name, key, called, keepaliveMs }) => {
      const signer = new Signer(key);
      let party = this.byName.get(name);
      if (party === undefined || !same(party.signer.identifier, signer.identifier))
        party = { name, signer, challenger: new Responder(signer), caller: undefined, doubtful: true };
      party.caller = called ? (party.caller ?? new Initiator(signer, now)) : undefined;
      if (party.caller) party.caller.keepaliveMs = keepaliveMs;
      return party;
    });
    this.byName = new Map(parties.map((party) => [party.name, party]));
    this.byIdentifier = new Map(parties.map((party) => [hex(party.signer.identifier), party]));
    this.offer = undefined;
    this.tick(now);
  }

  /** To be called about once a second. */
  tick(now: number): void {
    const { world } = this;
    if (this.offer && now - this.offer.at > OFFER_MS) this.offer = undefined;
    for (const { name, caller } of this.byName.values()) {
      const to = caller && world.placeOf(name);
      const hello = to && caller.tick(world.trafficOf(name), now);
      if (hello) world.send(hello, to);
    }
  }

  /** Takes a message that the door has let by. */
  take(message: Uint8Array, from: Endpoint, now: number): void {
    const answer = isRequest(typeOf(message))
      ? this.takeRequest(message, from, now)
      : this.takeReply(message, from, now);
    if (answer) this.world.send(answer, from);
  }

  /** We are about to forget where our callers are. A notice has them calling when we are back, idle or not. */
  leave(): void {
    for (const { name, caller } of this.byName.values()) {
      const to = this.world.placeOf(name);
      if (to && caller === undefined) this.world.send(NOTICE, to);
    }
  }

  problems(): KeyProblem[] {
    const refusals = [...this.byName.values()].filter(({ caller }) => caller?.refused);
    const offered = this.offer?.problem;
    const isNews = offered && !refusals.some(({ name }) => name === offered.peer);
    return [...refusals.map(({ name }) => refusedBy(name)), ...(isNews ? [offered] : [])];
  }

  /** A PROOF that fails is taken as a HELLO, so a caller that was slow, or has moved again, loses little. */
  private takeRequest(message: Uint8Array, from: Endpoint, now: number): Uint8Array | undefined {
    const { identifier, nonce } = parseRequest(message);
    const party = this.byIdentifier.get(hex(identifier));
    if (party === undefined) {
      if (isHello(message)) this.noteOffer(from, now);
      return refusal(nonce);
    }
    // Where both ends call, we could otherwise be led to answer our own challenge.
    if (party.caller?.owns(nonce)) return undefined;
    if (typeOf(message) === Type.hello || !party.challenger.accepts(message, nonce, from, now))
      return party.challenger.challenge(nonce, from, now);
    this.seat(party.name, from);
    return party.signer.welcome(nonce);
  }

  private seat(peer: string, place: Endpoint): void {
    const { world } = this;
    if (sameEndpoint(place, this.offer?.from)) this.offer = undefined;
    const former = world.peerAt(place);
    if (former === peer) return;
    if (former !== undefined) {
      world.move(former, undefined);
      world.log('info', { peer: former }, `another peer now has ${formatRemote(place)}`);
    }
    world.move(peer, place);
    world.log('info', { peer }, `the peer has proved that it is at ${formatRemote(place)}`);
  }

  private noteOffer(from: Endpoint, now: number): void {
    const peer = this.world.peerAt(from);
    const cause = `the key is wrong: ${formatRemote(from)} offers one that no peer here has`;
    // The gateway logs a problem as it starts, so only the places that follow need a line.
    if (this.offer && !sameEndpoint(from, this.offer.from) && this.warnings.take(now))
      this.world.log('warn', { peer }, `${cause}; ${REMEDY}`);
    this.offer = { problem: { kind: 'wrong_key', peer, cause, remedy: REMEDY }, from, at: now };
  }

  private takeReply(message: Uint8Array, from: Endpoint, now: number): Uint8Array | undefined {
    const name = this.world.peerAt(from);
    const party = name === undefined ? undefined : this.byName.get(name);
    if (party?.caller === undefined) return undefined;
    const { caller } = party;
    const answer = caller.take(message, now);
    if (caller.welcomed && party.doubtful) this.world.log('info', { peer: name }, 'the peer accepts our key');
    party.doubtful = caller.refused || (party.doubtful && !caller.welcomed);
    return answer;
  }
}
