/** Applies a peer's policy to one packet, and compresses it alone (RFC 3173). */
import { copy } from '../bytes.js';
import { LEVELS, type Level } from '../codec/coder.js';
import { Verdict } from '../stats/verdict.js';
import { isError } from '../wire/icmp.js';
import * as ip from '../wire/ip.js';
import * as ipcomp from '../wire/ipcomp.js';
import { MINIMUM_MTU } from '../wire/ipv6.js';
import type { Packet } from '../wire/packet.js';
import { IPCOMP, IPV4, IPV6, isTunnelled } from '../wire/protocol.js';
import { isExcluded } from './exclude.js';
import { Windows } from './history/windows.js';
import type { ChannelPolicy, PeerCodecs } from './policy.js';
import { SkipTable, looksCompressible, looksLikeText } from './skip.js';
import { WordCompressor } from './word-compressor.js';

/** From this length, a frame that only shortens the headers saves 4% of the bytes at most, and takes a third of the time. */
const SHORTCUT_BYTES = 1000;

/** The largest packet like this one that is not refused. IPv6 is owed 1,280 bytes whatever the path. */
export function sizeLimit(inner: Packet, mtu: number): number {
  if (!inner.dontFragment) return Infinity;
  return inner.version === 6 ? Math.max(mtu, MINIMUM_MTU) : mtu;
}

/** An IPv6 sender cannot be asked to go below 1,280 bytes, so routers may fragment up to there (RFC 4213). */
export function forbidsFragmenting(inner: Packet): boolean {
  return inner.version === 6 ? inner.length > MINIMUM_MTU : inner.dontFragment;
}

/** Its methods write a payload to `target[at..)`, set `length`, and return the outcome. */
export class Compressor {
  length = 0;
  /** An index into `PeerCodecs.coders`, which matters to the peers whose level is `auto`. */
  effort: number = LEVELS.length;
  /** Whether a frame's payload may have its literals coded, while the effort is 0. */
  affordsLiterals = false;
  /**
   * A receiver takes a bad checksum under a dictionary for a mismatch, so such a packet is sent plain. The
   * capture tools turn that off, because a capture's checksums were often still to be filled in by the card.
   */
  trustChecksums = false;
  readonly skips = new SkipTable();
  readonly words = new WordCompressor();
  readonly windows = new Windows();

  /** Undefined while `level: auto` has no time to spare. */
  levelOf({ level }: ChannelPolicy): Level | undefined {
    return level === 'auto' ? LEVELS[this.effort - 1] : level;
  }

  /** What history does with a long packet while `level: auto` has no time to spare. Undefined for any other. */
  shortcutFor(policy: ChannelPolicy, packet: Packet): 'literals' | 'plain' | undefined {
    if (packet.length < SHORTCUT_BYTES || this.levelOf(policy) !== undefined) return undefined;
    return this.affordsLiterals && policy.send?.codec === 'deflate' && looksLikeText(packet)
      ? 'literals'
      : 'plain';
  }

  /** Writes an IPComp header and the whole packet compressed, or else the packet as it is. */
  tunnelMode(codecs: PeerCodecs, inner: Packet, target: Uint8Array, at: number): Verdict {
    const verdict = this.compress(codecs, inner, inner.start, inner.version === 4 ? IPV4 : IPV6, target, at);
    const isUntried = verdict === Verdict.below_threshold || verdict === Verdict.skipped;
    if (isUntried && codecs.policy.encrypt) this.words.streams.pass(inner);
    return verdict === Verdict.compressed ? verdict : this.plain(inner, target, at, verdict);
  }

  /** Writes the packet's own IP header, an IPComp header and the rest compressed, or else the packet as it is. */
  transportMode(codecs: PeerCodecs, packet: Packet, target: Uint8Array, at: number): Verdict {
    const { bytes, start, payloadStart, payloadProtocolAt } = packet;
    // Compression comes before fragmentation (section 2), and compressed IP-in-IP would pass for tunnel mode.
    if (packet.isFragment || isTunnelled(packet.protocol)) return this.plain(packet, target, at);
    const headerBytes = payloadStart - start;
    const verdict = this.compress(
      codecs,
      packet,
      payloadStart,
      bytes[payloadProtocolAt],
      target,
      at + headerBytes,
    );
    if (verdict !== Verdict.compressed) return this.plain(packet, target, at, verdict);
    this.length += headerBytes;
    copy(bytes, start, payloadStart, target, at);
    target[at + payloadProtocolAt - start] = IPCOMP;
    ip.seal(target, at, this.length);
    return verdict;
  }

  plain(packet: Packet, target: Uint8Array, at: number, outcome = Verdict.plain): Verdict {
    copy(packet.bytes, packet.start, packet.end, target, at);
    this.length = packet.length;
    return outcome;
  }

  /** Writes an IPComp header and the packet from `from` on, compressed; or says why not. */
  private compress(
    { policy, coders }: PeerCodecs,
    packet: Packet,
    from: number,
    nextHeader: number,
    target: Uint8Array,
    at: number,
  ): Verdict {
    const { send, threshold, exclude, adaptive, encrypt } = policy;
    const original = packet.end - from;
    if (send === undefined || packet.protocol === IPCOMP) return Verdict.plain;
    if (original < threshold) return Verdict.below_threshold;
    if (isExcluded(exclude, packet)) return Verdict.excluded;
    // An ICMP error quotes a segment that may start within a credential.
    if (encrypt && isError(packet)) return Verdict.plain;
    if (send.dictionary && !this.trustChecksums && !packet.checksumsValid()) return Verdict.plain;
    const coder = coders[this.effort];
    const sample = encrypt ? looksLikeText : looksCompressible;
    if (coder === undefined || (adaptive && !this.skips.shouldTry(packet, sample))) return Verdict.skipped;

    // The limit is the non-expansion policy (section 2.2), and lets the coder give up early.
    const dataAt = at + ipcomp.HEADER_BYTES;
    const limit = at + original - 1;
    const written =
      limit <= dataAt
        ? -1
        : encrypt
          ? this.words.compressAlone(packet, send, this.levelOf(policy) as Level, target, dataAt, limit)
          : coder.compress(packet.bytes, from, packet.end, target, dataAt, limit);
    this.length = ipcomp.HEADER_BYTES + written;
    if (adaptive) this.skips.report(packet, written < 0 ? 0 : original - this.length);
    if (written < 0) return Verdict.no_gain;
    ipcomp.emit(target, at, nextHeader, send.cpi);
    return Verdict.compressed;
  }
}
