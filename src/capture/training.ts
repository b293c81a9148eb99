/** Trains a dictionary, and evaluates it on held-out packets. */
import { defaultThreshold } from '../channel/policy.js';
import { CODEC_NAMES, type CodecName, MAX_BLOCK_BYTES } from '../codec/coder.js';
import { type Dictionary, dictionaryOf } from '../codec/dictionary.js';
import { createCoder } from '../codec/index.js';
import { InputError } from '../errors.js';
import * as ipcomp from '../wire/ipcomp.js';
import { type Captures, type Recipe, cover } from './cover.js';

const MIN_PACKETS = 16;
const RECIPES: Recipe[] = [4, 6, 8].flatMap((gramBytes) =>
  [64, 256, 1024].map((pieceBytes) => ({ gramBytes, pieceBytes })),
);

export interface Training {
  readonly dictionary: Dictionary;
  readonly trainedOn: number;
  readonly judgedOn: number;
  /** The size of the held-out packets. */
  readonly innerBytes: number;
  /** Their size as sent, without and with the dictionary: with IPComp headers, and no outer header. */
  readonly sent: Record<CodecName, { without: number; with: number }>;
}

const scratch = new Uint8Array(MAX_BLOCK_BYTES);

export function sentBytes(packets: readonly Uint8Array[], codec: CodecName, dictionary?: Dictionary): number {
  const coder = createCoder(codec, 'default', dictionary);
  const threshold = defaultThreshold(dictionary);
  return packets.reduce((total, packet) => {
    const written =
      packet.length < threshold ? -1 : coder.compress(packet, 0, packet.length, scratch, 0, packet.length);
    return total + (written < 0 ? packet.length : Math.min(ipcomp.HEADER_BYTES + written, packet.length));
  }, 0);
}

/** Holds out the last fifth of each capture. Packets from the middle would resemble the training set. */
function split(captures: Captures): [earlier: Captures, later: Uint8Array[]] {
  const cut = ({ length }: readonly Uint8Array[]): number => Math.floor(0.8 * length);
  return [
    captures.map((each) => each.slice(0, cut(each))),
    captures.flatMap((each) => each.slice(cut(each))),
  ];
}

/**
 * Chooses a recipe and evaluates it as it will be used: trained on earlier packets, and tried on later ones.
 * The dictionary returned is then trained on all of them. `progress` gets the share of the work that is done.
 */
export function train(captures: Captures, size: number, progress?: (share: number) => void): Training {
  const [training, heldOut] = split(captures);
  const [building, validation] = split(training); // so that the judging packets have no say in the recipe
  const count = captures.flat().length;
  if (count < MIN_PACKETS || building.flat().length === 0) {
    throw new InputError(
      `too little data: ${count} whole IP packets; ${MIN_PACKETS} in a capture are the least, and a few thousand are good`,
    );
  }
  const build = (from: Captures, recipe: Recipe): Dictionary => dictionaryOf(cover(from, size, recipe));
  const scores = RECIPES.map((recipe, i) => {
    progress?.(i / (RECIPES.length + 2));
    return sentBytes(validation, 'deflate', build(building, recipe));
  });
  const recipe = RECIPES[scores.indexOf(Math.min(...scores))];
  const dictionary = build(training, recipe);

  const sent = CODEC_NAMES.map((codec) => [
    codec,
    { without: sentBytes(heldOut, codec), with: sentBytes(heldOut, codec, dictionary) },
  ]);
  return {
    dictionary: build(captures, recipe),
    trainedOn: training.flat().length,
    judgedOn: heldOut.length,
    innerBytes: heldOut.reduce((total, { length }) => total + length, 0),
    sent: Object.fromEntries(sent) as Training['sent'],
  };
}
