/** An *epoch* is what two nonces name: a history in each direction, and the acknowledgements that pass between them. */
import type { Payload } from '../../transport/transport.js';
import type { Packet } from '../../wire/packet.js';
import type { ChannelContext } from '../channel.js';
import { AckTracker } from './acknowledgement.js';
import { type BitWriter, NUMBER_LIMIT } from './bits.js';
import { Decoder, frame } from './decoder.js';
import { Encoder, type Signals } from './encoder.js';
import { SHORT_CHECK } from './format.js';
import { FrameLog } from './frame-log.js';
import type { Terms } from './greeting.js';
import { MAX_ACK_DELAY_MS, Polling } from './polling.js';

/** A frame carries an acknowledgement if the last was this long ago, or this many frames have come since. */
const ACK_MS = 20;
const ACK_FRAMES = 8;
/** Frames with no packets are acknowledged only to keep their distance short. */
const EMPTY_FRAMES = 16;
/** A frame may be so late that its base's low bits have come round again. */
const BASES_TRIED = 3;
/** A report, of delay and loss, is added at most this often; on a quiet link, only after the longer time. */
const REPORT = { ms: 1000, frames: 8, longestMs: 30_000 };

export class HistoryEpoch implements Signals {
  readonly polling: Polling;
  /** When an acknowledgement has to go, alone if need be. */
  ackDueAt = Infinity;
  poll = false;
  acknowledges = false;

  private readonly encoder: Encoder;
  private readonly decoder: Decoder;
  private readonly receipts = new AckTracker();
  private readonly acknowledged = { frame: 0, at: -Infinity };
  private readonly reported = { frame: 0, at: -Infinity };
  /** Under `rate: auto`. */
  private frames: FrameLog | undefined = undefined;
  /** Whether the frame that was written last has no packets. */
  private isEmpty = false;
  private hasUnackedPackets = false;
  /** Whether the frame that was read last acknowledged new frames of ours. */
  private progressed = false;
  private newestAt = 0;
  private delayMs = -1;

  constructor(
    readonly outbound: Terms,
    readonly inbound: Terms,
    private readonly context: ChannelContext,
  ) {
    this.polling = new Polling(context);
    this.encoder = new Encoder(outbound, context);
    this.decoder = new Decoder(inbound);
  }

  /** Whether the frames' numbers have run further from the last acknowledgement than the format can say. */
  get exhausted(): boolean {
    return this.encoder.sent - this.encoder.base >= NUMBER_LIMIT >> 1 || !this.receipts.expressible;
  }

  /** Writes a frame as `Encoder.encode` does. While acknowledgements are overdue, an empty frame is a poll; `polls` makes any frame one. */
  write(
    packets: readonly Packet[],
    count: number,
    target: Uint8Array,
    at: number,
    limit: number,
    now: number,
    polls: boolean,
  ): number {
    const { encoder, acknowledged, reported } = this;
    const unacknowledged = this.receipts.newest - acknowledged.frame;
    const { liveness, window } = this.context.path;
    const isDue = count > 0 ? this.polling.isDue(now) : liveness.acknowledgements === 'overdue';
    // The first frame times the link before our traffic fills it.
    const isTimed = count > 0 ? window?.wantsPoll(packets[0].length, now) : window && encoder.sent === 0;
    this.poll = isDue || polls || isTimed === true;
    this.acknowledges =
      this.ackDueAt < Infinity ||
      unacknowledged >=
        (this.hasUnackedPackets ? (now - acknowledged.at >= ACK_MS ? 1 : ACK_FRAMES) : EMPTY_FRAMES);
    const quiet = this.receipts.newest - reported.frame < REPORT.frames;
    const due = now - reported.at >= (quiet ? REPORT.longestMs : REPORT.ms);
    this.delayMs = due && now - this.newestAt < NUMBER_LIMIT - 1 ? now - this.newestAt : -1;

    const length = encoder.encode(packets, count, this, target, at, limit, now);
    if (length < 0) return length;
    this.isEmpty = count === 0;
    this.polling.sent(encoder.sent, count > 0 ? encoder.novelBytes : -1, isDue, now);
    if (!this.acknowledges) return length;
    acknowledged.frame = this.receipts.newest;
    acknowledged.at = now;
    if (this.delayMs >= 0) Object.assign(reported, acknowledged);
    this.hasUnackedPackets = false;
    this.ackDueAt = Infinity;
    return length;
  }

  /** To be called once the frame that was written last has been sent. */
  sent(now: number): void {
    const { window } = this.context.path;
    if (window !== this.frames?.window) {
      this.frames = window && new FrameLog(window);
      window?.restart(now); // nothing that it has counted will be acknowledged to us
    }
    this.frames?.add(this.encoder.sent, this.poll, this.isEmpty, now);
  }

  writeAcknowledgement(writer: BitWriter): void {
    this.receipts.write(writer, this.delayMs);
  }

  /** Returns true if it is a frame of this epoch, whose packets are then in decoder.ts's `frame`. */
  read(payload: Payload, now: number): boolean {
    const { decoder, receipts, encoder } = this;
    const { acknowledgement, contents } = frame;
    if (!this.decode(payload)) return false;
    const isNewest = frame.number > receipts.newest;
    if (receipts.note(frame.number, frame.base) && frame.keep) decoder.history.keep(frame.number, contents);
    this.progressed = isNewest && frame.acknowledges && encoder.acknowledge(acknowledgement);
    if (!isNewest) return true; // its poll and acknowledgement are out of date

    this.newestAt = now;
    this.hasUnackedPackets ||= contents.count > 0;
    // A sender that polls again before it has its answer is steering by them, and cannot wait.
    if (frame.poll)
      this.ackDueAt = contents.count > 0 && this.ackDueAt === Infinity ? now + MAX_ACK_DELAY_MS : now;
    return true;
  }

  /**
   * A private frame's check is short, and would pass a wrong base too often. So it is read under one base only, and
   * not if it is so late that another could be meant.
   */
  private decode({ bytes, start, end, lateBy = 0 }: Payload): boolean {
    const { decoder, receipts } = this;
    if (this.context.writer.isPrivate)
      return (
        decoder.read(bytes, start, end, receipts.newest, SHORT_CHECK) && lateBy < frame.unambiguousFrames
      );
    for (let tries = 1, newest = receipts.newest; !decoder.read(bytes, start, end, newest); tries++) {
      if (tries === BASES_TRIED || frame.base <= 0) return false;
      newest = frame.base - 1;
    }
    return true;
  }

  /** Tells the path what the frame just read says of the link. Only the epoch in use does that. */
  updatePath(now: number): void {
    if (!this.progressed) return;
    const { delayMs, loss } = frame.acknowledgement;
    this.polling.acknowledged(this.encoder.base, delayMs, frame.contents.count === 0, now);
    this.frames?.acknowledge(this.encoder.base, frame.acknowledgement, now);
    if (loss >= 0) this.context.path.loss = loss;
  }
}
