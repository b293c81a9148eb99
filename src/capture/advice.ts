import type { Result } from './analysis.js';

/** A smaller saving is not worth running a gateway for. */
const WORTHWHILE_RATIO = 1.1;
/** Transport mode and PPP ask more of a network, so they must do this much better to be mentioned. */
const MUCH_BETTER = 1.3;

const LAST_RESORT = 'but its packets are short and alike, so a dictionary from "ipcomp train" may pay';

export interface Advice {
  worth_compressing: boolean;
  advice: string;
}

/** One line, with the configuration to use. */
export function advise(results: readonly Result[], dictionaryFile?: string): Advice {
  const ratio = (result: Result): number => result.ratio ?? 0;
  const best = (mode: Result['mode']): Result =>
    results
      .filter((each) => each.mode === mode && each.level === 'default')
      .reduce((a, b) => (ratio(b) > ratio(a) ? b : a));
  const [tunnel, transport, ppp] = [best('tunnel'), best('transport'), best('ppp')];
  if (tunnel.ratio === null)
    return { worth_compressing: false, advice: 'There are no whole IP packets to judge.' };

  const choice =
    ratio(tunnel) >= WORTHWHILE_RATIO || ratio(transport) < WORTHWHILE_RATIO ? tunnel : transport;
  const alike = !choice.dictionary && ratio(ppp) >= MUCH_BETTER * ratio(choice);
  const repetitive = alike && ratio(ppp) >= WORTHWHILE_RATIO;
  const further = `"carrier: ppp" would reach ${ratio(ppp).toFixed(2)} on a link with little loss, and "ipcomp train" is worth a try`;
  if (ratio(choice) < WORTHWHILE_RATIO) {
    const verdict = `a tunnel's ratio would be ${ratio(tunnel).toFixed(2)}`;
    const advice = repetitive
      ? `These packets gain nothing one by one (${verdict}), but they resemble each other: ${further}.`
      : `This traffic is not worth compressing: ${verdict}${alike ? `; ${LAST_RESORT}` : ''}.`;
    return { worth_compressing: repetitive, advice };
  }

  const send = `send: { codec: ${choice.codec}${choice.dictionary ? `, dictionary: ${dictionaryFile}` : ''} }`;
  const config = choice === tunnel ? `"${send}"` : `"mode: transport" and "${send}", between two hosts,`;
  const saving = Math.round(100 * (1 - 1 / ratio(choice)));
  return {
    worth_compressing: true,
    advice: `Use ${config} to save ${saving}% (ratio ${ratio(choice).toFixed(2)})${repetitive ? `; ${further}` : ''}.`,
  };
}
