/** One way of carrying a capture's packets, run on the gateway's own packet path. */
import { MAX_BLOCK_BYTES, type CodecName, type Level } from '../codec/coder.js';
import type { Dictionary } from '../codec/dictionary.js';
import type { CoderPool } from '../codec/index.js';
import { allocate } from '../bytes.js';
import { PppDeflateCompressor } from '../ppp/deflate.js';
import { IP, IPV6 } from '../ppp/frame.js';
import { StacCompressor } from '../ppp/stac.js';
import { Outbound } from '../tunnel/outbound.js';
import { Peer } from '../tunnel/peer.js';
import { type Mode, defaultAssociation, policyOf } from '../tunnel/settings.js';
import * as ipv4 from '../wire/ipv4.js';
import type { Packet } from '../wire/packet.js';
import * as udp from '../wire/udp.js';

/** Returns the packet's wire bytes. */
export type Trial = (packet: Packet) => number;

const scratch = allocate(MAX_BLOCK_BYTES);

/** Carrier `ip`; in tunnel mode, over IPv4. */
export function ipcompTrial(
  coders: CoderPool,
  codec: CodecName,
  level: Level,
  mode: Mode,
  dictionary?: Dictionary,
): Trial {
  const address = new Uint8Array(mode === 'tunnel' ? 4 : 0);
  const path = { remote: address, local: address, port: 0, mtu: MAX_BLOCK_BYTES };
  const peer = new Peer(
    policyOf({ mode, level, send: defaultAssociation(codec, dictionary), receive: [] }),
    coders,
  );
  peer.follow(path, MAX_BLOCK_BYTES);
  const outbound = new Outbound();
  outbound.trustChecksums = true;
  return (packet) => {
    outbound.encapsulate(peer, packet, scratch, 0);
    return outbound.length;
  };
}

/** Carrier `ppp` over UDP and IPv4, without loss. Each direction has its history; the addresses' order picks it. */
export function pppTrial(codec: CodecName): Trial {
  const overheadBytes = ipv4.HEADER_BYTES + udp.HEADER_BYTES + 1; // and the protocol field
  const ends = [0, 1].map(() =>
    codec === 'lzs'
      ? new StacCompressor({ shortProtocol: true, mru: MAX_BLOCK_BYTES })
      : new PppDeflateCompressor(),
  );
  return ({ bytes, start, end, version, sourceAt, destinationAt, addressBytes }) => {
    let i = 0;
    while (i < addressBytes - 1 && bytes[sourceAt + i] === bytes[destinationAt + i]) i++;
    const compressor = ends[Number(bytes[sourceAt + i] > bytes[destinationAt + i])];
    return (
      overheadBytes +
      compressor.compress({ protocol: version === 4 ? IP : IPV6, data: bytes.subarray(start, end) }).data
        .length
    );
  };
}
