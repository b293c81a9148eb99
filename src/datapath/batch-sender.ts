/** Collects outer packets into a batch, sends it, and counts each packet by what the kernel made of it. */
import { randomInt } from 'node:crypto';
import { constants } from 'node:os';
import { allocate, copy } from '../bytes.js';
import { Batch, type Space } from '../io/batch.js';
import { requireAddon } from '../native/addon.js';
import { type SocketGroup, groupIndex } from '../io/sockets.js';
import { MAX_BUNDLE_PACKETS, type Outlet, shareOf } from '../channel/channel.js';
import type { Counters } from '../stats/counters.js';
import { MAX_OVERHEAD_BYTES } from '../channel/compressor.js';
import type { Peer } from './peer-table.js';
import type { Path } from '../channel/policy.js';
import { Verdict } from '../stats/verdict.js';
import { versionOf } from '../wire/address.js';
import { emitFragment, fragmentPayloadBytes } from '../wire/fragment.js';
import * as ip from '../wire/ip.js';
import * as ipv6 from '../wire/ipv6.js';
import { Packet } from '../wire/packet.js';
import * as udp from '../wire/udp.js';
import type { Drops } from './drop-recorder.js';

const { EAGAIN, ENOBUFS, EMSGSIZE, ENETUNREACH, EHOSTUNREACH, ENETDOWN, EINVAL } = constants.errno;

/** Enough for all that one read of the TUN device yields, at the usual MTUs. */
const BATCH_PACKETS = 128;
const LARGEST_BYTES = ip.MAX_PACKET_BYTES + 2 * MAX_OVERHEAD_BYTES;

/**
 * Compressing is slow beside sending, so while it goes on, this much leaves at a time. The link then works
 * meanwhile, where it would wait for the whole batch and be given more at once than a shaper lets through.
 */
const COMPRESSING_BATCH_BYTES = 20_000;

/** The inner packets that one batch may carry. */
const CARGO_PACKETS = BATCH_PACKETS + MAX_BUNDLE_PACKETS;

export class Sender implements Outlet {
  /** By `groupIndex`. */
  readonly groups: (SocketGroup | undefined)[] = [];
  readonly bytes: Uint8Array;
  private readonly batch: Batch;
  private readonly addon = requireAddon();
  private group: SocketGroup | undefined;
  private dontFragment = false;

  // For each slot: its peer and wire bytes, and where its inner packets end in the cargo; -1 for a fragment before the last.
  private readonly peers: Peer[] = [];
  private readonly wireBytes = new Int32Array(BATCH_PACKETS);
  private readonly cargoEnds = new Int32Array(BATCH_PACKETS);
  // The cargo: what each inner packet is to be counted as.
  private readonly outcomes = new Int32Array(CARGO_PACKETS);
  private readonly services = new Int32Array(CARGO_PACKETS);
  private readonly innerBytes = new Int32Array(CARGO_PACKETS);
  private loaded = 0;
  private counted = 0;
  private fragmentError = 0;
  /** Above zero while more than the odd packet is being compressed. */
  private compressing = 0;

  private readonly whole = new Packet();
  private readonly wholeBytes = allocate(LARGEST_BYTES);
  private identification = randomInt(2 ** 30);

  constructor(
    space: Space,
    private readonly counters: Counters,
    private readonly drops: Drops,
    /** Is told of each outer packet as it joins the batch, with the fragments that the kernel will make of it. */
    private readonly charge: (peer: Peer, wireBytes: number, packets: number) => void,
    /** A refusal suggests that the peer's route or path MTU has changed. */
    private readonly pathSuspect: (remote: Uint8Array) => void,
  ) {
    this.batch = new Batch(space, BATCH_PACKETS, 4 * LARGEST_BYTES);
    this.bytes = this.batch.bytes;
  }

  reaches({ path }: Peer): boolean {
    return path !== undefined && this.groupFor(path) !== undefined;
  }

  reserve({ path }: Peer, dontFragment: boolean): number {
    const group = path && this.groupFor(path);
    if (group === undefined) return -1;
    // For UDP, DF is a setting of the socket and so of the whole batch.
    dontFragment &&= group.kind === 'udp';
    const enough = this.compressing > 0 && this.batch.free - this.batch.roomStart > COMPRESSING_BATCH_BYTES;
    const full = enough || !this.batch.fits(LARGEST_BYTES) || this.loaded > BATCH_PACKETS;
    if (group !== this.group || dontFragment !== this.dontFragment || full) this.flush();
    this.group = group;
    this.dontFragment = dontFragment;
    return this.batch.free;
  }

  load(outcome: Verdict, service: number, innerBytes: number): void {
    if (outcome === Verdict.compressed) this.compressing = Math.min(this.compressing + 8, BATCH_PACKETS / 2);
    else if (this.compressing > 0) this.compressing--;
    this.outcomes[this.loaded] = outcome;
    this.services[this.loaded] = service;
    this.innerBytes[this.loaded++] = innerBytes;
  }

  commit(peer: Peer, length: number, trafficClass: number): void {
    const { port, mtu } = peer.path as Path;
    if (port === 0 && length > mtu) this.fragment(peer, length);
    else this.add(peer, length, this.loaded, port === 0 ? 0 : trafficClass);
  }

  private groupFor({ remote, port, mtu }: Path): SocketGroup | undefined {
    return mtu === 0 ? undefined : this.groups[groupIndex(port === 0 ? 'raw' : 'udp', versionOf(remote))];
  }

