/** Completes the flags of `ipcomp init`, each by a question or by that question's proposal. */
import { parse } from 'node:path';
import { HISTORY_MODES } from '../../channel/policy.js';
import type { EndpointConfig, PeerConfig } from '../../config/config.js';
import { MAX_NAME_SERVERS } from '../../config/keys.js';
import { splitList } from '../../config/masks.js';
import { rateOrAuto } from '../../config/quantities.js';
import { boolean, nameServer, network, oneOf, peerEndpoint, quote, refuse } from '../../config/values.js';
import { type Prefix, formatAddress, formatPrefix } from '../../wire/address.js';
import { type Answers, isFullTunnel } from './plan.js';
import type { Questions } from './questions.js';
import type { HubFacts } from './recall.js';

export type Options = Partial<Answers> & { fromWg?: string; addTo?: string; out?: string; force?: boolean };

const NAME = /^\w[\w.-]{0,63}$/;

export function name(text: string): string {
  if (NAME.test(text)) return text;
  return refuse(
    `${quote(text)} cannot name a file; use up to 64 letters, digits, dots, dashes and underscores`,
  );
}

export function networks(text: string): Prefix[] {
  if (/^none$/i.test(text)) return [];
  const given = (text.match(/[^\s,]+/g) ?? []).map(network);
  return [...new Map(given.map((prefix) => [formatPrefix(prefix), prefix])).values()];
}

export function nameServers(text: string): Uint8Array[] {
  if (/^none$/i.test(text)) return [];
  const given = splitList(text).map(nameServer);
  return given.length <= MAX_NAME_SERVERS
    ? given
    : refuse(`there are ${given.length}; give at most ${MAX_NAME_SERVERS}`);
}

function endpointOrNone(text: string): EndpointConfig | undefined {
  return /^none$/i.test(text) ? undefined : peerEndpoint(text);
}

export const historyMode = oneOf(HISTORY_MODES);

export function yesOrNo(text: string): boolean {
  return boolean(text.replace(/^y$/i, 'yes').replace(/^n$/i, 'no'));
}

export async function askHubEndpoint(questions: Questions): Promise<EndpointConfig> {
  if (!questions.canAsk)
    refuse('--hub-endpoint is missing; give the address or host name at which the site can reach the hub');
  return questions.ask("The hub's public address or host name", peerEndpoint);
}

async function askAboutTheEnds(
  options: Options,
  known: HubFacts | undefined,
  questions: Questions,
): Promise<Omit<Answers, 'hub'>> {
  let { hubEndpoint, siteEndpoint, hubNetworks, siteNetworks, site, dns } = options;
  // Whoever gives the hub's endpoint as a flag, and not the site's, means that the site roams.
  if (hubEndpoint === undefined) {
    hubEndpoint = known?.endpoint ?? (await askHubEndpoint(questions));
    siteEndpoint ??= await questions.ask(
      "The site's public address, if it has a fixed one",
      endpointOrNone,
      'none',
    );
  }
  site ??= await questions.ask('A name for the site', name, 'site');
  hubNetworks ??= await questions.ask(
    'The networks behind the hub, such as 10.1.0.0/16',
    networks,
    known?.networks.map(formatPrefix).join(', ') || 'none',
  );
  if (isFullTunnel(hubNetworks))
    dns ??= await questions.ask(
      "The site's name servers, which it must reach through the tunnel",
      nameServers,
      known?.dns.map((address) => formatAddress(address)).join(', ') || 'none',
    );
  siteNetworks ??= await questions.ask('The networks behind the site', networks, 'none');
  return { ...options, hubEndpoint, siteEndpoint, hubNetworks, siteNetworks, site, dns };
}

async function askAboutTheTunnel(
  options: Options,
  questions: Questions,
): Promise<Pick<Answers, 'encrypt' | 'history' | 'rate'>> {
  let { encrypt, history, rate } = options;
  if (options.carrier !== 'ip') encrypt ??= await questions.ask('Encrypt the tunnel?', yesOrNo, 'yes');
  history ??= await questions.ask(
    'History, which saves most of the bytes: full, headers or off',
    historyMode,
    'full',
  );
  if ((options.uplink ?? options.downlink) === undefined) {
    const usable = (text: string): PeerConfig['rate'] =>
      history === 'off' && rateOrAuto(text) === 'auto'
        ? refuse('auto needs history; give a speed, or none')
        : rateOrAuto(text);
    const choices = `${history === 'off' ? '' : 'auto, '}a speed such as 1900kbit, or none`;
    rate ??= await questions.ask(
      `Rate, for a low ping: ${choices}`,
      usable,
      history === 'off' ? 'none' : 'auto',
    );
  }
  return { encrypt, history, rate };
}

/** `known` is what the hub's file of `--add-to` tells. */
export async function gather(
  given: Options,
  known: HubFacts | undefined,
  questions: Questions,
): Promise<Answers> {
  const ends = await askAboutTheEnds(given, known, questions);
  const ofFile = parse(given.addTo ?? '').name;
  const hub = given.hub ?? (NAME.test(ofFile) ? ofFile : 'hub');
  return { ...ends, ...(await askAboutTheTunnel(given, questions)), hub };
}
