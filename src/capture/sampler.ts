const MAX_PACKETS = 16_384;
const MAX_BYTES = 4 << 20;
/** A dictionary helps a packet's start; further on, the packet is its own history. */
const MAX_SAMPLE_BYTES = 2048;

/**
 * Keeps a uniform sample of a stream of packets, in order and in bounded memory. A packet is kept if the hash
 * of its index is under a threshold, which is lowered whenever the sample is full. The same input always
 * gives the same sample.
 */
export class Sampler {
  seen = 0;
  private kept: { hash: number; capture: number; bytes: Uint8Array }[] = [];
  private keptBytes = 0;
  private threshold = 2 ** 32;

  packetsOf(capture: number): Uint8Array[] {
    return this.kept.filter((each) => each.capture === capture).map(({ bytes }) => bytes);
  }

  add(capture: number, packet: Uint8Array): void {
    const mixed = Math.imul(++this.seen, 0x9e3779b1);
    const hash = Math.imul(mixed ^ (mixed >>> 15), 0x85ebca6b) >>> 0;
    if (hash >= this.threshold) return;
    const bytes = Uint8Array.from(packet.subarray(0, MAX_SAMPLE_BYTES));
    this.kept.push({ hash, capture, bytes });
    this.keptBytes += bytes.length;
    if (this.kept.length <= MAX_PACKETS && this.keptBytes <= MAX_BYTES) return;
    this.threshold *= 0.75;
    this.kept = this.kept.filter((each) => each.hash < this.threshold);
    this.keptBytes = this.kept.reduce((total, each) => total + each.bytes.length, 0);
  }
}