  private add(peer: Peer, length: number, cargoEnd: number, trafficClass: number): void {
    const { remote, local, port } = peer.path as Path;
    const slot = this.batch.add(length);
    this.batch.address(slot, remote, local, port, trafficClass);
    this.peers[slot] = peer;
    this.cargoEnds[slot] = cargoEnd;
    const packets = port === 0 ? 1 : udpPackets(peer, length);
    this.wireBytes[slot] = port === 0 ? length : udpWireBytes(peer, length, packets);
    this.charge(peer, this.wireBytes[slot], packets);
  }

  /** The kernel does not fragment what a raw socket sends with its own header. */
  private fragment(peer: Peer, length: number): void {
    const { batch, whole } = this;
    copy(batch.bytes, batch.free, batch.free + length, this.wholeBytes, 0);
    const step = whole.parse(this.wholeBytes, 0, length)
      ? fragmentPayloadBytes(whole, (peer.path as Path).mtu)
      : 0;
    if (step <= 0) {
      this.flush(); // so that the cargo that is left is this packet's
      this.drops.add(peer, 'tx', Verdict.too_big, this.loaded - this.counted);
      this.loaded = this.counted = 0;
      return;
    }
    // Never zero in its low half, which would have the kernel number each IPv4 fragment differently.
    do this.identification = (this.identification + 1) % 2 ** 30;
    while ((this.identification & 0xffff) === 0);

    for (let from = whole.payloadStart; from < length; from += step) {
      if (!batch.fits(LARGEST_BYTES)) this.flush();
      const to = Math.min(from + step, length);
      const written = emitFragment(whole, from, to, this.identification, batch.bytes, batch.free);
      this.add(peer, written, to < length ? -1 : this.loaded, 0);
    }
  }

  flush(): void {
    const { batch, group } = this;
    if (batch.count === 0 || group === undefined) return;
    const { bytes, slots, count } = batch;
    if (group.kind === 'udp' && group.version === 4)
      this.addon.sendPacketsWithDf(group.sender, this.dontFragment, bytes, slots, count);
    else this.addon.sendPackets(group.sender, group.version, bytes, slots, count);
    for (let slot = 0; slot < batch.count; slot++) this.account(slot);
    batch.count = 0;
    if (this.counted === this.loaded) this.loaded = this.counted = 0;
  }

  /** The memory of the packets last sent that are still queued for the link. */
  linkBacklog(): number {
    return this.group ? this.addon.sendBacklog(this.group.sender) : 0;
  }

  private account(slot: number): void {
    const { batch, counters } = this;
    const peer = this.peers[slot];
    const first = this.counted;
    const last = Math.max(this.cargoEnds[slot], first);
    let wireBytes = this.wireBytes[slot];
    const error = batch.error(slot) || this.fragmentError;
    this.fragmentError = this.cargoEnds[slot] < 0 ? error : 0;
    this.counted = last;

    if (error !== 0 || first === last) {
      if (batch.error(slot) === 0) counters.countOverhead(peer.tallies.tx, wireBytes);
      if (first < last) this.refused(peer, error, last - first);
      return;
    }
    // The packets of a bundle share its bytes by their sizes.
    let innerLeft = 0;
    for (let i = first; i < last; i++) innerLeft += this.innerBytes[i];
    for (let i = first; i < last; i++) {
      const innerBytes = this.innerBytes[i];
      const share = shareOf(wireBytes, innerBytes, innerLeft, last - i);
      counters.count(
        peer.tallies.tx,
        counters.profiles.tx,
        this.outcomes[i],
        this.services[i],
        innerBytes,
        share,
      );
      wireBytes -= share;
      innerLeft -= innerBytes;
    }
  }

  private refused(peer: Peer, errno: number, packets: number): void {
    let reason = Verdict.send_failed;
    if (errno === EAGAIN || errno === ENOBUFS) reason = Verdict.queue_full;
    if (errno === EMSGSIZE) reason = Verdict.too_big;
    if (errno === ENETUNREACH || errno === EHOSTUNREACH || errno === ENETDOWN || errno === EINVAL)
      reason = Verdict.unreachable;
    if (reason !== Verdict.queue_full && peer.path) this.pathSuspect(peer.path.remote);
    if (this.drops.count(peer, 'tx', reason, packets))
      this.drops.explain(peer, 'tx', reason, undefined, errno);
  }
}

function fragmentHeaderBytes({ remote }: Path): number {
  return ip.headerBytes(versionOf(remote)) + (remote.length === 16 ? ipv6.FRAGMENT_HEADER_BYTES : 0);
}

/** How many packets the kernel makes of a UDP payload. */
function udpPackets(peer: Peer, payloadBytes: number): number {
  const path = peer.path as Path;
  if (peer.overheadBytes + payloadBytes <= path.mtu) return 1;
  return Math.ceil((udp.HEADER_BYTES + payloadBytes) / ((path.mtu - fragmentHeaderBytes(path)) & ~7));
}

/** What they come to on the link. */
function udpWireBytes(peer: Peer, payloadBytes: number, packets: number): number {
  if (packets === 1) return peer.overheadBytes + payloadBytes;
  return packets * fragmentHeaderBytes(peer.path as Path) + udp.HEADER_BYTES + payloadBytes;
}
