/**
 * The keys that an end shares with its peer: one, or while it is being replaced two, the newer first. Either is
 * accepted. The session moves to the newer once the peer has said that it holds the same.
 */
import { Credentials, identifierOf } from './messages.js';

export class SharedKeys {
  all: readonly Credentials[];
  /** The identifier of the peer's newer key, while it says that it holds two. */
  peersNewer: number | undefined = undefined;

  constructor(keys: readonly Uint8Array[]) {
    this.all = keys.map((key) => new Credentials(key));
  }

  /** Returns false, and changes nothing, unless `needed` is among the new ones; or without that, any of the old. */
  replace(keys: readonly Uint8Array[], needed: Credentials | undefined): boolean {
    const all = keys.map((key) => this.named(identifierOf(key)) ?? new Credentials(key));
    if (!(needed ? [needed] : this.all).some((each) => all.includes(each))) return false;
    this.all = all;
    return true;
  }

  named(identifier: number): Credentials | undefined {
    return this.all.find((each) => each.identifier === identifier);
  }

  /** The one for the next handshake, given that of the present session. */
  after(inUse: Credentials): Credentials {
    const [newer] = this.all;
    return newer.identifier === this.peersNewer ? newer : inUse;
  }
}
