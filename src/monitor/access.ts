/**
 * Who may see which hosts used how much: root, the gateway's user, and whoever has a token.
 *
 * The commands need no token. Every response names an abstract Unix socket that serves the same routes, and there the
 * kernel says which user is calling. So they read no file and send no secret, whatever answers on the TCP port. The socket
 * belongs to the network namespace, as the port does, and its name is random, so nobody can take it first.
 */
import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { newSocketName } from './local-socket.js';

const TOKEN_BYTES = 32;

export const newToken = (): string => randomBytes(TOKEN_BYTES).toString('hex');
export const isToken = (text: string): boolean => /^[0-9a-f]{64}$/.test(text);

const digest = (text: string): Buffer => createHash('sha256').update(text).digest();

export class Access {
  readonly socketName = newSocketName();
  /** It ends with the process, since an open page sends it to whatever has the port next. */
  readonly linkToken = newToken();
  /** The token for scripts, if there is a `state_dir`. */
  storedToken: string | undefined;
  private readonly owners = new WeakSet<Socket>();

  /** To be called with each connection to the Unix socket, and the user who made it. */
  identify(socket: Socket, user: number): void {
    if (user === 0 || user === process.geteuid?.()) this.owners.add(socket);
  }

  /** Whether root or the gateway's user made this connection to the Unix socket. */
  isOwner(socket: Socket): boolean {
    return this.owners.has(socket);
  }

  allows({ socket, headers }: IncomingMessage): boolean {
    const given = digest(/^Bearer +(\S+)$/i.exec(headers.authorization ?? '')?.[1] ?? '');
    const matches = (token: string | undefined): boolean =>
      token !== undefined && timingSafeEqual(digest(token), given);
    return this.isOwner(socket) || matches(this.linkToken) || matches(this.storedToken);
  }
}
