/** Replaces a capture's tunnel packets with the packets that they carry. Every other frame passes unchanged. */
import { Decompressor } from '../channel/decompressor.js';
import { isFrame, isGreeting } from '../channel/history/format.js';
import { PassiveDecoder } from '../channel/history/passive-decoder.js';
import {
  type Acceptors,
  WELL_KNOWN_ASSOCIATIONS,
  acceptorsFor,
  defaultAssociation,
} from '../channel/policy.js';
import { CODEC_NAMES } from '../codec/coder.js';
import type { Dictionary } from '../codec/dictionary.js';
import { CoderPool } from '../codec/index.js';
import { type Config, DEFAULT_UDP_PORT } from '../config/config.js';
import { typeOf as encryptedTypeOf } from '../session/encrypted/messages.js';
import { Verdict, isDrop } from '../stats/verdict.js';
import { formatAddress } from '../wire/address.js';
import { Packet } from '../wire/packet.js';
import { IPCOMP, IPV4, IPV6, UDP, isTunnelled } from '../wire/protocol.js';
import { Reassembly } from '../wire/reassembly.js';
import * as udp from '../wire/udp.js';
import type { Frame } from './formats.js';
import { RAW_IP, RAW_OF_ONE_VERSION, asEthernet } from './link.js';
import { type Link, ethernet } from './link/headers.js';
import { PacketFinder } from './packets.js';

export class Decoder {
  /** How many tunnel packets had each verdict. A drop here means that the packet was left as it was. */
  readonly verdicts = new Map<Verdict, number>();
  readonly unknownCpis = new Set<number>();
  /** Datagrams of encrypted sessions, which are left as they are. */
  encrypted = 0;
  readonly finder = new PacketFinder();
  private readonly decompressor = new Decompressor();
  private readonly passiveDecoder: PassiveDecoder;
  private readonly udpPorts: Set<number>;
  /** For packets whose addresses are of no peer below. */
  private readonly defaultAcceptors: Acceptors;
  /** By the peer's address, since two peers may give one CPI different meanings. */
  private readonly peers = new Map<string, { to: Acceptors; from: Acceptors }>();
  private readonly reassembly = new Reassembly<[Frame, Link]>((sources, whole) =>
    this.reassembled(sources, whole),
  );

  /** `dictionary` is one in use on its default CPI. */
  constructor(
    config: Config | undefined,
    dictionary: Dictionary | undefined,
    private readonly emit: (frame: Frame) => void,
  ) {
    const coders = new CoderPool();
    const peers = config?.peers ?? [];
    // Of two with one CPI, the later counts.
    const known = [
      ...WELL_KNOWN_ASSOCIATIONS,
      ...(dictionary ? CODEC_NAMES.map((codec) => defaultAssociation(codec, dictionary)) : []),
      ...peers.flatMap(({ send, receive }) => (send ? [send, ...receive] : receive)),
    ];
    this.passiveDecoder = new PassiveDecoder(known);
    this.defaultAcceptors = acceptorsFor(known, coders);
    this.udpPorts = new Set([config?.interface.listenPort ?? DEFAULT_UDP_PORT]);
    for (const { endpoint, send, receive } of peers) {
      if (endpoint?.port) this.udpPorts.add(endpoint.port);
      if (endpoint?.address === undefined) continue;
      const to = acceptorsFor(send ? [...known, send] : known, coders);
      const from = acceptorsFor([...known, ...receive], coders);
      this.peers.set(formatAddress(endpoint.address), { to, from });
    }
  }

