/** Turns an analysis into the settings that would save most, if the capture is good enough to judge by. */
import { stringify } from 'yaml';
import { formatDuration } from '../config/quantities.js';
import { type Result, holdOf } from './analysis.js';
import type { Caveat } from './survey.js';
import type { Framing } from './trial.js';

/** A smaller saving is not worth running a gateway for. */
const WORTHWHILE_RATIO = 1.1;
/** Transport mode and PPP ask more of a network, so they must do this much better to be mentioned. */
const MUCH_BETTER = 1.3;
/** Below this size the outer header is a tenth of a packet, so bundling packets pays. */
const SHORT_PACKET_BYTES = 200;
/** A hold that bundles a smaller share of the packets saves next to nothing. */
const MIN_BUNDLED = 0.03;

/**
 * The share of the wire bytes that a setting must save to be recommended: history needs a gateway at both
 * ends, `full` leaks more, a hold delays, a dictionary goes stale, and another level or codec is one more line.
 */
const PENALTIES = { headers: 0.01, full: 0.03, hold: 0.03, dictionary: 0.05, level: 0.05, codec: 0.01 };

export interface Advice {
  /** Null if the capture cannot tell. */
  worth_compressing: boolean | null;
  advice: string;
  /** The lines to put under the peer, at both ends. */
  settings: string[];
  /** The result that they give. */
  choice?: Result;
}

interface Context {
  readonly dictionaryFile?: string;
  readonly meanPacketBytes?: number;
  readonly framing?: Framing;
  readonly wireGuardBytes?: number;
}

const formatRatio = (ratio: number | null): string => (ratio ?? 0).toFixed(2);
/** The ratio rounded as in the table, so that the advice and the table never disagree. */
const ratioOf = ({ ratio }: Result): number => Number(formatRatio(ratio));
const isWorthwhile = (result: Result): boolean => ratioOf(result) >= WORTHWHILE_RATIO;

/** Such a row can still come out best, as its hold slows a LAN's capture to a pace at which history works. */
const holdsInVain = ({ bundled = 1 }: Result): boolean => bundled < MIN_BUNDLED;

function costOf({ wire_bytes: wire, history, hold_ms: holdMs, dictionary, level, codec }: Result): number {
  const penalties = [
    history && PENALTIES[history],
    holdMs && PENALTIES.hold,
    dictionary && PENALTIES.dictionary,
    level !== 'default' && PENALTIES.level,
    codec !== 'deflate' && PENALTIES.codec,
  ];
  return wire * penalties.reduce<number>((total, penalty) => total + (penalty || 0), 1);
}

/** Returns the lowest-cost row of these modes, preferring rows that are worthwhile. */
function bestOf(results: readonly Result[], ...modes: Result['mode'][]): Result {
  const ranked = results.filter(({ mode }) => modes.includes(mode)).sort((a, b) => costOf(a) - costOf(b));
  return ranked.find(isWorthwhile) ?? ranked[0];
}

/** The lines of a peer's configuration that give a row's result. */
function settingsOf(result: Result, dictionaryFile?: string): string[] {
  const { mode, codec, level, dictionary, history } = result;
  const hold = holdOf(result);
  if (mode === 'ppp')
    return ['carrier: ppp', ...(codec === 'deflate' ? [] : [`ppp: { compression: ${codec} }`])];
  const send = {
    codec,
    level: level === 'default' ? undefined : level,
    dictionary: dictionary ? dictionaryFile : undefined,
  };
  return [
    mode === 'transport' && 'mode: transport',
    history && `history: ${history}`,
    hold && !holdsInVain(result) && `hold: ${formatDuration(hold)}`,
    (!history || dictionary || codec !== 'deflate') &&
      `send: ${stringify(send, { collectionStyle: 'flow', lineWidth: 0 }).trim()}`,
  ].filter((line) => typeof line === 'string');
}

const CONDITIONS: Record<Result['mode'], string> = {
  tunnel: '',
  history: ' at both ends',
  transport: ', between two hosts,',
  ppp: ', on a link with little loss,',
};

