/**
 * The compression control protocol (RFC 1962). An option says what its sender can decompress, so each
 * direction is settled alone. We offer one method at a time, and never the same twice.
 *
 *     Stac LZS    | 17 | 5 | history count: 2 bytes | check mode |
 *     Deflate     | 26 | 4 | window - 8: 4 bits, method 8: 4 bits | 0 |       RFC 1979 misprints the 4 as 3
 */
import { read16 } from '../../bytes.js';
import type { CodecName } from '../../codec/coder.js';
import { Automaton, type OptionVerdict } from './automaton.js';
import type { PppCompressor, TimedDecompressor } from './compression.js';
import { Code, type Message, type Option, option, sameOption } from './control.js';
import { PppDeflateCompressor, PppDeflateDecompressor } from './deflate.js';
import { CCP, uint16 } from './frame.js';
import { CHECK_MODES, type CheckMode, MAX_WINDOW_BITS, MIN_WINDOW_BITS } from './settings.js';
import { StacCompressor, StacDecompressor } from './stac.js';

const TYPES = { lzs: 17, deflate: 26 };
const DEFLATE_METHOD = 8;
/** However many histories the peer offers, sending uses no more than this, or than we offer. */
const SEND_HISTORIES = 256;
/** After following this many of the peer's suggestions, we offer only what is left of our own. */
const MAX_SUGGESTIONS = 4;
/** A peer that ignores this many Reset-Requests is reset by negotiating again. */
const MAX_RESET_TRIES = 12;

export type Method =
  { codec: 'deflate'; window: number } | { codec: 'lzs'; histories: number; check: CheckMode };

/** The mode that every implementation of Stac LZS must support (RFC 1974, section 4). */
const DEFAULT_LZS: Method = { codec: 'lzs', histories: 1, check: 'sequence' };
const DEFAULTS: Record<CodecName, Method> = {
  lzs: DEFAULT_LZS,
  deflate: { codec: 'deflate', window: MAX_WINDOW_BITS },
};

/** Extended mode has one history, and without a check there may be none (RFC 1974, sections 2.3 and 5). */
function lzsMethod(histories: number, check: CheckMode): Method {
  return { codec: 'lzs', histories: check === 'extended' ? 1 : check === 'none' ? 0 : histories, check };
}

function emitMethod(method: Method): Option {
  return method.codec === 'deflate'
    ? option(TYPES.deflate, [((method.window - 8) << 4) | DEFLATE_METHOD, 0])
    : option(TYPES.lzs, [...uint16(method.histories), CHECK_MODES.indexOf(method.check)]);
}

/** Returns the supported method nearest to an option; undefined if its type or length is unknown. */
function nearestMethod({ type, value }: Option): Method | undefined {
  if (type === TYPES.deflate && value.length === 2) {
    const window = Math.min(Math.max((value[0] >> 4) + 8, MIN_WINDOW_BITS), MAX_WINDOW_BITS);
    return { codec: 'deflate', window };
  }
  if (type !== TYPES.lzs || value.length !== 3) return undefined;
  return lzsMethod(read16(value, 0), CHECK_MODES[value[2]] ?? 'sequence');
}

export class Ccp extends Automaton {
  readonly protocol = CCP;
  sending?: Method;
  receiving?: Method;
  compressor?: PppCompressor;
  decompressor?: TimedDecompressor;
  private offered: Option[] = [];
  private suggestions = 0;

  override get wakeAt(): number {
    return Math.min(super.wakeAt, this.decompressor?.wakeAt ?? Infinity);
  }

  protected initialOptions(): Option[] {
    this.offered = [];
    this.suggestions = 0;
    return this.offerFirstNew([]);
  }

