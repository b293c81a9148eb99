/**
 * Whose each account is. An account has its owner's name, and a *mark* by which it follows an owner that is renamed:
 * a peer's key or, with none, its addresses; a link's device.
 */
import type { LinkConfig, PeerConfig } from '../config/config.js';
import { identifierOf } from '../session/encrypted/messages.js';
import { formatPrefix } from '../wire/address.js';
import { type Account, type Month, keyOf, partsOf } from './month.js';

const KEY_MARK = 'key ';

/** The key's identifier crosses the link in the clear, and is no secret. */
export function markOf({ key, endpoint, ppp, allowedIps }: PeerConfig): string {
  if (key) return `${KEY_MARK}${identifierOf(key) >>> 0}`;
  return [endpoint?.host ?? ppp?.device, ...allowedIps.map(formatPrefix)].join(' ');
}

const linkMarkOf = ({ device }: LinkConfig): string => device ?? '';

export class Owners {
  /** By key. */
  readonly marks = new Map<string, string>();
  /** Keys by mark; a link's by its peer and mark. */
  private readonly keys = new Map<string, string>();

  constructor(peers: readonly PeerConfig[]) {
    for (const peer of peers) {
      const mark = markOf(peer);
      this.marks.set(peer.name, mark);
      this.keys.set(mark, peer.name);
      for (const link of peer.links) {
        this.marks.set(keyOf(peer.name, link.name), linkMarkOf(link));
        if (link.device) this.keys.set(keyOf(peer.name, link.device), keyOf(peer.name, link.name));
      }
    }
  }

  /** Whether an account still has the owner that it had. */
  keeps(key: string, before: Owners | undefined): boolean {
    const [peer] = partsOf(key);
    return [peer, key].every((each) => this.marks.get(each) === before?.marks.get(each));
  }

  /** Gives each account of the month its owner's present name. */
  claim(month: Month): void {
    const peers = new Map<string, string>();
    for (const account of month.accounts.values()) {
      const name = account.key.includes('\t') ? undefined : this.newKeyOf(month, account, account.mark);
      if (name === undefined) continue;
      peers.set(account.key, name);
      // The name was that of a peer which has been removed.
      const other = month.accounts.get(name);
      if (other && other.mark !== account.mark && !peers.has(name)) peers.set(name, `${name} (former)`);
    }
    month.rename(({ key }) => {
      const [peer, link] = partsOf(key);
      return peers.has(peer) ? keyOf(peers.get(peer) as string, link) : undefined;
    });
    month.rename((account) => {
      const [peer, link] = partsOf(account.key);
      return link === undefined ? undefined : this.newKeyOf(month, account, keyOf(peer, account.mark));
    });
    for (const { key, resetDay } of month.accounts.values())
      if (this.marks.has(key)) month.describe(key, this.marks.get(key) as string, resetDay);
  }

  /** A key proves whose an account is. Any other mark counts only where one name has gone, and another is new. */
  private newKeyOf(month: Month, { key, mark }: Account, marked: string): string | undefined {
    const owner = this.keys.get(marked);
    if (owner === undefined || owner === key) return undefined;
    const isNew = (month.accounts.get(owner)?.mark ?? mark) === mark;
    return mark.startsWith(KEY_MARK) || (isNew && !this.marks.has(key)) ? owner : undefined;
  }
}
