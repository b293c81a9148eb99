/**
 * Restores frames from a capture of both directions. It cannot know what reached the receiver, so it builds
 * each history as the sender does, from the acknowledgements.
 */
import type { Association } from '../policy.js';
import { Decoder, frame } from './decoder.js';
import { type Greeting, associationFor, parseGreeting } from './greeting.js';
import { UnackedFrames } from './unacked.js';

const MAX_OFFERS = 4096;
const MAX_ROUTES = 2048;
/** A route may have an epoch, and others that were only proposed. */
const STREAMS_PER_ROUTE = 3;
/** A frame on a new route, from a peer that has moved, is tried against this many recent routes. */
const MAX_ROUTES_TRIED = 32;

/** One direction of an epoch. */
interface Stream {
  readonly key: string;
  readonly decoder: Decoder;
  readonly unacked: UnackedFrames;
  newest: number;
  back?: Stream;
}

export class PassiveDecoder {
  private readonly offers = new Map<number, Greeting>();
  /** Keyed by sender and receiver, the most recently used last. */
  private readonly routes = new Map<string, Stream[]>();

  constructor(private readonly associations: readonly Association[]) {}

  /** `from` and `to` name the outer addresses and ports. */
  greet(from: string, to: string, bytes: Uint8Array, start: number, end: number): void {
    const greeting = parseGreeting(bytes, start, end);
    if (greeting?.mode !== 'headers' && greeting?.mode !== 'full') return;
    if (greeting.yours === 0) return remember(this.offers, greeting.ours, greeting, MAX_OFFERS);
    const offer = this.offers.get(greeting.yours);
    if (offer === undefined) return;
    const [out, back] = [this.streamOf(greeting, offer), this.streamOf(offer, greeting)];
    if (this.routes.get(`${from} ${to}`)?.some(({ key }) => key === out.key)) return;
    [out.back, back.back] = [back, out];
    this.note(`${from} ${to}`, out);
    this.note(`${to} ${from}`, back);
  }

  /** Returns the frame's packets, which are good until the next call; or undefined if its history is not known. */
  read(from: string, to: string, bytes: Uint8Array, start: number, end: number): Uint8Array[] | undefined {
    const reads = ({ decoder, unacked }: Stream): boolean => decoder.read(bytes, start, end, unacked.base);
    const route = `${from} ${to}`;
    const stream =
      this.routes.get(route)?.find(reads) ??
      [...this.routes.values()].slice(-MAX_ROUTES_TRIED).flat().find(reads);
    if (stream === undefined) return undefined;
    this.note(route, stream);

    const { number, contents, acknowledgement, restored, ends } = frame;
    if (number > stream.newest) {
      stream.newest = number;
      if (frame.keep && stream.unacked.hasRoom(contents)) stream.unacked.add(number, contents);
      const { unacked, decoder } = stream.back as Stream;
      if (frame.acknowledges)
        unacked.settle(acknowledgement, acknowledgement.newest(unacked.base), decoder.history);
    }
    return Array.from({ length: contents.count }, (_, i) =>
      restored.subarray(i === 0 ? 0 : ends[i - 1], ends[i]),
    );
  }

  private note(route: string, stream: Stream): void {
    const others = this.routes.get(route)?.filter((each) => each !== stream) ?? [];
    remember(this.routes, route, [stream, ...others].slice(0, STREAMS_PER_ROUTE), MAX_ROUTES);
  }

  private streamOf(sender: Greeting, receiver: Greeting): Stream {
    const association = associationFor(sender, this.associations);
    const full = sender.mode === 'full' && receiver.mode === 'full';
    const decoder = new Decoder({ full, association, sender: sender.ours, receiver: receiver.ours });
    return { key: `${sender.ours} ${receiver.ours}`, decoder, unacked: new UnackedFrames(), newest: 0 };
  }
}

/** Sets an entry as the newest, and forgets the oldest if there are too many. */
function remember<Key, Value>(map: Map<Key, Value>, key: Key, value: Value, max: number): void {
  map.delete(key);
  map.set(key, value);
  if (map.size > max) map.delete(map.keys().next().value as Key);
}