  /** Takes the peer's first method that we allow, and rejects the others. */
  protected checkOption(asked: Option, request: readonly Option[]): OptionVerdict {
    const codecOf = ({ type }: Option): CodecName | undefined =>
      this.host.settings.compression.find((codec) => TYPES[codec] === type);
    const allowed = request.filter(codecOf);
    const codec = asked === (allowed.find(nearestMethod) ?? allowed[0]) && codecOf(asked);
    if (!codec) return 'reject';
    const nearest = emitMethod(nearestMethod(asked) ?? DEFAULTS[codec]);
    return sameOption(nearest, asked) ? 'ack' : nearest;
  }

  /** A Nak lists what the peer would accept, which may be another method (RFC 1962, section 4). */
  protected override reviseRequest(answer: readonly Option[], rejected: boolean): Option[] {
    if (rejected || ++this.suggestions > MAX_SUGGESTIONS) return this.offerFirstNew([]);
    const { compression, lzs } = this.host.settings;
    const named = compression.flatMap((codec) => answer.filter(({ type }) => type === TYPES[codec]));
    const suggested = named.flatMap((each) => {
      const method = nearestMethod(each);
      if (method?.codec !== 'lzs') return method ?? [];
      const wantsUncheckedHistory = method.check === 'none' && read16(each.value, 0) > 0;
      if (wantsUncheckedHistory) return [DEFAULT_LZS, method];
      return lzsMethod(Math.min(method.histories, Math.max(lzs.histories, 1)), method.check);
    });
    return this.offerFirstNew(suggested);
  }

  /** With nothing left to offer, the request is empty, and we receive plain packets. */
  private offerFirstNew(suggested: readonly Method[]): Option[] {
    const { compression, lzs, deflate } = this.host.settings;
    const own = compression.flatMap((codec) =>
      codec === 'lzs' ? [lzsMethod(lzs.histories, lzs.check), DEFAULT_LZS] : { codec, ...deflate },
    );
    const isNew = (each: Option): boolean => !this.offered.some((earlier) => sameOption(earlier, each));
    const offer = [...suggested, ...own].map(emitMethod).filter(isNew).slice(0, 1);
    this.offered.push(...offer);
    return offer;
  }

  protected override opened(): void {
    const [sending] = this.theirs.map(nearestMethod);
    const [receiving] = this.ours.map(nearestMethod);
    const { peerMru: mru, shortProtocol } = this.host.lcp.terms;
    const { level, lzs } = this.host.settings;
    const mostHistories = Math.max(lzs.histories, SEND_HISTORIES);
    this.sending = sending;
    this.receiving = receiving;
    if (sending?.codec === 'deflate') this.compressor = new PppDeflateCompressor({ ...sending, level });
    if (sending?.codec === 'lzs')
      this.compressor = new StacCompressor({ ...sending, level, mru, shortProtocol, mostHistories });
    if (receiving?.codec === 'deflate') this.decompressor = new PppDeflateDecompressor();
    if (receiving?.codec === 'lzs') this.decompressor = new StacDecompressor(receiving);
  }

  protected override closed(): void {
    this.sending = this.receiving = this.compressor = this.decompressor = undefined;
  }

  protected override receiveOtherCode(message: Message): boolean {
    const { code, identifier, data } = message;
    if (code === Code.ResetRequest && this.compressor?.reset(data))
      this.sendTruncated(Code.ResetAck, identifier, data);
    if (code === Code.ResetRequest) this.host.peerLostPackets();
    if (code === Code.ResetAck) this.decompressor?.acknowledge(message);
    return code === Code.ResetRequest || code === Code.ResetAck;
  }

  requestResets(): void {
    const { decompressor } = this;
    const requests = decompressor?.resetRequests(this.host.now, this.host.rtt.ms);
    if (!decompressor || !requests?.length) return;
    const futile = this.rejectedCodes.has(Code.ResetRequest) || decompressor.resetTries > MAX_RESET_TRIES;
    if (futile) return this.restart();
    for (const { identifier, data } of requests) this.send(Code.ResetRequest, identifier, data);
  }
}
