/** The addresses behind the peers' host names. A name is looked up at the start, and then only when asked. */
import type { LinkConfig } from '../../config/config.js';
import { codeOf, messageOf } from '../../errors.js';
import { backOffMs, newHintBudget } from '../../path/outage.js';
import { type IpVersion, versionOf } from '../../wire/address.js';
import type { HostNetwork } from './host-network.js';

const MIN_RETRY_MS = 1000;
/** A host that is starting changes its network many times, so for this long each change has its look-up. */
const FREE_HINTS_MS = 120_000;
const MAX_ADDRESSES = 8;

export class Name {
  /** In the order to try them. A look-up that fails leaves them as they were. */
  addresses: readonly Uint8Array[] = [];
  /** Why the last look-up failed, if it did. */
  error: string | undefined;
  /** How many look-ups are under way. */
  pending = 0;
  failingSince = Infinity;
  retryAt = 0;
  readonly hints = newHintBudget();

  constructor(
    readonly host: string,
    readonly family: IpVersion | 0,
  ) {}
}

export class Names {
  private readonly names = new Map<string, Name>();

  constructor(
    private readonly network: HostNetwork,
    private readonly clock: { readClock(): number },
    private readonly lookedUp: (name: Name) => void,
  ) {}

  /** Undefined unless the link's endpoint is a name. */
  of({ endpoint, localAddress }: LinkConfig): Name | undefined {
    if (endpoint === undefined || endpoint.address) return undefined;
    const family = localAddress ? versionOf(localAddress) : 0;
    const key = `${family} ${endpoint.host}`;
    if (!this.names.has(key)) this.names.set(key, new Name(endpoint.host, family));
    return this.names.get(key);
  }

  /** Looks the links' names up, and waits for those that have no address yet. */
  async prepare(links: readonly LinkConfig[]): Promise<void> {
    const names = [...new Set(links.flatMap((link) => this.of(link) ?? []))].filter(
      ({ pending }) => pending === 0,
    );
    const awaited = names.map(
      (name) => new Promise<void>((done) => (this.lookUp(name, done), name.addresses.length > 0 && done())),
    );
    await Promise.all(awaited);
  }

  keepOnly(used: ReadonlySet<Name | undefined>): void {
    for (const [key, name] of this.names) if (!used.has(name)) this.names.delete(key);
  }

  /** A name with no address keeps to its own times. */
  request(name: Name): void {
    const isDue = name.addresses.length > 0 || this.clock.readClock() >= name.retryAt;
    if (isDue && name.pending === 0) this.lookUp(name);
  }

  /** The host's network has changed, so a look-up that failed, or still waits for an old server, is made again. */
  retry(): void {
    const now = this.clock.readClock();
    for (const name of this.names.values()) {
      const hasFailed = name.error !== undefined || name.addresses.length === 0;
      if (hasFailed && name.pending <= 1 && (now - name.failingSince < FREE_HINTS_MS || name.hints.take(now)))
        this.lookUp(name);
    }
  }

  /** To be called about once a second. */
  tick(): void {
    for (const name of this.names.values()) if (name.addresses.length === 0) this.request(name);
  }

  private lookUp(name: Name, done?: () => void): void {
    name.pending++;
    this.network.lookUpName(name.host, name.family, (result) => {
      const now = this.clock.readClock();
      name.pending--;
      name.error = result instanceof Error ? (codeOf(result) ?? messageOf(result)) : undefined;
      name.failingSince = result instanceof Error ? Math.min(name.failingSince, now) : Infinity;
      // The answer that there is no such name is paid for too.
      name.retryAt =
        now + backOffMs(now - name.failingSince, MIN_RETRY_MS) * (name.error === 'ENOTFOUND' ? 2 : 1);
      if (!(result instanceof Error)) name.addresses = alternating(result);
      this.lookedUp(name);
      done?.();
    });
  }
}

/** The two IP versions take turns (RFC 8305, section 4), since a fault often affects all of one. */
function alternating(addresses: readonly Uint8Array[]): Uint8Array[] {
  const rank = (address: Uint8Array): number =>
    addresses.filter(({ length }) => length === address.length).indexOf(address);
  return addresses.toSorted((a, b) => rank(a) - rank(b)).slice(0, MAX_ADDRESSES);
}
