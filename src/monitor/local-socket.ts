/** What the server and the commands agree on about the Unix socket. access.ts says what it is for. */
import { randomBytes } from 'node:crypto';

/** In every response: the socket's name. */
export const SOCKET_HEADER = 'ipcomp-socket';
/** In the responses to root and the gateway's user on the socket: the dashboard's link, with its token. */
export const LINK_HEADER = 'ipcomp-link';

/** The name fills a socket's address, because some releases of Node pad a shorter one and others do not. */
export function newSocketName(): string {
  return `ipcomp-${randomBytes(50).toString('hex')}`;
}

/** Undefined for any name but a gateway's, so that a server cannot send a command to another program's socket. */
export function socketPath(name: unknown): string | undefined {
  return typeof name === 'string' && /^ipcomp-[0-9a-f]{100}$/.test(name) ? `\0${name}` : undefined;
}
