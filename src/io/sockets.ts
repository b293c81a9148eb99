/** Opening the sockets that outer packets use. */
import { randomInt } from 'node:crypto';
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
/** RFC 6335. */
const FIRST_DYNAMIC_PORT = 49152;
const PORT_TRIES = 8;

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
  /** For UDP, a raw socket that sends the fragments which we make ourselves; -1 for none. */
  readonly fragmentSender: number;
  /** The port of a UDP socket that one peer uses in place of `listen_port`; else 0. */
  readonly localPort: number;
  /** The device that such a socket, and its own `fragmentSender`, are bound to. */
  readonly device?: string;
  /** For each receiver, how many packets it is known to have dropped. The threads share it. */
  readonly overflows: Int32Array;
}

export interface SocketUse {
  /** Until then, packets wait in the kernel. */
  readonly listening: boolean;
  /** Whether UDP datagrams of one size go to the kernel as one. */
  readonly segments: boolean;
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
      return [
        {
          kind,
          version,
          sender,
          receivers,
          tap: kind === 'raw' ? openTap(version) : -1,
          fragmentSender: kind === 'udp' ? openFragmentSender(version, mark) : -1,
          localPort: 0,
          overflows: sharedWords(receivers.length),
        },
      ];
    } catch (error) {
      if (version === 6 && codeOf(error) === 'EAFNOSUPPORT') return [];
      for (const fd of opened) closeSync(fd);
      throw explainSocketError(error, port);
    }
  });
}

function sharedWords(count: number): Int32Array {
  return new Int32Array(new SharedArrayBuffer(4 * count));
}

/** A gateway on UDP runs without NET_RAW, for as long as the kernel does its fragmenting. */
function openFragmentSender(version: IpVersion, mark: number): number {
  try {
    return requireAddon().openRawSocket(version, ANY_PROTOCOL, mark);
  } catch {
    return -1;
  }
}

/** Opens a UDP socket on a random port. Returns undefined if it finds none free, or the device is missing. */
export function openSpareSocket(version: IpVersion, mark: number, device?: string): SocketGroup | undefined {
  const addon = requireAddon();
  for (let i = 0; i < PORT_TRIES; i++) {
    const localPort = randomInt(FIRST_DYNAMIC_PORT, 65536);
    let group: SocketGroup | undefined;
    try {
      const sender = addon.openUdpSocket(version, localPort, mark);
      const fragmentSender = device ? openFragmentSender(version, mark) : -1;
      group = {
        kind: 'udp',
        version,
        sender,
        receivers: [sender],
        tap: -1,
        fragmentSender,
        localPort,
        device,
        overflows: sharedWords(1),
      };
      for (const fd of [sender, fragmentSender]) if (device && fd >= 0) addon.bindToDevice(fd, device);
      return group;
    } catch (error) {
      if (group) closeSockets(group);
      if (codeOf(error) !== 'EADDRINUSE') break;
    }
  }
  return undefined;
}

export function closeSockets({ sender, receivers, tap, fragmentSender }: SocketGroup): void {
  for (const fd of new Set([sender, ...receivers, tap, fragmentSender])) if (fd >= 0) closeSync(fd);
}
