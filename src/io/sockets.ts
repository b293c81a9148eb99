/** Opening the sockets that outer packets use. */
import { closeSync } from 'node:fs';
import { codeOf, messageOf } from '../errors.js';
import { requireAddon } from '../native/addon.js';
import type { SocketKind } from '../transport/transport.js';
import type { IpVersion } from '../wire/address.js';
import { IPCOMP, IPV4, IPV6 } from '../wire/protocol.js';
import { openTap } from './tap.js';

/** A raw socket receives one protocol. */
export const RAW_PROTOCOLS = [IPCOMP, IPV4, IPV6];
export const ANY_PROTOCOL = 255;

/** The sockets of one kind and IP version. Descriptors belong to the process, so threads can share them. */
export interface SocketGroup {
  readonly kind: SocketKind;
  readonly version: IpVersion;
  /** Raw packets all leave by one socket, with their own headers, and so in order. */
  readonly sender: number;
  /** For raw sockets, one for each of RAW_PROTOCOLS. */
  readonly receivers: readonly number[];
  /** For raw sockets, the packet socket that tells what GRO has merged; -1 for none. */
  readonly tap: number;
}

export const GROUP_COUNT = 4;

export function groupIndex(kind: SocketKind, version: IpVersion): number {
  return (kind === 'raw' ? 0 : 2) + (version === 4 ? 0 : 1);
}

export function explainSocketError(error: unknown, port?: number): Error {
  const explanations: Record<string, string> = {
    EPERM: 'raw sockets need the NET_RAW capability; run as root, or give the container "--cap-add NET_RAW"',
    EADDRINUSE: `UDP port ${port} is in use; stop what holds it, or set interface.listen_port`,
    EACCES: `UDP port ${port} needs the NET_BIND_SERVICE capability; set interface.listen_port above 1023`,
  };
  return new Error(explanations[codeOf(error) ?? ''] ?? `cannot ${messageOf(error)}`, { cause: error });
}

/** Opens the groups of both IP versions, or of the one that the kernel has. */
export function openSockets(kind: SocketKind, port: number, mark: number): SocketGroup[] {
  const addon = requireAddon();
  const opened: number[] = [];
  const open = (version: IpVersion, protocol: number): number => {
    opened.push(
      kind === 'raw'
        ? addon.openRawSocket(version, protocol, mark)
        : addon.openUdpSocket(version, port, mark),
    );
    return opened[opened.length - 1];
  };
  return ([4, 6] as const).flatMap((version) => {
    try {
      const sender = open(version, ANY_PROTOCOL);
      const receivers = kind === 'raw' ? RAW_PROTOCOLS.map((protocol) => open(version, protocol)) : [sender];
      return [{ kind, version, sender, receivers, tap: kind === 'raw' ? openTap(version) : -1 }];
    } catch (error) {
      if (version === 6 && codeOf(error) === 'EAFNOSUPPORT') return [];
      for (const fd of opened) closeSync(fd);
      throw explainSocketError(error, port);
    }
  });
}

export function closeSockets({ sender, receivers, tap }: SocketGroup): void {
  for (const fd of new Set([sender, ...receivers, tap])) if (fd >= 0) closeSync(fd);
}
