/**
 * The path of IP packets through a link in its network phase.
 *
 *     out:  IP packet ─ Van Jacobson ─ CCP's compressor ─ frame
 *     in:   frame ─ CCP's decompressor ─ Van Jacobson ─ checks ─ IP packet
 */
import { read32 } from '../../bytes.js';
import { Verdict } from '../../stats/verdict.js';
import { statedLength } from '../../wire/ip.js';
import { Packet } from '../../wire/packet.js';
import { looksCompressible } from '../skip.js';
import type { Automaton } from './automaton.js';
import type { Ccp } from './ccp.js';
import type { PppDecompressor } from './compression.js';
import {
  COMPRESSED,
  IP,
  IPV6,
  type PppPacket,
  STAC_LZS,
  VJ_COMPRESSED,
  VJ_UNCOMPRESSED,
  emitFrame,
  isCompressed,
} from './frame.js';
import type { Ipcp } from './ipcp.js';
import type { Lcp } from './lcp.js';
import type { LinkSettings } from './settings.js';
import { StacCompressor, StacDecompressor } from './stac.js';

/** Protocol 0x4021 is LZS without CCP: one history and no check value (RFC 1974, section 2). */
const WITHOUT_CCP = { histories: 1, check: 'none' } as const;
const MAX_OWN_SOURCES = 64;
/**
 * Skipping a packet costs Deflate its history, so unlike IPComp we skip only after this many packets in a row
 * have failed to compress, when the history is useless. One packet in this many is still tried.
 */
const SKIP_AFTER_PACKETS = 32;
const MIN_SKIPPED_BYTES = 256;

export function protocolOf(inner: Packet): number {
  return inner.version === 4 ? IP : IPV6;
}

function isVanJacobson(protocol: number): boolean {
  return protocol === VJ_COMPRESSED || protocol === VJ_UNCOMPRESSED;
}

function sourceHash({ bytes, sourceAt, addressBytes }: Packet): number {
  let hash = 0;
  for (let at = 0; at < addressBytes; at += 4) hash = Math.imul(hash, 31) ^ read32(bytes, sourceAt + at);
  return hash;
}

export class Traffic {
  frame: Uint8Array = new Uint8Array(0);
  readonly packet = new Packet();
  private bareCompressor?: StacCompressor;
  private bareDecompressor?: StacDecompressor;
  /** Hashes of our latest source addresses. A packet that arrives from one suggests a looped-back line. */
  private readonly ownSources = new Set<number>();

  /** Packets since one was compressed. */
  private sinceGain = 0;

  constructor(
    private readonly settings: LinkSettings,
    private readonly lcp: Lcp,
    private readonly ccp: Ccp,
    private readonly ipcp: Ipcp,
    /** The control protocol of each IP version that is in use, by the protocol of its packets. */
    private readonly networks: ReadonlyMap<number, Automaton>,
  ) {}

  start(): void {
    const { compression, level, lzs } = this.settings;
    const bare = compression.includes('lzs');
    const mru = this.lcp.terms.peerMru;
    this.bareDecompressor = bare ? new StacDecompressor(WITHOUT_CCP) : undefined;
    this.bareCompressor =
      bare && lzs.withoutCcp ? new StacCompressor({ ...WITHOUT_CCP, level, mru }) : undefined;
  }

  /** Handles the peer's Protocol-Reject, by turning off the compression that uses that protocol. */
  onProtocolReject(protocol: number): void {
    if (protocol === STAC_LZS) this.bareCompressor = undefined;
    if (isVanJacobson(protocol)) this.ipcp.compressor = undefined;
  }

