/**
 * Frames on a serial line (RFC 1662).
 *
 *     | 7e | frame | FCS, low byte first | 7e |       with 7e, 7d and mapped control bytes as 7d, byte ^ 20
 */
const FLAG = 0x7e;
const ESCAPE = 0x7d;
const FLIP = 0x20;
const FCS_BYTES = 2;
const MIN_FRAME_BYTES = 2;

/** Async control character maps: bit n set means that byte n is escaped. */
export const ESCAPE_ALL = 0xffffffff;
export const ESCAPE_XON_XOFF = (1 << 0x11) | (1 << 0x13);

const FCS_TABLE = Uint16Array.from({ length: 256 }, (_, value) => {
  for (let bit = 0; bit < 8; bit++) value = value & 1 ? (value >> 1) ^ 0x8408 : value >> 1;
  return value;
});

/** The frame check sequence, in the order of sending. Stac LZS uses the same as its CRC. */
export function fcsOf(bytes: Uint8Array): number[] {
  let fcs = 0xffff;
  for (let i = 0; i < bytes.length; i++) fcs = (fcs >> 8) ^ FCS_TABLE[(fcs ^ bytes[i]) & 0xff];
  return [~fcs & 0xff, (~fcs >> 8) & 0xff];
}

function isMapped(byte: number, accm: number): boolean {
  return byte < 0x20 && ((accm >>> byte) & 1) === 1;
}

export function stuff(frame: Uint8Array, accm: number): Uint8Array {
  const line = Buffer.allocUnsafe(2 * (frame.length + FCS_BYTES) + 2);
  let length = 0;
  const put = (byte: number): void => {
    const escaped = byte === FLAG || byte === ESCAPE || isMapped(byte, accm);
    if (escaped) line[length++] = ESCAPE;
    line[length++] = escaped ? byte ^ FLIP : byte;
  };
  line[length++] = FLAG;
  frame.forEach(put);
  fcsOf(frame).forEach(put);
  line[length++] = FLAG;
  return line.subarray(0, length);
}

export interface FrameSink {
  /** The map in force for receiving. It can change with any frame. */
  accm(): number;
  /** Receives a frame, valid only during the call; or undefined for one that is damaged or too long. */
  take(frame: Uint8Array | undefined, lineBytes: number): void;
}

export class Deframer {
  private readonly frame: Uint8Array;
  private length = 0;
  private lineBytes = 0;
  private escaped = false;

  constructor(
    maxFrameBytes: number,
    private readonly sink: FrameSink,
  ) {
    this.frame = new Uint8Array(maxFrameBytes + FCS_BYTES);
  }

  push(bytes: Uint8Array): void {
    let accm = this.sink.accm();
    for (const byte of bytes) {
      this.lineBytes++;
      if (byte === FLAG) {
        this.finish();
        accm = this.sink.accm();
      } else if (isMapped(byte, accm)) {
        continue; // put there by a modem
      } else if (byte === ESCAPE && !this.escaped) {
        this.escaped = true;
      } else {
        if (this.length < this.frame.length) this.frame[this.length] = this.escaped ? byte ^ FLIP : byte;
        this.length++;
        this.escaped = false;
      }
    }
  }

  private finish(): void {
    const { frame, lineBytes, escaped: aborted } = this;
    const end = this.length - FCS_BYTES;
    this.length = 0;
    this.escaped = false;
    if (aborted || end < MIN_FRAME_BYTES) return; // not an error (section 4.3)
    this.lineBytes = 0;
    const content = frame.subarray(0, end);
    const intact = fcsOf(content).every((byte, i) => byte === frame[end + i]);
    this.sink.take(intact ? content : undefined, lineBytes);
  }
}
