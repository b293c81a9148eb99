/** The keys of the configuration file. docs/configuration.md describes each. */
import type { z } from 'zod';
import { HISTORY_MODES } from '../channel/policy.js';
import { receiveSection, sendSection } from './association.js';
import { CARRIERS, LOG_LEVELS, MODES, USAGE_HOSTS } from './config.js';
import { list, section, value, yesOrNo } from './fields.js';
import { pathFrom } from './files.js';
import { MAX_LINKS, linkSection, sharedLinkKeys } from './links.js';
import { pppSection } from './ppp.js';
import { fixedRate, holdOrAuto } from './quantities.js';
import { secretText } from './secret.js';
import { keyFiles, removedSection } from './shared-key.js';
import { trafficRule } from './traffic-rule.js';
import * as read from './values.js';

/** The C library's resolver reads no more than this many. */
export const MAX_NAME_SERVERS = 3;

const MAX_OUTSIDE_PREFIXES = 256;

/** Returns the folder's absolute path, or undefined if it is turned off. */
export function stateFolder(text: string, locate = pathFrom): string | undefined {
  if (read.isOn(text) || /^\$|\p{Cc}/u.test(text))
    read.refuse(`${read.quote(text)} is not a folder; give its path, such as /var/lib/ipcomp`);
  return read.isOff(text) ? undefined : locate(text);
}

const interfaceKeys = {
  name: value(read.interfaceName).optional(),
  addresses: list(value(read.addressWithLength), { mayBeBlank: true }).optional(),
  mtu: value(read.mtu).optional(),
  listen_port: value(read.port).optional(),
  clamp_mss: yesOrNo,
  offloads: yesOrNo,
  routes: yesOrNo,
  kill_switch: yesOrNo,
  outside: list(value(read.network), { mayBeBlank: true, max: MAX_OUTSIDE_PREFIXES }).optional(),
  dns: list(value(read.nameServer), { mayBeBlank: true, max: MAX_NAME_SERVERS }).optional(),
  rate: value(fixedRate).optional(),
};

const peerKeys = {
  name: value(read.peerName, 'name: branch'),
  ...sharedLinkKeys,
  allowed_ips: list(value(read.network), { mayBeBlank: true }).optional(),
  carrier: value(read.oneOf(CARRIERS)).optional(),
  mode: value(read.oneOf(MODES)).optional(),
  threshold: value(read.integer(0, 65535)).optional(),
  adaptive: yesOrNo,
  history: value((text) => (read.isOff(text) ? 'off' : read.oneOf(HISTORY_MODES)(text))).optional(),
  hold: value(holdOrAuto).optional(),
  key: secretText(read.sharedKey),
  key_file: keyFiles,
  isolate: yesOrNo,
  encrypt: yesOrNo,
  send: sendSection.optional(),
  receive: list(receiveSection).optional(),
  exclude: list(trafficRule, { mayBeBlank: true }).optional(),
  links: list(linkSection, { mayBeBlank: true, max: MAX_LINKS }).optional(),
  ppp: pppSection.optional(),
};

export const peerSection = section(peerKeys, {
  misplaced: {
    codec: 'send',
    level: 'send',
    cpi: 'send or receive',
    dictionary: 'send or receive',
    device: 'ppp, or a link in links',
    mtu: 'interface',
    addresses: 'interface',
    kill_switch: 'interface',
    outside: 'interface',
    dns: 'interface',
    auth: 'ppp',
    speed: 'ppp, or is rate for other carriers',
  },
});

export const topKeys = {
  state_dir: value((text) => stateFolder(text)).optional(),
  interface: section(interfaceKeys, {
    shorthand: () => 'name',
    misplaced: { workers: 'no section, at the top level' },
  }).optional(),
  metrics: section(
    {
      listen: value(read.listen).optional(),
      names: list(
        value((text) => read.endpoint(text).host),
        { mayBeBlank: true },
      ).optional(),
    },
    { shorthand: () => 'listen' },
  ).optional(),
  usage: section({
    hosts: value((text) => (read.isOff(text) ? 'off' : read.oneOf(USAGE_HOSTS)(text))).optional(),
  }).optional(),
  removed: list(removedSection, { mayBeBlank: true }).optional(),
  workers: value(read.integer(1, 64)).optional(),
  deflate_library: value(read.oneOf(['auto', 'zlib'])).optional(),
  log_level: value(read.oneOf(LOG_LEVELS)).optional(),
};

export const MISPLACED_AT_TOP = {
  ...Object.fromEntries(Object.keys(peerKeys).map((key) => [key, 'a peer in peers'])),
  mtu: 'interface',
  addresses: 'interface',
  offloads: 'interface',
  listen: 'metrics',
  routes: 'interface',
  kill_switch: 'interface',
  outside: 'interface',
  dns: 'interface',
  rate: 'a peer in peers, or interface',
};

export type PeerEntry = z.output<typeof peerSection>;
export type FileEntry = z.output<z.ZodObject<typeof topKeys>> & { peers?: PeerEntry[] };
