/** The `ppp` section of a peer: its keys, defaults and rules, and how it is written out. */
import type { z } from 'zod';
import { DEFAULT_MRU } from '../channel/ppp/frame.js';
import { MIN_MRU } from '../channel/ppp/lcp.js';
import {
  AUTH_METHODS,
  type AuthSettings,
  CHECK_MODES,
  type LinkSettings,
  MAX_WINDOW_BITS,
  MIN_WINDOW_BITS,
} from '../channel/ppp/settings.js';
import { CODEC_NAMES } from '../codec/coder.js';
import type { Prefix } from '../wire/address.js';
import { MINIMUM_MTU } from '../wire/ipv6.js';
import { type Fail, list, section, value, yesOrNo } from './fields.js';
import { checkOneSecret, describeSecret, secretFile, secretText } from './secret.js';
import * as read from './values.js';

const FLOW_CONTROLS = ['none', 'hardware', 'software'] as const;
/** PAP gives the length of a name or secret in one byte. */
const MAX_CREDENTIAL_BYTES = 255;

interface AuthConfig extends AuthSettings {
  /** Where the secrets came from, if from files. */
  readonly secretFile: string | undefined;
  readonly peerSecretFile: string | undefined;
}

export interface PppConfig extends Pick<LinkSettings, 'mru' | 'compression' | 'deflate' | 'lzs'> {
  /** Undefined for PPP over UDP. */
  readonly device: string | undefined;
  /** In bits a second. Over UDP it paces the sending, and 0 is as fast as packets come. */
  readonly speed: number;
  readonly flowControl: (typeof FLOW_CONTROLS)[number];
  readonly vanJacobson: boolean;
  readonly auth: AuthConfig | undefined;
}

function credential(text: string): string {
  const bytes = Buffer.byteLength(text);
  if (bytes >= 1 && bytes <= MAX_CREDENTIAL_BYTES) return text;
  return read.refuse(`it has ${bytes} bytes; give 1 to ${MAX_CREDENTIAL_BYTES}`);
}

const authSection = section({
  name: value(credential).optional(),
  secret: secretText(credential),
  secret_file: secretFile(credential),
  allow_pap: yesOrNo,
  require: value(read.oneOf(['none', ...AUTH_METHODS])).optional(),
  peer_name: value(credential).optional(),
  peer_secret: secretText(credential),
  peer_secret_file: secretFile(credential),
});

type AuthEntry = z.output<typeof authSection>;

export const pppSection = section({
  device: value(String).optional(),
  speed: value(read.integer(50, 1_000_000_000)).optional(),
  flow_control: value(read.oneOf(FLOW_CONTROLS)).optional(),
  mru: value(read.integer(MIN_MRU, read.MAX_MTU)).optional(),
  compression: list(value(read.oneOf([...CODEC_NAMES, 'none']))).optional(),
  deflate: section({ window: value(read.integer(MIN_WINDOW_BITS, MAX_WINDOW_BITS)).optional() }).optional(),
  lzs: section({
    histories: value(read.integer(0, 65535)).optional(),
    check: value(read.oneOf(CHECK_MODES)).optional(),
    without_ccp: yesOrNo,
  }).optional(),
  van_jacobson: yesOrNo,
  auth: authSection.optional(),
});

type PppEntry = z.output<typeof pppSection>;

/** The paths given to `fail` start inside the section. */
export function checkPpp(ppp: PppEntry, allowedIps: readonly Prefix[], fail: Fail): void {
  const { mru, lzs, auth } = ppp;
  if (auth) checkAuth(auth, (path, message) => fail(['auth', ...path], message));
  if (ppp.van_jacobson && !ppp.device)
    fail(
      ['van_jacobson'],
      'over UDP frames are lost unseen, which it cannot bear; remove it, or use a device',
    );
  if ((mru ?? MINIMUM_MTU) < MINIMUM_MTU && allowedIps.some(({ address }) => address.length === 16)) {
    fail(['mru'], `IPv6 needs at least ${MINIMUM_MTU}; use that, or remove IPv6 from allowed_ips`);
  }
  const { check, histories } = lzs ?? {};
  const only = check === 'none' ? 0 : check === 'extended' ? 1 : undefined;
  if (only !== undefined && (histories ?? only) !== only) {
    fail(
      ['lzs', 'histories'],
      `RFC 1974 allows only ${only} with check ${check}; use that, or "check: sequence"`,
    );
  }
}

