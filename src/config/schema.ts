/** The keys of the configuration file, and the rules between them. docs/configuration.md describes each. */
import { resolve } from 'node:path';
import type { z } from 'zod';
import { CODEC_NAMES, LEVELS } from '../codec/coder.js';
import { MIN_MRU } from '../ppp/lcp.js';
import { CHECK_MODES, MAX_WINDOW_BITS, MIN_WINDOW_BITS } from '../ppp/settings.js';
import { CARRIERS, MODES } from '../tunnel/settings.js';
import { FLOW_CONTROLS, LOG_LEVELS } from './config.js';
import { list, section, value } from './fields.js';
import { readDictionary } from './files.js';
import { FILE_RULES, PEER_RULES, checkAssociation } from './rules.js';
import * as read from './values.js';

export const MIN_MTU = 576;
/** Leaves room for the outer headers in one IP packet. */
export const MAX_MTU = 65000;

const text = (input: string): string => input;
const flag = value(read.boolean).optional();

const interfaceKeys = {
  name: value(read.interfaceName).optional(),
  addresses: list(value(read.addressWithLength)).optional(),
  mtu: value((input) =>
    input.toLowerCase() === 'auto' ? ('auto' as const) : read.integer(MIN_MTU, MAX_MTU)(input),
  ).optional(),
  listen_port: value(read.port).optional(),
  clamp_mss: flag,
  offloads: flag,
};

const excludeRule = section({
  protocol: list(value(read.protocol)).optional(),
  port: list(value(read.portRange)).optional(),
  prefix: list(value(read.network)).optional(),
});

const ppp = section({
  device: value(text).optional(),
  speed: value(read.integer(50, 1_000_000_000)).optional(),
  flow_control: value(read.oneOf(FLOW_CONTROLS)).optional(),
  mru: value(read.integer(MIN_MRU, MAX_MTU)).optional(),
  compression: list(value(read.oneOf([...CODEC_NAMES, 'none']))).optional(),
  deflate: section({ window: value(read.integer(MIN_WINDOW_BITS, MAX_WINDOW_BITS)).optional() }).optional(),
  lzs: section({
    histories: value(read.integer(0, 65535)).optional(),
    check: value(read.oneOf(CHECK_MODES)).optional(),
    without_ccp: flag,
  }).optional(),
});

/** The folder that a dictionary's path starts from. Parsing is synchronous, so one variable serves. */
let baseFolder = '.';

const associationKeys = {
  cpi: value(read.integer(0, 65535)).optional(),
  dictionary: value((file) => readDictionary(resolve(baseFolder, file))).optional(),
};

const send = section(
  {
    codec: value(read.oneOf([...CODEC_NAMES, 'none'])).optional(),
    level: value(read.oneOf([...LEVELS, 'auto'])).optional(),
    ...associationKeys,
  },
  { shorthand: 'codec' },
);
const receive = section(
  { codec: value(read.oneOf(CODEC_NAMES)).optional(), ...associationKeys },
  { shorthand: 'codec' },
);

const peer = section(
  {
    name: value(read.peerName, 'name: branch'),
    endpoint: value(read.peerEndpoint, '192.0.2.2').optional(),
    allowed_ips: list(value(read.network)).optional(),
    local_address: value(read.address).optional(),
    carrier: value(read.oneOf(CARRIERS)).optional(),
    mode: value(read.oneOf(MODES)).optional(),
    threshold: value(read.integer(0, 65535)).optional(),
    adaptive: flag,
    keepalive: value((input) =>
      read.isOff(input) ? 0 : read.integer(0, 3600)(input.replace(/s$/, '')),
    ).optional(),
    send: send.superRefine((entry, context) => checkAssociation(entry, 'send', context)).optional(),
    receive: list(
      receive.superRefine((entry, context) => checkAssociation(entry, 'receive', context)),
    ).optional(),
    exclude: list(excludeRule).optional(),
    ppp: ppp.optional(),
  },
  {
    strays: {
      codec: 'send',
      level: 'send',
      cpi: 'send or receive',
      dictionary: 'send or receive',
      device: 'ppp',
      mtu: 'interface',
    },
  },
);

const file = section(
  {
    interface: section(interfaceKeys, {
      shorthand: 'name',
      strays: { workers: 'no section, at the top level' },
    }).optional(),
    metrics: section({ listen: value(read.listen).optional() }, { shorthand: 'listen' }).optional(),
    workers: value(read.integer(1, 64)).optional(),
    deflate_library: value(read.oneOf(['auto', 'zlib'])).optional(),
    log_level: value(read.oneOf(LOG_LEVELS)).optional(),
    peers: list(peer.check(...PEER_RULES)).optional(),
  },
  {
    strays: {
      mtu: 'interface',
      addresses: 'interface',
      offloads: 'interface',
      endpoint: 'a peer in peers',
      listen: 'metrics',
    },
  },
);

export type AssociationEntry = z.output<typeof send>;
export type PeerEntry = z.output<typeof peer>;
export type FileEntry = z.output<typeof file>;

export function parseEntries(input: unknown, folder: string): z.ZodSafeParseResult<FileEntry> {
  baseFolder = folder;
  return file.check(...FILE_RULES).safeParse(input);
}