function recommendation(result: Result, dictionaryFile?: string): string {
  const settings = settingsOf(result, dictionaryFile).map((line) => `"${line}"`);
  const saving = Math.round(100 * (1 - result.wire_bytes / result.inner_bytes));
  return `${settings.join(' and ')}${CONDITIONS[result.mode]} to save ${saving}% (ratio ${formatRatio(result.ratio)})`;
}

/** Whether the packets are short, and no hold was tried. */
function mayHold(results: readonly Result[], { meanPacketBytes = Infinity }: Context): boolean {
  return meanPacketBytes < SHORT_PACKET_BYTES && !results.some(holdOf);
}

/** What the advised hold gains, or that one is worth trying. */
function holdSentences(results: readonly Result[], choice: Result | undefined, context: Context): string[] {
  if (mayHold(results, context))
    return ['The packets are short, so try "--hold auto", which lets them share an outer header.'];
  if (!choice?.hold_ms) return [];
  if (holdsInVain(choice)) return ["A hold gains nothing, since the packets wait for each other's answers."];
  const unheld = results.filter((result) => !holdOf(result));
  return [`Without the hold the ratio is ${formatRatio(bestOf(unheld, 'tunnel', 'history').ratio)}.`];
}

/** Whoever must encrypt pays for some tunnel, so the measure is WireGuard's bytes and not the inner ones. */
function adviseEncrypted(results: readonly Result[], context: Context): Advice {
  const { dictionaryFile, wireGuardBytes = 0 } = context;
  const [choice] = results.toSorted((a, b) => costOf(a) - costOf(b));
  const settings = settingsOf(choice, dictionaryFile);
  const times = wireGuardBytes / choice.wire_bytes;
  const saving = Math.round(100 * (1 - 1 / times));
  const sentences = [
    `Use ${settings.map((line) => `"${line}"`).join(' and ')} at both ends, to send ${saving}% fewer bytes than WireGuard (ratio ${formatRatio(choice.ratio)}, against ${formatRatio(choice.inner_bytes / wireGuardBytes)}).`,
    ...holdSentences(results, choice, context),
  ];
  return {
    worth_compressing: times >= WORTHWHILE_RATIO,
    advice: sentences.join(' '),
    settings: ['carrier: udp', 'encrypt: true', ...settings],
    choice,
  };
}

export function advise(all: readonly Result[], caveats: readonly Caveat[], context: Context = {}): Advice {
  const decisive = caveats.find((each) => each.decisive);
  if (decisive) {
    const advice = `This capture gives no verdict: ${decisive.cause}; ${decisive.remedy}.`;
    return { worth_compressing: null, advice, settings: [] };
  }
  const { dictionaryFile, framing = 'ip' } = context;
  const overfitted = caveats.some(({ kind }) => kind === 'trained_on');
  const results = all.filter(({ dictionary }) => !(dictionary && overfitted));
  if (framing === 'encrypted') return adviseEncrypted(results, context);
  const [usual, ppp] = [bestOf(results, 'tunnel', 'history'), bestOf(results, 'ppp')];
  const choice = [usual, ...(framing === 'ip' ? [bestOf(results, 'transport')] : []), ppp].find(isWorthwhile);
  const pppIsAhead = ratioOf(ppp) >= MUCH_BETTER * ratioOf(choice ?? usual);

  const sentences = [];
  if (choice === undefined) {
    const best = Math.max(...results.map(ratioOf));
    const plain = formatRatio(bestOf(results, 'tunnel').ratio);
    sentences.push(
      `With ${formatRatio(best)} at best${mayHold(results, context) ? ' and no hold' : ''}, this traffic is not worth compressing: a tunnel's ratio would be ${plain}.`,
    );
  } else {
    const other = pppIsAhead ? `, or ${recommendation(ppp)}` : '';
    sentences.push(`Use ${recommendation(choice, dictionaryFile)}${other}.`);
  }
  sentences.push(...holdSentences(results, choice, context));
  if (pppIsAhead && !dictionaryFile)
    sentences.push('The packets resemble each other, so a dictionary from "ipcomp train" may pay.');
  return {
    worth_compressing: choice !== undefined,
    choice,
    advice: sentences.join(' '),
    settings: choice
      ? [
          ...(framing === 'udp' && choice.mode !== 'ppp' ? ['carrier: udp'] : []),
          ...settingsOf(choice, dictionaryFile),
        ]
      : [],
  };
}
