/** Loads the C addon, and gives it types. The `.c` file named above each group says more. */
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

declare const kind: unique symbol;
/** An object of the addon's, freed when it is collected. */
export type Handle<Kind extends string> = { readonly [kind]: Kind };

type Range = [bytes: Uint8Array, start: number, end: number];
type Slots = [bytes: Uint8Array, slots: Int32Array, count: number];
type Coding = [source: Uint8Array, start: number, end: number, target: Uint8Array, at: number, limit: number];

export interface Addon {
  // addon.c
  copyBytes(...sourceAndTarget: [...Range, ...Range]): void;
  releaseFreeMemory(): void;
  sumWords(...range: Range): number;

  // tun.c
  openTun(name: string, queues: number, mustBeNew: boolean): number;
  enableTunOffloads(fd: number): 0 | 1;
  detachTunQueue(fd: number): void;
  readPackets(fd: number, ...batchAndRoom: [...Slots, ...Range]): number;
  writePackets(fd: number, ...batch: Slots): void;

  // socket.c
  openRawSocket(version: 4 | 6, protocol: number, mark: number): number;
  openUdpSocket(version: 4 | 6, port: number, mark: number): number;
  setUdpOffloads(fd: number, on: boolean): 0 | 1;
  openMarkedSocket(version: 4 | 6, mark: number): number;
  bindToDevice(fd: number, device: string): void;
  /** Four words make an instruction of the filter. */
  openTap(filter: Int32Array): number;
  /** The id of the user at the other end of a Unix socket, as a signed number. */
  peerUser(fd: number): number;
  openNetlink(protocol: number, groups: number): number;
  /** Returns the path MTU. If `local` is all zeros, it receives the source address that the route gives. */
  lookUpRoute(remote: Uint8Array, local: Uint8Array, mark: number, device: string): number;

  // lock.c
  /** Returns 1 or 0. With 0, the lock is ours for as long as the descriptor is open. */
  isLockedByAnother(fd: number): number;

  // system.c
  sendUnixDatagram(path: string, message: Uint8Array): void;
  /** In seconds east of UTC, on a day that is counted from 1970. */
  localOffset(day: number): number;

  // datagram.c
  sendPackets(
    fd: number,
    version: 4 | 6,
    ...batch: [...Slots, udpDontFragment: boolean, udpSegments: boolean]
  ): void;
  sendByDevice(
    fd: number,
    index: number,
    local: Uint8Array,
    remote: Uint8Array,
    port: number,
    payload: Uint8Array,
  ): void;
  receivePackets(fd: number, ...batchAndRoom: [...Slots, ...Range, ipv6Protocol: number]): number;
  takeError(fd: number, destination: Uint8Array): number;

  // serial.c
  openSerial(path: string, speed: number, hardwareFlow: boolean, softwareFlow: boolean): number;
  clearSerialOutput(fd: number): void;
  /** The bytes that a line, or a socket, has yet to send. */
  sendBacklog(fd: number): number;

  // watch.c
  watch(fd: number, onReadable: (failed: boolean) => void): Handle<'watch'>;
  unwatch(watch: Handle<'watch'>): void;
  readable(fds: Int32Array): number;
  readClock(monotonicMs: Float64Array): void;
  /** Ends the process without waiting for the thread pool. */
  exitNow(code: number): void;

  // zlib.c
  createDeflater(level: number, windowBits: number, dictionary: Uint8Array): Handle<'deflater'>;
  createInflater(): Handle<'inflater'>;
  deflateBlock(stream: Handle<'deflater'>, ...coding: Coding): number;
  inflateBlock(stream: Handle<'inflater'>, ...codingAndDictionary: [...Coding, ...Range]): number;
  deflateMore(stream: Handle<'deflater'>, ...coding: [...Coding, reset: boolean]): number;
  inflateMore(stream: Handle<'inflater'>, ...coding: [...Coding, reset: boolean]): number;

  // cipher.c
  createCipher(key: Uint8Array): Handle<'cipher'>;
  eraseCipher(cipher: Handle<'cipher'>): void;
  encryptPacket(cipher: Handle<'cipher'>, counter: number, ...range: Range): void;
  decryptPacket(cipher: Handle<'cipher'>, counter: number, ...rangeAndTarget: [...Range, Uint8Array]): 0 | 1;
  disableCoreDumps(): void;

  // libdeflate.c
  createLibdeflate(level: number): Handle<'libdeflate'> | undefined;
  libdeflateCompress(coder: Handle<'libdeflate'>, ...coding: Coding): number;
  libdeflateDecompress(coder: Handle<'libdeflate'>, ...coding: Coding): number;
  crc32(crc: number, ...range: Range): number;
}

function load(): Addon | Error {
  try {
    const find = createRequire(import.meta.url)('node-gyp-build') as (root: string) => Addon;
    // Copied, because V8 keeps the addon's own object as a hash table, which every call would search.
    return { ...find(fileURLToPath(new URL('../..', import.meta.url))) };
  } catch (error) {
    return error as Error;
  }
}

const loaded = load();

/** Undefined where the addon is not built: on macOS and Windows, or after an install with scripts off. */
export const optionalAddon: Addon | undefined = loaded instanceof Error ? undefined : loaded;

export function requireAddon(): Addon {
  if (!(loaded instanceof Error)) return loaded;
  if (process.platform !== 'linux') {
    throw new Error('a live gateway needs Linux; the library and the capture commands work here');
  }
  throw new Error(
    `the native addon did not load (${loaded.message.split('\n')[0]}); ` +
      'install a C compiler, then run "npm rebuild ipcomp-gateway --foreground-scripts"',
  );
}