  add(captured: Frame): void {
    const { packet } = this.finder;
    const linkType = RAW_OF_ONE_VERSION.includes(captured.linkType) ? RAW_IP : captured.linkType;
    let frame: Frame = { ...captured, linkType, bytes: Uint8Array.from(captured.bytes) }; // `find` may correct a length
    let link = this.finder.find(captured);
    if (this.finder.isBare) {
      // The output says Ethernet too, so Wireshark needs the header.
      const bytes = asEthernet(frame.bytes);
      frame = { ...frame, bytes, originalLength: frame.originalLength + bytes.length - frame.bytes.length };
      link &&= ethernet(bytes, 0) as Link;
    }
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

  /** Returns false if the frame is to pass as it is. */
  private restore(outer: Packet, frame: Frame, link: Link): boolean {
    const at = this.payloadAt(outer);
    const packets = at < 0 ? [] : this.open(outer, at);
    for (const inner of packets) {
      const bytes = Buffer.concat([frame.bytes.subarray(0, link.start), inner]);
      link.relabel(bytes, inner[0] >> 4 === 4 ? 4 : 6);
      this.emit({ ...frame, bytes, originalLength: bytes.length });
    }
    return packets.length > 0;
  }

  /** Where what the tunnel sent starts; -1 for a packet that is none of a tunnel's. */
  private payloadAt({ protocol, transportStart, end, sourcePort, destinationPort }: Packet): number {
    if (isTunnelled(protocol) || protocol === IPCOMP) return transportStart;
    const ours = protocol === UDP && (this.udpPorts.has(sourcePort) || this.udpPorts.has(destinationPort));
    return ours && transportStart + udp.HEADER_BYTES < end ? transportStart + udp.HEADER_BYTES : -1;
  }

  /** Returns the inner packets. Greetings, keepalives and the like have none. */
  private open(outer: Packet, at: number): Uint8Array[] {
    const { bytes, end } = outer;
    if (outer.protocol === UDP && encryptedTypeOf(bytes, at, end) !== undefined) {
      this.encrypted++;
      return [];
    }
    if (!isTunnelled(outer.protocol) && isGreeting(bytes, at, end)) {
      this.passiveDecoder.greet(...endsOf(outer), bytes, at, end);
      return [];
    }
    if (!isTunnelled(outer.protocol) && isFrame(bytes, at, end)) {
      const packets = this.passiveDecoder.read(...endsOf(outer), bytes, at, end);
      this.count(packets ? Verdict.compressed : Verdict.out_of_sync, packets?.length ?? 1);
      return packets ?? [];
    }
    const verdict = this.restoreStateless(outer, at);
    if (verdict === undefined) return [];
    this.count(verdict, 1);
    if (verdict === Verdict.unknown_cpi) this.unknownCpis.add(this.decompressor.cpi);
    const { packet } = this.decompressor;
    return isDrop(verdict) ? [] : [packet.bytes.subarray(packet.start, packet.end)];
  }

  private count(verdict: Verdict, packets: number): void {
    this.verdicts.set(verdict, (this.verdicts.get(verdict) ?? 0) + packets);
  }

  private restoreStateless(outer: Packet, at: number): Verdict | undefined {
    const { decompressor } = this;
    const { bytes, protocol, end } = outer;
    if (isTunnelled(protocol))
      return decompressor.plain(protocol, bytes, at, end) ? Verdict.plain : Verdict.bad_inner;
    if (isTunnelled(bytes[at])) return decompressor.tunnelMode(this.acceptors(outer), bytes, at, end);
    if (protocol === IPCOMP) return decompressor.transportMode(this.acceptors(outer), outer);
    return decompressor.packet.parse(bytes, at, end) ? Verdict.plain : undefined;
  }

  private acceptors({ bytes, sourceAt, destinationAt, addressBytes }: Packet): Acceptors {
    const peerAt = (at: number): { to: Acceptors; from: Acceptors } | undefined =>
      this.peers.get(formatAddress(bytes.subarray(at, at + addressBytes)));
    return peerAt(sourceAt)?.from ?? peerAt(destinationAt)?.to ?? this.defaultAcceptors;
  }
}

function endsOf(outer: Packet): [from: string, to: string] {
  const name = (at: number, port: number): string =>
    `${outer.bytes.subarray(at, at + outer.addressBytes).join('.')}:${port}`;
  return [name(outer.sourceAt, outer.sourcePort), name(outer.destinationAt, outer.destinationPort)];
}
