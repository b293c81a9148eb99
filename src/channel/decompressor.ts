import { allocate, copy, read16 } from '../bytes.js';
import { DOES_NOT_FIT } from '../codec/coder.js';
import { Verdict } from '../stats/verdict.js';
import * as ip from '../wire/ip.js';
import * as ipcomp from '../wire/ipcomp.js';
import * as ipv6 from '../wire/ipv6.js';
import { Packet } from '../wire/packet.js';
import { IPCOMP, IPV4, isTunnelled } from '../wire/protocol.js';
import type { Acceptors } from './policy.js';

/** Undoes IPComp. The flags are ignored, and a packet need not have shrunk (RFC 3173, section 3.3). */
export class Decompressor {
  /** The result, valid until the next call. */
  readonly packet = new Packet();
  /** The CPI of the last IPComp header read. */
  cpi = 0;
  private readonly scratch = allocate(ip.MAX_PACKET_BYTES + ipv6.HEADER_BYTES);

  /** Tunnel mode: `bytes[at..end)` is an IPComp header and a whole compressed packet. */
  tunnelMode(acceptors: Acceptors, bytes: Uint8Array, at: number, end: number): Verdict {
    const length = this.decompress(acceptors, bytes, at, end, 0, ip.MAX_PACKET_BYTES);
    if (length < 0) return ~length;
    const nextHeader = bytes[at + ipcomp.NEXT_HEADER];
    if (!isTunnelled(nextHeader)) return Verdict.wrong_mode;
    return this.check(acceptors, this.plain(nextHeader, this.scratch, 0, length));
  }

  /** Transport mode: the packet's own headers go back in front of its payload (section 2.1). */
  transportMode(acceptors: Acceptors, outer: Packet): Verdict {
    const { bytes, start, transportStart } = outer;
    if (outer.isFragment) return Verdict.truncated;
    const headerBytes = transportStart - start;
    const limit = ip.MAX_PACKET_BYTES + (outer.version === 6 ? ipv6.HEADER_BYTES : 0);
    const length = this.decompress(acceptors, bytes, transportStart, outer.end, headerBytes, limit);
    if (length < 0) return ~length;
    copy(bytes, start, transportStart, this.scratch, 0);
    this.scratch[outer.protocolAt - start] = bytes[transportStart + ipcomp.NEXT_HEADER];
    ip.seal(this.scratch, 0, headerBytes + length);
    return this.check(acceptors, this.packet.parse(this.scratch, 0, headerBytes + length));
  }

  /** Takes an inner packet as it is. Returns false unless it is whole, and of the version that `protocol` names. */
  plain(protocol: number, bytes: Uint8Array, start: number, end: number): boolean {
    return this.packet.parse(bytes, start, end) && this.packet.version === (protocol === IPV4 ? 4 : 6);
  }

  /** Returns the length written to the scratch buffer, or the complement of a verdict. */
  private decompress(
    acceptors: Acceptors,
    bytes: Uint8Array,
    at: number,
    end: number,
    to: number,
    limit: number,
  ): number {
    if (end - at <= ipcomp.HEADER_BYTES) return ~Verdict.truncated;
    if (bytes[at + ipcomp.NEXT_HEADER] === IPCOMP) return ~Verdict.nested;
    this.cpi = read16(bytes, at + ipcomp.CPI);
    const acceptor = acceptors.get(this.cpi);
    if (acceptor === undefined) return ~this.explainUnknown(acceptors);
    const length = acceptor.coder.decompress(bytes, at + ipcomp.HEADER_BYTES, end, this.scratch, to, limit);
    if (length >= 0) return length;
    if (acceptor.hasDictionary) return ~Verdict.dictionary_mismatch;
    return ~(length === DOES_NOT_FIT ? Verdict.oversize : Verdict.corrupt);
  }

  /** Another dictionary has another default CPI, so that is how a mismatch usually shows. */
  private explainUnknown(acceptors: Acceptors): Verdict {
    if (this.cpi < ipcomp.FIRST_PRIVATE_CPI) return Verdict.unknown_cpi;
    for (const { hasDictionary } of acceptors.values()) if (hasDictionary) return Verdict.dictionary_mismatch;
    return Verdict.unknown_cpi;
  }

  private check(acceptors: Acceptors, whole: boolean): Verdict {
    // The wrong dictionary may decode without complaint, so the packet's own checksums must hold.
    if (acceptors.get(this.cpi)?.hasDictionary && !(whole && this.packet.checksumsValid())) {
      return Verdict.dictionary_mismatch;
    }
    if (!whole) return Verdict.bad_inner;
    return this.packet.protocol === IPCOMP ? Verdict.nested : Verdict.compressed;
  }
}
