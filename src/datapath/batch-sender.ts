/** Collects outer packets into a batch, sends it, and counts each inner packet by what the kernel made of it. */
import { constants } from 'node:os';
import { MAX_BUNDLE_PACKETS } from '../channel/channel.js';
import { SEND_BATCH_PACKETS, type WorkerIo } from '../io/worker-io.js';
import type { Endpoint } from '../path/endpoint.js';
import { type Counters, shareOfBundle } from '../stats/counters.js';
import { countOnLink } from '../stats/peer-counters.js';
import { Verdict } from '../stats/verdict.js';
import { MAX_OUTER_BYTES, type OuterBuffer, type SocketKind } from '../transport/transport.js';
import { udpOverheadBytes } from '../transport/udp.js';
import { type IpVersion, versionOf } from '../wire/address.js';
import type { CountedPeer, DropRecorder } from './drop-recorder.js';

const { EAGAIN, ENOBUFS, EMSGSIZE, ENETUNREACH, EHOSTUNREACH, ENETDOWN, EINVAL } = constants.errno;

/**
 * Compressing is slow beside sending, so while it goes on, this much leaves at a time. The link then works
 * meanwhile, where it would wait for the whole batch and be given more at once than a shaper lets through.
 */
const COMPRESSING_BATCH_BYTES = 20_000;
const MAX_INNER_PACKETS = SEND_BATCH_PACKETS + MAX_BUNDLE_PACKETS + 1;

export class BatchSender implements OuterBuffer {
  readonly bytes: Uint8Array;
  // A batch leaves by one socket. For UDP, DF is a setting of the socket, and so of the whole batch.
  private kind: SocketKind = 'raw';
  private version: IpVersion = 4;
  private dontFragment = false;
  private localPort = 0;

  // For each outer packet: its peer, its link's counts, its address and wire bytes, and where its inner packets end in the arrays below.
  private readonly peers: (CountedPeer | undefined)[] = [];
  private readonly linkBytes: (Float64Array | undefined)[] = [];
  private readonly remotes: Uint8Array[] = [];
  private readonly wireBytes = new Int32Array(SEND_BATCH_PACKETS);
  /** -1 for a fragment before the last. */
  private readonly innerEnds = new Int32Array(SEND_BATCH_PACKETS);
  // For each inner packet: what it is to be counted as.
  private readonly outcomes = new Int32Array(MAX_INNER_PACKETS);
  private readonly services = new Int32Array(MAX_INNER_PACKETS);
  private readonly usageSlots = new Int32Array(MAX_INNER_PACKETS);
  private readonly innerBytes = new Int32Array(MAX_INNER_PACKETS);
  // How many inner packets have been added, given to an outer packet, and counted.
  private added = 0;
  private assigned = 0;
  private counted = 0;
  /** The error of an earlier fragment, which loses the whole packet. */
  private fragmentError = 0;
  /** Above zero while more than the odd packet is being compressed. */
  private compressing = 0;

  constructor(
    private readonly io: WorkerIo,
    private readonly counters: Counters,
    private readonly drops: DropRecorder,
    private readonly routeSuspect: (remote: Uint8Array) => void,
  ) {
    this.bytes = io.outgoing.bytes;
  }

  reserve(kind: SocketKind, to: Endpoint, dontFragment: boolean): number {
    const batch = this.io.outgoing;
    const version = versionOf(to.remote);
    dontFragment &&= kind === 'udp';
    const enough = this.compressing > 0 && batch.free - batch.roomStart > COMPRESSING_BATCH_BYTES;
    const full = enough || !batch.fits(MAX_OUTER_BYTES) || this.added > SEND_BATCH_PACKETS;
    const localPort = to.localPort ?? 0;
    const sameSocket = kind === this.kind && version === this.version && localPort === this.localPort;
    if (full || !sameSocket || dontFragment !== this.dontFragment) this.flush();
    this.localPort = localPort;
    this.kind = kind;
    this.version = version;
    this.dontFragment = dontFragment;
    return batch.free;
  }

  /** Notes an inner packet that the next outer packet carries. */
  addInner(outcome: Verdict, service: number, innerBytes: number, usageSlots: number): void {
    if (outcome === Verdict.compressed)
      this.compressing = Math.min(this.compressing + 8, SEND_BATCH_PACKETS / 2);
    else if (this.compressing > 0) this.compressing--;
    this.outcomes[this.added] = outcome;
    this.services[this.added] = service;
    this.usageSlots[this.added] = usageSlots;
    this.innerBytes[this.added++] = innerBytes;
  }