function checkAuth(auth: AuthEntry, fail: Fail): void {
  checkOneSecret(auth, 'secret', fail);
  checkOneSecret(auth, 'peer_secret', fail);
  const secret = (['secret', 'secret_file'] as const).find((key) => auth[key]);
  const peerSecret = (['peer_secret', 'peer_secret_file'] as const).find((key) => auth[key]);
  const requires = auth.require !== undefined && auth.require !== 'none';
  if (secret && !auth.name) fail([secret], 'the peer will want a name with it; add name');
  if (auth.name && !secret && !requires)
    fail(['name'], 'there is no secret to answer with; add secret or secret_file');
  if (requires && !auth.peer_name) fail(['require'], 'the name to expect is missing; add peer_name');
  if (requires && !peerSecret)
    fail(['require'], 'the secret to expect is missing; add peer_secret or peer_secret_file');
  const unused = peerSecret ?? (auth.peer_name && 'peer_name');
  if (unused && auth.require === undefined)
    fail([unused], 'the peer is not asked to authenticate; add "require: chap", or remove this');
}

function authOf(auth: AuthEntry): AuthConfig {
  const { require: method = 'none', peer_name: name = '' } = auth;
  const [secret, peerSecret] = [auth.secret ?? auth.secret_file, auth.peer_secret ?? auth.peer_secret_file];
  return {
    name: auth.name,
    secret: secret?.value,
    secretFile: secret?.file,
    allowPap: auth.allow_pap ?? false,
    require: method === 'none' ? undefined : peerSecret && { method, name, secret: peerSecret.value },
    peerSecretFile: peerSecret?.file,
  };
}

export function pppOf(ppp: PppEntry = {}): PppConfig {
  const {
    check = 'sequence',
    histories = check === 'none' ? 0 : 1,
    without_ccp: withoutCcp = false,
  } = ppp.lzs ?? {};
  return {
    device: ppp.device,
    speed: ppp.speed ?? (ppp.device ? 115200 : 0),
    flowControl: ppp.flow_control ?? 'none',
    mru: ppp.mru ?? DEFAULT_MRU,
    compression: [...new Set(ppp.compression ?? (['deflate', 'lzs'] as const))].filter(
      (codec) => codec !== 'none',
    ),
    deflate: { window: ppp.deflate?.window ?? MAX_WINDOW_BITS },
    lzs: { histories, check, withoutCcp },
    vanJacobson: ppp.van_jacobson ?? ppp.device !== undefined,
    auth: ppp.auth && authOf(ppp.auth),
  };
}

function describeAuth({ name, secret, secretFile, allowPap, require, peerSecretFile }: AuthConfig): object {
  return {
    name,
    ...(secret === undefined ? {} : { ...describeSecret('secret', secretFile), allow_pap: allowPap }),
    require: require?.method ?? 'none',
    ...(require && { peer_name: require.name, ...describeSecret('peer_secret', peerSecretFile) }),
  };
}

export function describePpp(ppp: PppConfig): object {
  const { device, speed, mru, compression, deflate, auth } = ppp;
  const line =
    device === undefined
      ? { speed: speed || undefined }
      : { device, speed, flow_control: ppp.flowControl, van_jacobson: ppp.vanJacobson };
  const { histories, check, withoutCcp } = ppp.lzs;
  const lzs = { histories, check, without_ccp: withoutCcp };
  return { ...line, mru, compression, deflate, lzs, auth: auth && describeAuth(auth) };
}
