/**
 * The compression control protocol (RFC 1962). An option says what its sender can decompress, so each
 * direction is settled alone. We offer one method at a time, and move on when it is rejected.
 *
 *     Stac LZS    | 17 | 5 | history count: 2 bytes | check mode |
 *     Deflate     | 26 | 4 | window - 8: 4 bits, method 8: 4 bits | 0 |       RFC 1979 misprints the 4 as 3
 */
import { read16 } from '../bytes.js';
import type { CodecName } from '../codec/coder.js';
import { Automaton, type Host, type Judgement } from './automaton.js';
import type { PppCompressor, PppDecompressor } from './compression.js';
import { Code, type Message, type Option, option, sameBytes } from './control.js';
import { PppDeflateCompressor, PppDeflateDecompressor } from './deflate.js';
import { CCP, uint16 } from './frame.js';
import {
  CHECK_MODES,
  type CheckMode,
  type LinkSettings,
  MAX_WINDOW_BITS,
  MIN_WINDOW_BITS,
} from './settings.js';
import { StacCompressor, StacDecompressor } from './stac.js';

const TYPES = { lzs: 17, deflate: 26 };
const DEFLATE_METHOD = 8;
/** However many histories the peer offers, sending uses no more than this, or than we offer. */
const SEND_HISTORIES = 256;
/** A peer that keeps refusing our values is taken to reject the method. */
const MAX_NAKS = 4;

export type Method =
  { codec: 'deflate'; window: number } | { codec: 'lzs'; histories: number; check: CheckMode };

function emitMethod(method: Method): Option {
  return method.codec === 'deflate'
    ? option(TYPES.deflate, [((method.window - 8) << 4) | DEFLATE_METHOD, 0])
    : option(TYPES.lzs, [...uint16(method.histories), CHECK_MODES.indexOf(method.check)]);
}

/** The method nearest to an option that we can do, if it is of a kind that we know. */
function nearestMethod({ type, value }: Option): Method | undefined {
  if (type === TYPES.deflate && value.length === 2) {
    return {
      codec: 'deflate',
      window: Math.min(Math.max((value[0] >> 4) + 8, MIN_WINDOW_BITS), MAX_WINDOW_BITS),
    };
  }
  if (type !== TYPES.lzs || value.length !== 3) return undefined;
  const check = CHECK_MODES[value[2]] ?? 'sequence';
  return { codec: 'lzs', histories: check === 'extended' ? 1 : read16(value, 0), check };
}

export interface CcpHost extends Host {
  readonly shortProtocol: boolean;
}

export class Ccp extends Automaton {
  readonly protocol = CCP;
  sending?: Method;
  receiving?: Method;
  compressor?: PppCompressor;
  decompressor?: PppDecompressor;
  private naks = 0;

  constructor(
    protected override readonly host: CcpHost,
    private readonly settings: LinkSettings,
  ) {
    super(host);
  }

  private offer(codec: CodecName | undefined): Option | undefined {
    this.naks = 0;
    if (codec === undefined) return undefined;
    return emitMethod(
      codec === 'lzs' ? { codec, ...this.settings.lzs } : { codec, ...this.settings.deflate },
    );
  }

  protected wishes(): Option[] {
    const first = this.offer(this.settings.compression[0]);
    return first ? [first] : [];
  }

  /** Takes the peer's first method that we allow, and rejects the others. */
  protected judge(asked: Option, request: readonly Option[]): Judgement {
    const allowed = (each: Option): boolean =>
      this.settings.compression.some((name) => name === nearestMethod(each)?.codec);
    const method = asked === request.find(allowed) && nearestMethod(asked);
    if (!method) return 'reject';
    const nearest = emitMethod(method);
    return sameBytes(nearest.value, asked.value) ? 'ack' : nearest;
  }

  protected revise({ type }: Option, suggested: Uint8Array | undefined): Option | undefined {
    const { compression, lzs } = this.settings;
    const method = suggested && ++this.naks <= MAX_NAKS && nearestMethod({ type, value: suggested });
    if (method && (method.codec === 'deflate' || method.histories <= Math.max(lzs.histories, 1)))
      return emitMethod(method);
    return this.offer(compression[compression.findIndex((codec) => TYPES[codec] === type) + 1]);
  }

  protected override opened(): void {
    const [sending] = this.theirs.map(nearestMethod);
    const [receiving] = this.ours.map(nearestMethod);
    const { peerMru: mru, shortProtocol } = this.host;
    const { level, lzs } = this.settings;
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

  protected override extra(message: Message): boolean {
    const { code, identifier, data } = message;
    if (code === Code.ResetRequest && this.compressor?.reset(data))
      this.sendCut(Code.ResetAck, identifier, data);
    if (code === Code.ResetAck) this.decompressor?.acknowledge(message);
    return code === Code.ResetRequest || code === Code.ResetAck;
  }

  requestResets(roundTripMs: number | undefined): void {
    for (const { identifier, data } of this.decompressor?.resetRequests(this.host.now, roundTripMs) ?? []) {
      this.send(Code.ResetRequest, identifier, data);
    }
  }
}
