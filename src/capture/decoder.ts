/** Replaces a capture's tunnel packets with the packets that they carry. Every other frame passes unchanged. */
import { CoderPool } from '../codec/index.js';
import { KEEPALIVE, startsIpcomp } from '../tunnel/inbound.js';
import { type Acceptors, acceptorsFor } from '../tunnel/peer.js';
import { Restorer, isTunnelled } from '../tunnel/restore.js';
import type { Association } from '../tunnel/settings.js';
import { Verdict, isDrop } from '../tunnel/verdict.js';
import { formatAddress } from '../wire/address.js';
import { Packet } from '../wire/packet.js';
import { IPCOMP, IPV4, IPV6, UDP } from '../wire/protocol.js';
import * as udp from '../wire/udp.js';
import type { Frame } from './formats.js';
import { type Link, RAW_IP, RAW_OF_ONE_VERSION } from './link.js';
import { PacketFinder } from './packets.js';
import { Reassembly } from './reassembly.js';

export interface Knowledge {
  /** For packets whose addresses are of no peer below. A later one takes its CPI from an earlier. */
  readonly associations: readonly Association[];
  /** By the peer's address, since two peers may give one CPI different meanings. */
  readonly peers: ReadonlyMap<
    string,
    { readonly to: readonly Association[]; readonly from: readonly Association[] }
  >;
  readonly udpPorts: readonly number[];
}

export class Decoder {
  /** How many tunnel packets had each verdict. A drop here means that the packet was left as it was. */
  readonly verdicts = new Map<Verdict, number>();
  readonly unknownCpis = new Set<number>();
  readonly finder = new PacketFinder();
  private readonly restorer = new Restorer();
  private readonly anyone: Acceptors;
  private readonly peers = new Map<string, { to: Acceptors; from: Acceptors }>();
  private readonly reassembly = new Reassembly<[Frame, Link]>((sources, whole) =>
    this.reassembled(sources, whole),
  );

  constructor(
    private readonly knowledge: Knowledge,
    private readonly emit: (frame: Frame) => void,
  ) {
    const coders = new CoderPool();
    const accept = (own: readonly Association[]): Acceptors =>
      acceptorsFor([...knowledge.associations, ...own], coders);
    this.anyone = accept([]);
    for (const [address, { to, from }] of knowledge.peers)
      this.peers.set(address, { to: accept(to), from: accept(from) });
  }

  add(captured: Frame): void {
    const { packet } = this.finder;
    const linkType = RAW_OF_ONE_VERSION.includes(captured.linkType) ? RAW_IP : captured.linkType;
    const frame = { ...captured, linkType, bytes: Uint8Array.from(captured.bytes) }; // finding may mend a length
    const link = this.finder.find(captured);
    if (link && packet.isFragment && [IPCOMP, IPV4, IPV6, UDP].includes(packet.protocol))
      this.reassembly.add(packet, [frame, link]);
    else if (!link || !this.restore(packet, frame, link)) this.emit(frame);
  }

  finish(): void {
    this.reassembly.finish();
  }

  private reassembled(sources: [Frame, Link][], whole: Uint8Array | undefined): void {
    const packet = new Packet();
    if (whole && packet.parse(whole, 0, whole.length) && this.restore(packet, ...sources[sources.length - 1]))
      return;
    for (const [frame] of sources) this.emit(frame);
  }

  private restore(outer: Packet, frame: Frame, link: Link): boolean {
    const verdict = this.judge(outer);
    if (verdict === undefined) return false;
    this.verdicts.set(verdict, (this.verdicts.get(verdict) ?? 0) + 1);
    if (verdict === Verdict.unknown_cpi) this.unknownCpis.add(this.restorer.cpi);
    if (isDrop(verdict)) return false;

    const inner = this.restorer.packet;
    const bytes = Buffer.concat([
      frame.bytes.subarray(0, link.start),
      inner.bytes.subarray(inner.start, inner.end),
    ]);
    link.relabel(bytes, inner.version);
    this.emit({ ...frame, bytes, originalLength: bytes.length });
    return true;
  }

  /** Returns undefined for a packet that is none of a tunnel's. */
  private judge(outer: Packet): Verdict | undefined {
    const { restorer } = this;
    const { bytes, protocol, transportStart: at, end, sourcePort, destinationPort } = outer;
    if (isTunnelled(protocol))
      return restorer.take(protocol, bytes, at, end) ? Verdict.plain : Verdict.bad_inner;
    if (protocol === IPCOMP) {
      const acceptors = this.acceptors(outer);
      return isTunnelled(bytes[at])
        ? restorer.unwrap(acceptors, bytes, at, end)
        : restorer.rebuild(acceptors, outer);
    }
    const payload = at + udp.HEADER_BYTES;
    const ours =
      protocol === UDP &&
      this.knowledge.udpPorts.some((port) => port === sourcePort || port === destinationPort);
    if (!ours || payload >= end || bytes[payload] === KEEPALIVE) return undefined;
    if (startsIpcomp(bytes[payload])) return restorer.unwrap(this.acceptors(outer), bytes, payload, end);
    return restorer.packet.parse(bytes, payload, end) ? Verdict.plain : undefined;
  }

  private acceptors({ bytes, sourceAt, destinationAt, addressBytes }: Packet): Acceptors {
    const peerAt = (at: number): { to: Acceptors; from: Acceptors } | undefined =>
      this.peers.get(formatAddress(bytes.subarray(at, at + addressBytes)));
    return peerAt(sourceAt)?.from ?? peerAt(destinationAt)?.to ?? this.anyone;
  }
}
