/** One way of carrying a capture's packets, run on the gateway's own packet path. */
import { MAX_BLOCK_BYTES, type CodecName, type Level } from '../codec/coder.js';
import type { Dictionary } from '../codec/dictionary.js';
import type { CoderPool } from '../codec/index.js';
import { allocate } from '../bytes.js';
import { HistoryChannel } from '../channel/history/channel.js';
import type { Mode as HistoryMode } from '../channel/history/handshake.js';
import { PppDeflateCompressor } from '../channel/ppp/deflate.js';
import { IP, IPV6 } from '../channel/ppp/frame.js';
import { StacCompressor } from '../channel/ppp/stac.js';
import { Compressor } from '../channel/compressor.js';
import { Peer } from '../datapath/peer-table.js';
import { type Association, type Mode, defaultAssociation, policyOf } from '../channel/policy.js';
import * as ipv4 from '../wire/ipv4.js';
import type { Packet } from '../wire/packet.js';
import * as udp from '../wire/udp.js';
import { type Side, Simulation } from './simulation.js';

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
  const outbound = new Compressor();
  outbound.trustChecksums = true;
  return (packet) => {
    outbound.encapsulate(peer, packet, scratch, 0);
    return outbound.length;
  };
}

/** Carrier `ppp` over UDP and IPv4, without loss. Each direction has its history. */
export function pppTrial(codec: CodecName): Trial {
  const overheadBytes = ipv4.HEADER_BYTES + udp.HEADER_BYTES + 1; // and the protocol field
  const ends = [0, 1].map(() =>
    codec === 'lzs'
      ? new StacCompressor({ shortProtocol: true, mru: MAX_BLOCK_BYTES })
      : new PppDeflateCompressor(),
  );
  return (packet) => {
    const data = packet.bytes.subarray(packet.start, packet.end);
    const protocol = packet.version === 4 ? IP : IPV6;
    return overheadBytes + ends[senderOf(packet)].compress({ protocol, data }).data.length;
  };
}

/** The lower of a packet's two addresses tells which end sent it. */
function senderOf({ bytes, sourceAt, destinationAt, addressBytes }: Packet): Side {
  let i = 0;
  while (i < addressBytes - 1 && bytes[sourceAt + i] === bytes[destinationAt + i]) i++;
  return bytes[sourceAt + i] > bytes[destinationAt + i] ? 1 : 0;
}

/** The link that history is tried on. */
export interface Conditions {
  readonly roundTripMs: number;
  /** From 0 to 1, in each direction. */
  readonly loss: number;
  readonly holdMs: number;
}

/** How long the gateways run before the capture starts, and after it ends. */
const MARGIN_MS = 10_000;

/** Two gateways with history, on carrier `ip` over IPv4, that are sent the packets at the capture's own times. */
export class HistoryTrial {
  /** All that both ends sent once they were running: acknowledgements and what was lost too. */
  wireBytes = 0;
  private readonly simulation: Simulation;

  constructor(
    coders: CoderPool,
    mode: HistoryMode,
    send: Association,
    { roundTripMs, loss, holdMs }: Conditions,
    mtu: number,
  ) {
    // A fixed sequence, so that an analysis gives the same figures each time.
    let state = 1;
    const random = (): number => (state = (Math.imul(state, 1664525) + 1013904223) >>> 0);
    const arrives = [roundTripMs / 2];
    const sent = (_: Side, __: Uint8Array, wireBytes: number): number[] => {
      this.wireBytes += wireBytes;
      return random() < loss * 2 ** 32 ? [] : arrives;
    };
    const address = new Uint8Array(4);
    const path = { remote: address, local: address, port: 0, mtu: mtu + ipv4.HEADER_BYTES };
    this.simulation = new Simulation({ sent }, coders, path);
    for (const side of [0, 1] as const) {
      const policy = policyOf({ send, receive: [send], holdMs });
      const end = this.simulation.start(
        side,
        policy,
        (host) => new HistoryChannel(host, { mode, keepaliveMs: 0, random }),
      );
      end.outbound.trustChecksums = true;
    }
    this.simulation.advance(MARGIN_MS);
    this.wireBytes = 0;
  }

  add(packet: Packet, nowMs: number): void {
    this.simulation.advance(MARGIN_MS + nowMs);
    // What is too big for this link counts as if it had crossed plain.
    if (this.simulation.send(senderOf(packet), packet) !== undefined)
      this.wireBytes += ipv4.HEADER_BYTES + packet.length;
  }

  /** Lets what is held or owed be sent. */
  finish(): void {
    this.simulation.advance(this.simulation.now + MARGIN_MS);
  }
}