  send(inner: Packet, excluded: boolean): Verdict {
    const { lcp, ccp, ipcp } = this;
    if (this.ownSources.size === MAX_OWN_SOURCES) this.ownSources.clear();
    this.ownSources.add(sourceHash(inner));

    const native = ipcp.compressor?.compress(inner) ?? {
      protocol: protocolOf(inner),
      data: inner.bytes.subarray(inner.start, inner.end),
    };
    const { compressor = this.bareCompressor, sending } = ccp;
    // Without order, checksums verify the history (see `restore`): they must hold, and Deflate needs one.
    const isVerifiable = (): boolean =>
      inner.checksumsValid() && (sending?.codec !== 'deflate' || inner.hasDataChecksum());
    const skipped = compressor !== undefined && this.shouldSkip(inner);
    const bypasses = excluded || skipped || !(this.settings.ordered || isVerifiable());
    let packet = native;
    if (bypasses) compressor?.bypass(native);
    else packet = compressor?.compress(native, inner.flowHash() >>> 8) ?? native;
    this.sinceGain = packet === native ? this.sinceGain + 1 : 0;
    if (packet.protocol === COMPRESSED && compressor === this.bareCompressor)
      packet = { ...packet, protocol: STAC_LZS };

    const extended = sending?.codec === 'lzs' && sending.check === 'extended'; // RFC 1974, section 5.1
    const { shortProtocol, noAddress } = lcp.terms;
    this.frame = emitFrame(packet, shortProtocol && !(extended && packet !== native), noAddress);
    if (excluded) return Verdict.excluded;
    if (packet !== native || native.protocol === VJ_COMPRESSED) return Verdict.compressed;
    if (skipped) return Verdict.skipped;
    return compressor && !bypasses ? Verdict.no_gain : Verdict.plain;
  }

  /** Returns undefined for a protocol that we do not know, and have rejected. */
  receive(packet: PppPacket): Verdict | undefined {
    const { bareDecompressor: bare, ccp } = this;
    if (isCompressed(packet.protocol)) ccp.retryIfStopped();
    if (packet.protocol !== STAC_LZS || !bare) return this.restore(ccp.decompressor, packet);
    const verdict = this.restore(bare, { protocol: COMPRESSED, data: packet.data });
    // There is no CCP to request a reset, so we recover at the next packet that needs no history.
    for (const request of bare.resetRequests(0)) bare.acknowledge(request);
    return verdict;
  }

  private shouldSkip(inner: Packet): boolean {
    const backingOff = this.sinceGain >= SKIP_AFTER_PACKETS && this.sinceGain % SKIP_AFTER_PACKETS !== 0;
    return backingOff && inner.length >= MIN_SKIPPED_BYTES && !looksCompressible(inner);
  }

  private restore(decompressor: PppDecompressor | undefined, received: PppPacket): Verdict | undefined {
    const { lcp, ipcp, networks } = this;
    const compressed = isCompressed(received.protocol);
    const packet = decompressor ? decompressor.decompress(received) : received;
    if (packet === undefined || isCompressed(packet.protocol)) return this.lost();
    const short = ipcp.decompressor && isVanJacobson(packet.protocol);
    const data = short ? ipcp.decompressor?.decompress(packet) : packet.data;
    if (data === undefined) return Verdict.out_of_sync;
    const protocol = short ? IP : packet.protocol;
    // The peer's IPCP can be open while ours is not, and a Protocol-Reject would outlast that.
    if (isVanJacobson(protocol) && this.settings.vanJacobson && !ipcp.isOpen) return Verdict.link_down;
    const network = networks.get(protocol);
    const whole = network !== undefined && this.parseInner(protocol, data);

    // Deflate does not number native packets, and starts again from zero at each reset. So where frames
    // can be reordered or repeated, a right number does not prove a right history; the checksums must.
    const suspect = network
      ? !whole || (!this.settings.ordered && !this.packet.checksumsValid())
      : !this.settings.ordered;
    if (compressed && suspect) {
      decompressor?.distrust();
      return this.lost();
    }
    if (network === undefined) return void lcp.rejectProtocol(packet);
    network.retryIfStopped();
    if (!network.isOpen) return Verdict.link_down;
    if (!whole) return Verdict.bad_inner;
    if (this.ownSources.has(sourceHash(this.packet))) lcp.suspectLoop();
    return compressed || packet.protocol === VJ_COMPRESSED ? Verdict.compressed : Verdict.plain;
  }

  private lost(): Verdict {
    this.ipcp.decompressor?.lost();
    return Verdict.out_of_sync;
  }

  /** The information field may be padded (RFC 1661, section 2). */
  private parseInner(protocol: number, data: Uint8Array): boolean {
    const length = Math.min(statedLength(data, 0), data.length);
    return this.packet.parse(data, 0, length) && protocolOf(this.packet) === protocol;
  }
}
