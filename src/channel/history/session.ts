/** Both directions' histories between two nonces, and the acknowledgements that pass between them. */
import type { Coder } from '../../codec/coder.js';
import type { ChannelHost } from '../channel.js';
import type { Packet } from '../../wire/packet.js';
import { Receipts } from './acknowledgement.js';
import { type BitWriter, NUMBER_LIMIT } from './bits.js';
import { Decoder, frame } from './decoder.js';
import { Encoder, type Signals } from './encoder.js';
import { Polling, RIDE_MS } from './polling.js';
import type { Terms } from './terms.js';

/** An acknowledgement rides on a frame this long after the last, or this many frames after it. */
const ACK_MS = 20;
const ACK_FRAMES = 8;
/** Frames with no packets are acknowledged only to keep their distance short. */
const EMPTY_FRAMES = 16;
/** A frame may be so late that its base's low bits have come round again. */
const BASES_TRIED = 3;
/** A report, of delay and loss, is added at most this often; on a quiet link, only after the longer time. */
const REPORT = { ms: 1000, frames: 8, longestMs: 30_000 };

export class HistorySession implements Signals {
  readonly polling = new Polling();
  /** When an acknowledgement has to go, alone if need be. */
  answerAt = Infinity;
  /** The peer may have lost the session, so packets go stateless until it acknowledges something. */
  doubted = false;
  /** As the peer last reported it. */
  loss: number | undefined;
  poll = false;
  acknowledges = false;

  private readonly encoder: Encoder;
  private readonly decoder: Decoder;
  private readonly receipts = new Receipts();
  private readonly acknowledged = { frame: 0, at: -Infinity };
  private readonly reported = { frame: 0, at: -Infinity };
  /** Whether packets have come since then. */
  private news = false;
  private newestAt = 0;
  private delayMs = -1;

  /** `coder` is that of the inbound association. */
  constructor(
    readonly outbound: Terms,
    readonly inbound: Terms,
    coder: Coder | undefined,
    host: Pick<ChannelHost, 'peer' | 'outbound'>,
  ) {
    this.encoder = new Encoder(outbound, host);
    this.decoder = new Decoder(inbound, coder);
  }

  /** Whether the frames' numbers have run further from the last acknowledgement than the format can say. */
  get exhausted(): boolean {
    return this.encoder.sent - this.encoder.base >= NUMBER_LIMIT >> 1 || !this.receipts.expressible;
  }

  /** As `Encoder.encode`. While in doubt, a frame with no packets asks for an answer. */
  write(
    packets: readonly Packet[],
    count: number,
    target: Uint8Array,
    at: number,
    limit: number,
    now: number,
  ): number {
    const { encoder, acknowledged, reported } = this;
    const unacknowledged = this.receipts.newest - acknowledged.frame;
    this.poll = count > 0 ? this.polling.isDue(now) : this.doubted;
    this.acknowledges =
      this.answerAt < Infinity ||
      unacknowledged >= (this.news ? (now - acknowledged.at >= ACK_MS ? 1 : ACK_FRAMES) : EMPTY_FRAMES);
    const quiet = this.receipts.newest - reported.frame < REPORT.frames;
    const due = now - reported.at >= (quiet ? REPORT.longestMs : REPORT.ms);
    this.delayMs = due && now - this.newestAt < NUMBER_LIMIT - 1 ? now - this.newestAt : -1;

    const length = encoder.encode(packets, count, this, target, at, limit, now);
    if (length < 0) return length;
    this.polling.sent(encoder.sent, count > 0 ? encoder.novelBytes : -1, this.poll, now);
    if (!this.acknowledges) return length;
    acknowledged.frame = this.receipts.newest;
    acknowledged.at = now;
    if (this.delayMs >= 0) Object.assign(reported, acknowledged);
    this.news = false;
    this.answerAt = Infinity;
    return length;
  }

  writeAcknowledgement(writer: BitWriter): void {
    this.receipts.write(writer, this.delayMs);
  }

  /** Returns true if it is a frame of this session, whose packets are then in decoder.ts's `frame`. */
  read(bytes: Uint8Array, start: number, end: number, now: number): boolean {
    const { decoder, receipts, encoder } = this;
    const { acknowledgement, contents } = frame;
    for (let tries = 1, newest = receipts.newest; !decoder.read(bytes, start, end, newest); tries++) {
      if (tries === BASES_TRIED || frame.base <= 0) return false;
      newest = frame.base - 1;
    }
    const isNewest = frame.number > receipts.newest;
    if (receipts.note(frame.number, frame.base) && frame.keep) decoder.history.keep(frame.number, contents);
    if (!isNewest) return true; // what it says is out of date

    this.newestAt = now;
    this.news ||= contents.count > 0;
    if (frame.poll) this.answerAt = Math.min(this.answerAt, contents.count > 0 ? now + RIDE_MS : now);
    if (frame.acknowledges && encoder.acknowledge(acknowledgement)) {
      this.polling.answered(encoder.base, acknowledgement.delayMs, contents.count === 0, now);
      if (acknowledgement.loss >= 0) this.loss = acknowledgement.loss;
      this.doubted = false;
    }
    return true;
  }
}
