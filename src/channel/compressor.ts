/**
 * The way out: check the size, apply the policy, compress, add the headers.
 *
 *     carrier ip, tunnel      outer IP (108) | IPComp | compressed inner packet      outer IP (4, 41) | inner
 *     carrier udp                              IPComp | compressed inner packet                         inner
 *     transport mode          own IP (108)   | IPComp | compressed payload           the packet as it was
 */
import { copy, equal, write16 } from '../bytes.js';
import { LEVELS } from '../codec/coder.js';
import { versionOf } from '../wire/address.js';
import * as ip from '../wire/ip.js';
import * as ipcomp from '../wire/ipcomp.js';
import * as ipv4 from '../wire/ipv4.js';
import * as ipv6 from '../wire/ipv6.js';
import type { Packet } from '../wire/packet.js';
import { IPCOMP, IPV4, IPV6 } from '../wire/protocol.js';
import { isExcluded } from './exclude.js';
import type { Peer } from '../datapath/peer-table.js';
import { isTunnelled } from './decompressor.js';
import type { Path } from './policy.js';
import { SkipTable } from './skip.js';
import { Verdict } from '../stats/verdict.js';

/** The room that `encapsulate` needs beyond the inner packet's length. */
export const MAX_OVERHEAD_BYTES = ipv6.HEADER_BYTES;

/** The largest packet like this one that is not refused. IPv6 is owed 1,280 bytes whatever the path. */
export function sizeLimit(inner: Packet, mtu: number): number {
  if (!inner.dontFragment) return Infinity;
  return inner.version === 6 ? Math.max(mtu, ipv6.MINIMUM_MTU) : mtu;
}

export class Compressor {
  /** How many bytes the last packet came to. */
  length = 0;
  /** An index into `Peer.coders`, for the peers whose level is `auto`. */
  effort: number = LEVELS.length;
  /**
   * A receiver takes a bad checksum under a dictionary for a mismatch, so such a packet is sent plain.
   * A capture is let off, because its checksums were often still to be filled in by the network card.
   */
  trustChecksums = false;
  readonly skips = new SkipTable();

  /** Writes what the carrier sends for `inner` to `target[at..)`, unless the verdict is a drop. */
  encapsulate(peer: Peer, inner: Packet, target: Uint8Array, at: number): Verdict {
    if (peer.path === undefined || peer.mtu <= 0) return Verdict.unreachable;
    // Judged before compressing, so that a size which passes once passes always.
    if (inner.length > peer.mtu && inner.length > sizeLimit(inner, peer.mtu)) return Verdict.too_big;
    return peer.policy.mode === 'tunnel'
      ? this.tunnel(peer, peer.path, inner, target, at)
      : this.transport(peer, peer.path, inner, target, at);
  }

  private tunnel(peer: Peer, path: Path, inner: Packet, target: Uint8Array, at: number): Verdict {
    const start = at + outerHeaderBytes(path);
    const own = inner.version === 4 ? IPV4 : IPV6;
    const verdict = this.compress(peer, inner, inner.start, own, target, start);
    if (verdict !== Verdict.compressed) this.copyWhole(inner, target, start);
    // DSCP and ECN are copied together, which is RFC 6040's normal mode; DF is copied as RFC 2003 asks.
    const protocol = verdict === Verdict.compressed ? IPCOMP : own;
    this.length = wrapOuter(
      path,
      target,
      at,
      this.length,
      protocol,
      inner.trafficClass,
      outerDontFragment(inner),
    );
    return verdict;
  }

  private transport(peer: Peer, { local }: Path, packet: Packet, target: Uint8Array, at: number): Verdict {
    const { bytes, start, payloadStart, payloadProtocolAt } = packet;
    const headerBytes = payloadStart - start;
    // Compression comes before fragmentation (RFC 3173, section 2), and the peer knows us by one address.
    // A compressed IP-in-IP packet would pass for one of tunnel mode.
    const eligible =
      !packet.isFragment &&
      !isTunnelled(packet.protocol) &&
      equal(bytes, packet.sourceAt, local, 0, local.length);
    const verdict = eligible
      ? this.compress(peer, packet, payloadStart, bytes[payloadProtocolAt], target, at + headerBytes)
      : Verdict.plain;
    if (verdict !== Verdict.compressed) {
      this.copyWhole(packet, target, at);
      return verdict;
    }
    this.length += headerBytes;
    copy(bytes, start, payloadStart, target, at);
    target[at + payloadProtocolAt - start] = IPCOMP;
    ip.seal(target, at, this.length);
    return verdict;
  }

  /** Writes an IPComp header and the packet from `from` on, compressed; or says why not. */
  private compress(
    peer: Peer,
    packet: Packet,
    from: number,
    nextHeader: number,
    target: Uint8Array,
    at: number,
  ): Verdict {
    const { send, threshold, exclude, adaptive } = peer.policy;
    const original = packet.end - from;
    if (send === undefined || packet.protocol === IPCOMP) return Verdict.plain;
    if (original < threshold) return Verdict.below_threshold;
    if (exclude.length > 0 && isExcluded(exclude, packet)) return Verdict.excluded;
    if (send.dictionary && !this.trustChecksums && !packet.checksumsHold()) return Verdict.plain;
    const coder = peer.coders[this.effort];
    if (coder === undefined || (adaptive && !this.skips.shouldTry(packet))) return Verdict.skipped;

    // The limit is the non-expansion policy (RFC 3173, section 2.2), and lets the coder give up early.
    const dataAt = at + ipcomp.HEADER_BYTES;
    const limit = at + original - 1;
    const written =
      limit > dataAt ? coder.compress(packet.bytes, from, packet.end, target, dataAt, limit) : -1;
    this.length = ipcomp.HEADER_BYTES + written;
    if (adaptive) this.skips.report(packet, written < 0 ? 0 : original - this.length);
    if (written < 0) return Verdict.no_gain;
    ipcomp.emit(target, at, nextHeader, send.cpi);
    return Verdict.compressed;
  }

  private copyWhole(packet: Packet, target: Uint8Array, at: number): void {
    copy(packet.bytes, packet.start, packet.end, target, at);
    this.length = packet.length;
  }
}

/** The header that is ours to write. Over UDP the kernel writes it. */
export function outerHeaderBytes({ port, remote }: Path): number {
  return port === 0 ? ip.headerBytes(versionOf(remote)) : 0;
}

/** Writes that header at `at`, before a payload that is already there, and returns the length of both. */
export function wrapOuter(
  path: Path,
  target: Uint8Array,
  at: number,
  payloadBytes: number,
  protocol: number,
  trafficClass: number,
  dontFragment: boolean,
): number {
  if (path.port !== 0) return payloadBytes;
  const length = outerHeaderBytes(path) + payloadBytes;
  ip.emit(target, at, path.local, path.remote, protocol, trafficClass);
  if (path.remote.length === 4 && dontFragment) write16(target, at + ipv4.FRAGMENTATION, ipv4.DONT_FRAGMENT);
  ip.seal(target, at, length);
  return length;
}

/** An IPv6 sender cannot be asked to go below 1,280 bytes, so routers may fragment up to there (RFC 4213). */
export function outerDontFragment(inner: Packet): boolean {
  return inner.version === 6 ? inner.length > ipv6.MINIMUM_MTU : inner.dontFragment;
}
