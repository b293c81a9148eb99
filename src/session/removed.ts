/** The listener for sites that have been removed. They get no answer, and are named in a problem while they call. */
import { read32 } from '../bytes.js';
import type { Finding } from '../health/finding.js';
import { removedSiteCalls } from '../health/keys.js';
import { memoized } from '../memoized.js';
import { TokenBucket } from '../token-bucket.js';
import type { Datagram } from '../transport/transport.js';
import { formatAddress } from '../wire/address.js';
import * as encrypted from './encrypted/messages.js';
import type { Listener, ListenerContext } from './listener.js';
import * as roaming from './roaming/messages.js';

/** A site that is not answered calls about once a minute. */
const MEMORY_MS = 180_000;

export interface RemovedSite {
  readonly name: string;
  /** What `callerIdOf` gives for each of its keys. */
  readonly keyIds: readonly number[];
}

const plainIdOf = memoized((key: Uint8Array): number => read32(new roaming.Signer(key).identifier, 0));

/** How a key is named in the message with which a site calls. */
export function callerIdOf(key: Uint8Array, encrypt: boolean): number {
  return encrypt ? encrypted.identifierOf(key) : plainIdOf(key);
}

export class RemovedListener implements Listener {
  private readonly names: Map<number, string>;
  private readonly calls = new Map<string, { from: string; at: number }>();
  /** Anyone can replay a call. */
  private readonly notes = new TokenBucket(20, 100);

  /** `heldIds` are those of the peers' keys, since a site may have been put back. */
  constructor(
    sites: readonly RemovedSite[],
    heldIds: readonly number[],
    private readonly context: ListenerContext,
  ) {
    this.names = new Map(sites.flatMap(({ name, keyIds }) => keyIds.map((id) => [id, name])));
    for (const id of heldIds) this.names.delete(id);
  }

  take({ bytes, start, end, from }: Datagram): boolean {
    const { context } = this;
    const isInitiation = encrypted.typeOf(bytes, start, end) === encrypted.Type.initiation;
    if (!isInitiation && roaming.typeOf(bytes, start, end) !== roaming.Type.hello) return false;
    const name = this.names.get(read32(bytes, start + (isInitiation ? encrypted : roaming).IDENTIFIER_AT));
    if (name === undefined) return false;
    if (this.notes.take(context.now))
      this.calls.set(name, { from: formatAddress(from.remote), at: context.now });
    context.dropStranger(from, true);
    return true;
  }

  problems(now: number): Finding[] {
    return [...this.calls].flatMap(([name, { from, at }]) =>
      now - at < MEMORY_MS ? removedSiteCalls(name, from) : [],
    );
  }
}
