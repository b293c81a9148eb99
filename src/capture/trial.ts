/** One way of carrying a capture's packets, run on the gateway's own packet path. */
import { allocate } from '../bytes.js';
import { Compressor, sizeLimit } from '../channel/compressor.js';
import {
  type Association,
  type HistoryMode,
  type HoldSetting,
  PeerCodecs,
  defaultAssociation,
  policyOf,
} from '../channel/policy.js';
import { PppDeflateCompressor } from '../channel/ppp/deflate.js';
import { StacCompressor } from '../channel/ppp/stac.js';
import { protocolOf } from '../channel/ppp/traffic.js';
import { type CodecName, type Level, MAX_BLOCK_BYTES } from '../codec/coder.js';
import type { Dictionary } from '../codec/dictionary.js';
import type { CoderPool } from '../codec/index.js';
import type { Mode } from '../config/config.js';
import { SimulatedPair, encrypting } from '../datapath/simulated-pair.js';
import { TAG_BYTES } from '../session/encrypted/cipher.js';
import { LONG_HEADER_BYTES, SHORT_HEADER_BYTES } from '../session/encrypted/messages.js';
import type { ServiceRow } from '../stats/services.js';
import * as ipv4 from '../wire/ipv4.js';
import type { Packet } from '../wire/packet.js';
import * as udp from '../wire/udp.js';
import { senderOf } from './causes.js';
import { Playback } from './playback.js';

/** Returns the packet's wire bytes. */
export type Trial = (packet: Packet) => number;

const scratch = allocate(MAX_BLOCK_BYTES);

/** How a tunnel's payloads cross the link, which is over IPv4. */
export type Framing = 'ip' | 'udp' | 'encrypted';

/** What each adds to a payload in tunnel mode. A few encrypted packets have a longer header, which history's trial counts. */
const OVERHEAD_BYTES: Record<Framing, number> = {
  ip: ipv4.HEADER_BYTES,
  udp: ipv4.HEADER_BYTES + udp.HEADER_BYTES,
  encrypted: ipv4.HEADER_BYTES + udp.HEADER_BYTES + SHORT_HEADER_BYTES + TAG_BYTES,
};

export function ipcompTrial(
  coders: CoderPool,
  codec: CodecName,
  level: Level,
  mode: Mode,
  framing: Framing,
  dictionary?: Dictionary,
): Trial {
  const send = defaultAssociation(codec, dictionary);
  const codecs = new PeerCodecs(policyOf({ encrypt: framing === 'encrypted', level, send }), coders);
  const compressor = new Compressor();
  compressor.trustChecksums = true;
  return (packet) => {
    if (mode === 'tunnel') compressor.tunnelMode(codecs, packet, scratch, 0);
    else compressor.transportMode(codecs, packet, scratch, 0);
    return compressor.length + (mode === 'tunnel' ? OVERHEAD_BYTES[framing] : 0);
  };
}

/** Carrier `ppp` over UDP and IPv4, without loss. Each direction has its history. */
export function pppTrial(codec: CodecName): Trial {
  const overheadBytes = OVERHEAD_BYTES.udp + 1; // and the protocol field
  const ends = [0, 1].map(() =>
    codec === 'lzs'
      ? new StacCompressor({ shortProtocol: true, mru: MAX_BLOCK_BYTES })
      : new PppDeflateCompressor(),
  );
  return (packet) => {
    const data = packet.bytes.subarray(packet.start, packet.end);
    const protocol = protocolOf(packet);
    return overheadBytes + ends[senderOf(packet)].compress({ protocol, data }).data.length;
  };
}

/** The link that history is tried on. */
export interface Conditions {
  readonly roundTripMs: number;
  /** From 0 to 1, in each direction. */
  readonly loss: number;
  readonly holdMs: HoldSetting;
  readonly framing: Framing;
}

/** How long the gateways run before the capture starts, and after it ends. */
const MARGIN_MS = 10_000;
/**
 * A gateway's timer fires up to this late, since Node counts both its clock and the wait in whole milliseconds. That
 * matters under a hold: clients that poll drift until they share a bundle, and from then on stay in step.
 */
const MAX_TIMER_LATE_MS = 2;

/** Two gateways with history that are sent the packets at the capture's own times, or as much later as a hold makes them. */
export class HistoryTrial {
  private readonly pair: SimulatedPair;
  /** Undefined with no hold. */
  private readonly playback: Playback | undefined;
  /** What to add to the gateways' own count of wire bytes. */
  private correction: number;
  private readonly overheadBytes: number;

  constructor(
    coders: CoderPool,
    history: HistoryMode,
    send: Association | undefined,
    { roundTripMs, loss, holdMs, framing }: Conditions,
    mtu: number,
  ) {
    // A fixed sequence, so that an analysis gives the same figures each time.
    let state = 1;
    const random = (): number => (state = (Math.imul(state, 1664525) + 1013904223) >>> 0);
    const arrives = [roundTripMs / 2];
    const delays = (side: number): number[] => {
      this.playback?.outerSent(side);
      return random() < loss * 2 ** 32 ? [] : arrives;
    };
    this.overheadBytes = OVERHEAD_BYTES[framing];
    const spareBytes = framing === 'encrypted' ? LONG_HEADER_BYTES - SHORT_HEADER_BYTES : 0;
    const timerLateMs = holdMs === 0 ? undefined : (): number => (MAX_TIMER_LATE_MS * random()) / 2 ** 32;
    const link = { mtu: mtu + this.overheadBytes + spareBytes, delays, random, timerLateMs };
    this.pair = new SimulatedPair(coders, link);
    for (const side of [0, 1]) {
      const outer = framing === 'encrypted' ? encrypting(side) : { carrier: framing };
      const settings = { ...outer, history, send, receive: send ? [send] : [], holdMs };
      this.pair.startEnd(side, settings).compressor.trustChecksums = true;
    }
    this.pair.advance(MARGIN_MS);
    this.correction = -this.pair.wireBytes;
    if (holdMs !== 0) this.playback = new Playback(this.pair, roundTripMs, (packet) => this.send(packet));
  }

  /** All that both ends sent once they were running, with acknowledgements and what was lost. */
  get wireBytes(): number {
    return this.pair.wireBytes + this.correction;
  }

  /** The share of the packets that joined another in the hold. */
  get bundled(): number {
    const { packets = 0, saved = 0 } = this.playback?.departures ?? {};
    return packets && saved / packets;
  }

  /** What one end sent and received, which is all the traffic but for what was lost on the way to it. */
  services(): readonly ServiceRow[] {
    return this.pair.workers[0].counters.report().services;
  }

  add(packet: Packet, nowMs: number): void {
    if (this.playback) return this.playback.add(packet, MARGIN_MS + nowMs);
    this.pair.advance(MARGIN_MS + nowMs);
    this.send(packet);
  }

  /** Lets what is held or owed be sent. */
  finish(): void {
    this.playback?.finish();
    this.pair.advance(this.pair.now + MARGIN_MS);
  }

  private send(packet: Packet): void {
    const worker = this.pair.workers[senderOf(packet)];
    const [peer] = worker.peers.all;
    // What is too big for this link counts as if it had crossed plain.
    if (packet.length > sizeLimit(packet, peer.mtu)) this.correction += this.overheadBytes + packet.length;
    // Not through the TUN device, which would leave out what a gateway does not route, such as link-local multicast.
    worker.run(() => peer.send(packet));
  }
}