  /** Adds the packet that was written where `reserve` said. */
  addOuter(
    peer: CountedPeer | undefined,
    linkBytes: Float64Array | undefined,
    to: Endpoint,
    length: number,
    trafficClass: number,
    wireBytes: number,
    last = true,
  ): void {
    const batch = this.io.outgoing;
    const slot = batch.add(length);
    batch.address(slot, to.remote, to.local, this.kind === 'udp' ? to.port : 0, trafficClass);
    this.peers[slot] = peer;
    this.linkBytes[slot] = linkBytes;
    this.remotes[slot] = to.remote;
    this.wireBytes[slot] = wireBytes;
    this.innerEnds[slot] = last ? (this.assigned = this.added) : -1;
  }

  /** Adds a UDP payload that bypasses every stage, for an endpoint that may be no peer's. */
  reply(peer: CountedPeer | undefined, message: Uint8Array, to: Endpoint): void {
    if (to.port === 0) return;
    this.bytes.set(message, this.reserve('udp', to, false));
    this.addOuter(peer, undefined, to, message.length, 0, udpOverheadBytes(to.remote) + message.length);
  }

  /** Counts at once an outer packet that is not in the batch, with the inner packets that were noted for it. */
  countDirect(
    peer: CountedPeer,
    linkBytes: Float64Array,
    wireBytes: number,
    dropped: Verdict | undefined,
  ): void {
    const { assigned, added } = this;
    this.added = assigned;
    if (dropped === undefined) this.countSent(peer, linkBytes, assigned, added, wireBytes);
    else if (added > assigned) this.drops.record(peer, 'tx', dropped, added - assigned);
  }

  flush(): void {
    const batch = this.io.outgoing;
    if (batch.count === 0) return;
    this.io.send(this.kind, this.version, this.dontFragment, this.localPort);
    for (let slot = 0; slot < batch.count; slot++) this.countOuter(slot, batch.error(slot));
    batch.count = 0;
    if (this.counted === this.added) this.added = this.assigned = this.counted = 0;
  }

  /** The kernel's memory for the packets last sent that are still queued for the link. */
  linkBacklog(): number {
    return this.io.sendBacklog(this.kind, this.version, this.localPort);
  }

  private countOuter(slot: number, ownError: number): void {
    const peer = this.peers[slot];
    const first = this.counted;
    const end = (this.counted = Math.max(this.innerEnds[slot], first));
    const errno = ownError || this.fragmentError;
    this.fragmentError = this.innerEnds[slot] < 0 ? errno : 0;
    if (peer === undefined) return;
    if (ownError === 0)
      this.countSent(peer, this.linkBytes[slot], first, errno === 0 ? end : first, this.wireBytes[slot]);
    if (errno === 0 || first === end) return;

    const reason = reasonOf(errno);
    if (reason !== Verdict.queue_full) this.routeSuspect(this.remotes[slot]);
    this.drops.record(peer, 'tx', reason, end - first, errno);
  }

  /** The inner packets from `first` to `end` share the wire bytes by their sizes. With none, those are overhead. */
  private countSent(
    peer: CountedPeer,
    linkBytes: Float64Array | undefined,
    first: number,
    end: number,
    wireBytes: number,
  ): void {
    const { counters } = this;
    let innerLeft = 0;
    for (let i = first; i < end; i++) innerLeft += this.innerBytes[i];
    if (linkBytes) countOnLink(linkBytes, 'tx', innerLeft, wireBytes);
    if (first === end) return counters.countOverhead(peer.counters.tx, wireBytes);
    for (let i = first; i < end; i++) {
      const innerBytes = this.innerBytes[i];
      const share = shareOfBundle(wireBytes, innerBytes, innerLeft, end - i);
      counters.count(
        peer.counters,
        'tx',
        this.outcomes[i],
        this.services[i],
        innerBytes,
        share,
        this.usageSlots[i],
      );
      wireBytes -= share;
      innerLeft -= innerBytes;
    }
  }
}

function reasonOf(errno: number): Verdict {
  if (errno === EAGAIN || errno === ENOBUFS) return Verdict.queue_full;
  if (errno === EMSGSIZE) return Verdict.too_big;
  const noRoute = errno === ENETUNREACH || errno === EHOSTUNREACH || errno === ENETDOWN || errno === EINVAL;
  return noRoute ? Verdict.unreachable : Verdict.send_failed;
}
