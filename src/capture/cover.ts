/**
 * Builds a dictionary by greedy set cover.
 *
 * An n-gram scores by the packets that contain it. A candidate is a piece of one packet, and its score is
 * that of its n-grams not yet in the dictionary, per byte. The best candidate is taken repeatedly. Scores
 * only fall, so a candidate is rescored only when it reaches the top of the heap.
 */
const HASH_BITS = 22;

/** The packets of each capture. */
export type Captures = readonly (readonly Uint8Array[])[];

export interface Recipe {
  readonly gramBytes: number;
  readonly pieceBytes: number;
}

interface Piece {
  readonly packet: number;
  readonly start: number;
  readonly end: number;
  score: number;
}

function hashGrams(packet: Uint8Array, gramBytes: number): Uint32Array {
  return Uint32Array.from({ length: Math.max(packet.length - gramBytes + 1, 0) }, (_, at) => {
    let hash = 0;
    for (let i = 0; i < gramBytes; i++)
      hash = Math.imul(hash + packet[at + i] + 1, 0x9e3779b1) ^ (hash >>> 15);
    return Math.imul(hash, 0x85ebca6b) >>> (32 - HASH_BITS);
  });
}

/** Returns at most `size` bytes, the most useful last: nearer is cheaper, and LZS sees only the end. */
export function cover(captures: Captures, size: number, { gramBytes, pieceBytes }: Recipe): Uint8Array {
  const packets = captures.flat();
  const grams = packets.map((packet) => hashGrams(packet, gramBytes));
  const scores = new Float32Array(1 << HASH_BITS);
  const visits = new Int32Array(1 << HASH_BITS);
  let visit = 0;
  const eachDistinct = (hashes: Uint32Array, act: (hash: number) => void): void => {
    visit++;
    for (const hash of hashes) {
      if (visits[hash] !== visit) act(hash);
      visits[hash] = visit;
    }
  };

  // Later packets weigh more, since their counters and timestamps are closer to those of future traffic.
  const weights = captures.flatMap((capture) => capture.map((_, i) => 0.5 + i / capture.length));
  grams.forEach((hashes, i) => eachDistinct(hashes, (hash) => (scores[hash] += weights[i])));
  const gramsOf = ({ packet, start, end }: Piece): Uint32Array => grams[packet].subarray(start, end);
  const rescore = (piece: Piece): Piece => {
    let total = 0;
    eachDistinct(gramsOf(piece), (hash) => (total += scores[hash]));
    piece.score = total / (piece.end - piece.start + gramBytes);
    return piece;
  };

  const queue = new Heap();
  grams.forEach(({ length }, packet) => {
    for (let start = 0; start < length; start += pieceBytes / 4) {
      queue.push(rescore({ packet, start, end: Math.min(start + pieceBytes, length), score: 0 }));
      if (start + pieceBytes >= length) break;
    }
  });

  const chosen: Uint8Array[] = [];
  for (let room = size, piece = queue.pop(); piece && piece.score > 0 && room > 0; piece = queue.pop()) {
    const before = piece.score;
    if (rescore(piece).score < 0.98 * before) {
      queue.push(piece);
      continue;
    }
    const hashes = gramsOf(piece);
    const first = piece.start + hashes.findIndex((hash) => scores[hash] > 0);
    const last = piece.start + hashes.findLastIndex((hash) => scores[hash] > 0);
    for (const hash of hashes) scores[hash] = 0;
    const bytes = packets[piece.packet].subarray(first, Math.min(last + gramBytes, first + room));
    chosen.push(bytes);
    room -= bytes.length;
  }
  return Buffer.concat(chosen.reverse());
}

/** A binary max-heap, by score. */
class Heap {
  private readonly pieces: Piece[] = [];

  push(piece: Piece): void {
    const { pieces } = this;
    let at = pieces.length;
    for (; at > 0 && pieces[(at - 1) >> 1].score < piece.score; at = (at - 1) >> 1)
      pieces[at] = pieces[(at - 1) >> 1];
    pieces[at] = piece;
  }

  pop(): Piece | undefined {
    const { pieces } = this;
    const [top, moved] = [pieces[0], pieces.pop()];
    if (moved === undefined || pieces.length === 0) return top;
    let at = 0;
    for (let child = 1; child < pieces.length; at = child, child = 2 * at + 1) {
      if (child + 1 < pieces.length && pieces[child + 1].score > pieces[child].score) child++;
      if (pieces[child].score <= moved.score) break;
      pieces[at] = pieces[child];
    }
    pieces[at] = moved;
    return top;
  }
}
