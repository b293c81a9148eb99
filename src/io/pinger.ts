/** ICMP echoes of a chosen size and content. */
import { randomBytes, randomInt } from 'node:crypto';
import { closeSync } from 'node:fs';
import { allocate, read32, write32 } from '../bytes.js';
import { type Handle, requireAddon } from '../native/addon.js';
import { type IpVersion, versionOf } from '../wire/address.js';
import * as cpiProbe from '../wire/cpi-probe.js';
import * as icmp from '../wire/icmp.js';
import * as ip from '../wire/ip.js';
import * as ipv4 from '../wire/ipv4.js';
import { Packet } from '../wire/packet.js';
import { Batch, Space } from './batch.js';
import { ANY_PROTOCOL, explainSocketError } from './sockets.js';

const ROOM_BYTES = 1 << 17;

export type Content = 'zeros' | 'random' | 'cpi probe';

export function smallestEcho(version: IpVersion): number {
  return ip.headerBytes(version) + icmp.HEADER_BYTES;
}

export class Pinger {
  private readonly addon = requireAddon();
  private readonly version: IpVersion;
  private readonly sender: number;
  private readonly receiver: number;
  private readonly watch: Handle<'watch'>;
  private readonly batch = new Batch(new Space(allocate(2 * ROOM_BYTES)), 1, ROOM_BYTES);
  private readonly waiting = new Map<number, () => void>();
  /** The identifier and sequence number together. */
  private token = randomInt(2 ** 30);

  constructor(
    private readonly from: Uint8Array,
    private readonly to: Uint8Array,
  ) {
    this.version = versionOf(to);
    try {
      this.sender = this.addon.openRawSocket(this.version, ANY_PROTOCOL, 0);
      this.receiver = this.addon.openRawSocket(this.version, icmp.MESSAGES[this.version].protocol, 0);
    } catch (error) {
      throw explainSocketError(error);
    }
    this.watch = this.addon.watch(this.receiver, (failed) =>
      failed ? this.addon.takeError(this.receiver, new Uint8Array(0)) : this.receive(),
    );
  }

  /** Sends an IP packet of `size` bytes with DF set. Returns the RTT in ms, or undefined on timeout. */
  echo(size: number, content: Content, timeoutMs: number): Promise<number | undefined> {
    const token = ++this.token;
    const began = performance.now();
    this.send(size, content, token);
    return new Promise((resolve) => {
      const finish = (result: number | undefined): void => {
        clearTimeout(timer);
        this.waiting.delete(token);
        resolve(result);
      };
      const timer = setTimeout(finish, timeoutMs, undefined);
      this.waiting.set(token, () => finish(performance.now() - began));
    });
  }

  close(): void {
    this.addon.unwatch(this.watch);
    closeSync(this.sender);
    closeSync(this.receiver);
  }

  private send(size: number, content: Content, token: number): void {
    const { batch, version } = this;
    const { bytes, roomStart: at } = batch;
    bytes.set(content === 'random' ? randomBytes(size) : new Uint8Array(size), at);
    if (content === 'cpi probe') write32(bytes, at + smallestEcho(version), cpiProbe.MAGIC);
    ip.emit(bytes, at, this.from, this.to, icmp.MESSAGES[version].protocol, 0);
    if (version === 4) bytes[at + ipv4.FRAGMENTATION] = ipv4.DONT_FRAGMENT >> 8;
    icmp.seal(bytes, at, at + size, icmp.MESSAGES[version].echoRequest, 0, token);
    batch.count = 0;
    batch.address(batch.add(size), this.to, this.from, 0, 0);
    this.addon.sendPackets(this.sender, version, bytes, batch.slots, 1, true, false);
  }

  private receive(): void {
    const { bytes } = this.batch;
    const { protocol, echoReply } = icmp.MESSAGES[this.version];
    const count = this.batch.receive(this.addon, this.receiver, this.version === 6 ? protocol : 0);
    const reply = new Packet();
    if (count === 0 || !reply.parse(bytes, this.batch.start(0), this.batch.end(0))) return;
    if (bytes[reply.transportStart + icmp.TYPE] === echoReply)
      this.waiting.get(read32(bytes, reply.transportStart + icmp.REST))?.();
  }
}
