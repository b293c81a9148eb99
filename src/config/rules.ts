/** The rules that involve more than one value. */
import { z } from 'zod';
import { identifierOf } from '../session/encrypted/messages.js';
import { formatAddress, formatPrefix, hostPrefix } from '../wire/address.js';
import { MINIMUM_MTU } from '../wire/ipv6.js';
import { associationOf } from './association.js';
import { allowedIpsOf } from './defaults.js';
import { type Fail, type KeyPath, addProblem, hasTooManyProblems } from './fields.js';
import type { FileEntry, PeerEntry } from './keys.js';
import { checkLinks, checkTrafficRules } from './links.js';
import { checkPpp } from './ppp.js';
import { checkOneSecret } from './secret.js';
import { keysOf } from './shared-key.js';
import { checkRule } from './traffic-rule.js';
import { quote } from './values.js';

/** A rule runs unless a value that it reads was refused, so one mistake does not hide the others. */
function rule<Entry>(reads: RegExp, check: (entry: Entry, fail: Fail) => void): z.core.$ZodCheck<Entry> {
  const blocks = (issue: z.core.$ZodRawIssue): boolean =>
    !issue.continue && (!issue.path?.length || reads.test(issue.path.join('.')));
  const when = ({ issues }: z.core.ParsePayload): boolean => !hasTooManyProblems() && !issues.some(blocks);
  return z.superRefine<Entry>(
    (entry, context) => check(entry, (path, message) => addProblem(context, path, message)),
    { when },
  );
}

export const PEER_RULES = [
  rule(/^(carrier|endpoint|local_address|ppp|allowed_ips|key)/, checkCarrier),
  rule(/^(carrier|key|encrypt)/, checkKey),
  rule(/^(carrier|mode|history|hold|rate)/, checkHistory),
  rule(/^(mode|carrier|endpoint|allowed_ips)/, checkMode),
  rule(/^(receive|exclude|quota|only)/, checkLists),
  rule(/^(links|only|encrypt|endpoint|history)/, checkLinks),
];

export const FILE_RULES = [
  rule(
    /^(workers|peers(\.\d+)?$|peers\.\d+\.(name|endpoint|carrier|mode|allowed_ips|ppp|key|encrypt))/,
    checkPeers,
  ),
  rule(
    /^(workers|interface\.rate|peers(\.\d+)?$|peers\.\d+\.(carrier|rate|history|encrypt|quota))/,
    checkWorkers,
  ),
  rule(/^(interface|peers)/, checkMtu),
];

function checkLists(peer: PeerEntry, fail: Fail): void {
  const accepted = new Set<number | undefined>();
  peer.receive?.forEach((entry, i) => {
    const cpi = associationOf(entry)?.cpi;
    if (accepted.has(cpi))
      fail(['receive', i, 'cpi'], `${cpi} is already accepted above; give each entry its own CPI`);
    accepted.add(cpi);
  });
  peer.exclude?.forEach((each, i) =>
    checkRule(each, (path, message) => fail(['exclude', i, ...path], message)),
  );
  checkTrafficRules(peer, fail);
}

function checkCarrier(peer: PeerEntry, fail: Fail): void {
  const { carrier = 'ip', endpoint, local_address: local, ppp, allowed_ips: allowed } = peer;
  if (ppp && carrier !== 'ppp') return fail(['ppp'], 'this section needs "carrier: ppp" beside it');
  if (ppp?.device && endpoint)
    fail(['endpoint'], 'a PPP peer has a device or an endpoint, not both; remove one');
  if (!ppp?.device && !endpoint && !peer.key && !peer.key_file) {
    const or = {
      ip: '',
      udp: ', or a key if it has no fixed one',
      ppp: ' for PPP over UDP, or ppp.device for a serial line',
    }[carrier];
    fail(['endpoint'], `this key is missing; add the peer's address, such as endpoint: 192.0.2.2${or}`);
  }
  if (carrier === 'ip' && endpoint?.port)
    fail(['endpoint'], 'carrier ip has no ports; remove it, or set "carrier: udp"');
  if (local && endpoint?.address && local.length !== endpoint.address.length) {
    fail(['local_address'], 'it is not of the same IP version as the endpoint; change one of them');
  }
  if (ppp) checkPpp(ppp, allowed ?? [], (path, message) => fail(['ppp', ...path], message));
}

function checkKey(peer: PeerEntry, fail: Fail): void {
  checkOneSecret(peer, 'key', fail);
  if (!peer.encrypt && keysOf(peer).length > 1)
    fail(
      ['key_file'],
      'two keys need encrypt; without it, traffic goes on while each end changes its one key',
    );
  if (peer.encrypt && !(peer.key ?? peer.key_file))
    fail(
      ['encrypt'],
      'encrypt needs a key; make one with "ipcomp genkey", and give its file as key_file at both ends',
    );
  if (peer.encrypt && peer.carrier !== 'udp')
    fail(['encrypt'], `encrypt needs carrier udp, not ${peer.carrier ?? 'ip'}; set "carrier: udp"`);
  else if ((peer.key ?? peer.key_file) && peer.carrier !== 'udp')
    fail(
      [peer.key ? 'key' : 'key_file'],
      `a key needs carrier udp, not ${peer.carrier ?? 'ip'}; set "carrier: udp"`,
    );
}

function checkHistory({ history = 'off', hold, rate, carrier, mode }: PeerEntry, fail: Fail): void {
  if (history === 'off') {
    if (rate === 'auto')
      fail(
        ['rate'],
        `auto is steered by history's acknowledgements; ${carrier === 'ppp' || mode === 'transport' ? 'give a speed, such as 1900kbit' : 'set "history: full" or "history: headers" at both ends'}`,
      );
    if (hold) fail(['hold'], 'hold needs history; set "history: headers" or "history: full" at both ends');
  } else if (carrier === 'ppp') {
    fail(
      ['history'],
      'history needs carrier ip or udp, as PPP has its own; remove it, or set "carrier: udp"',
    );
  } else if (mode === 'transport') {
    fail(['history'], 'history needs tunnel mode; remove it, or set "mode: tunnel"');
  }
}

function checkMode(peer: PeerEntry, fail: Fail): void {
  const { mode, carrier = 'ip', endpoint, allowed_ips: allowed = [] } = peer;
  if (mode !== 'transport') {
    if (allowed.length > 0) return;
    return fail(
      ['allowed_ips'],
      'this key is missing or empty; list what lies behind the peer, such as [198.51.100.2/32]',
    );
  }
  if (carrier !== 'ip') fail(['mode'], `transport mode needs carrier ip, not ${carrier}; use "mode: tunnel"`);
  if (endpoint === undefined) return;
  if (endpoint.address === undefined)
    return fail(['endpoint'], 'transport mode needs an address, not a host name');
  const own = formatPrefix(hostPrefix(endpoint.address));
  if (allowed.some((prefix) => formatPrefix(prefix) !== own)) {
    fail(
      ['allowed_ips'],
      `transport mode carries only traffic for the endpoint, ${own}; remove this key, or use "mode: tunnel"`,
    );
  }
}

function checkPeers({ peers = [] }: FileEntry, fail: Fail): void {
  if (peers.length === 0)
    fail(['peers'], 'there are none; list at least one, with a name, an endpoint and allowed_ips');

  const owners = new Map<string, PeerEntry>();
  peers.forEach((peer, i) => {
    /** Claims `what` for this peer, or returns the earlier peer that owns it. */
    const earlierOwner = (what: string): PeerEntry | undefined => {
      if (!owners.has(what)) owners.set(what, peer);
      return owners.get(what) === peer ? undefined : owners.get(what);
    };
    const taken = (what: string, owner: PeerEntry, path: KeyPath, remedy: string): void =>
      fail(['peers', i, ...path], `${what} already belongs to the peer ${quote(owner.name)}; ${remedy}`);
    const claim = (what: string, path: KeyPath, remedy: string): void => {
      const owner = earlierOwner(what);
      if (owner) taken(what, owner, path, remedy);
    };

    const { endpoint, carrier = 'ip', ppp } = peer;
    claim(`the name ${quote(peer.name)}`, ['name'], 'give each peer its own');
    if (ppp?.device) claim(`the device ${quote(ppp.device)}`, ['ppp', 'device'], 'give each peer its own');
    allowedIpsOf(peer).forEach((prefix, j) =>
      claim(formatPrefix(prefix), ['allowed_ips', j], 'list it under one only'),
    );

    const key = peer.key ?? peer.key_file;
    const keyPath = [peer.key ? 'key' : 'key_file'];
    for (const { value } of keysOf(peer)) {
      const keyOwner = earlierOwner(`key ${value.join()}`);
      if (keyOwner) taken('this key', keyOwner, keyPath, 'make each its own with "ipcomp genkey"');
      // About one hub in 10,000 with 1,000 peers has two keys that the wire cannot tell apart.
      const twin = peer.encrypt && !keyOwner && earlierOwner(`identifier ${identifierOf(value)}`);
      if (twin) taken("this key's identifier", twin, keyPath, 'make another key with "ipcomp genkey"');
    }

    if (endpoint === undefined) return;
    const host = endpoint.address ? formatAddress(endpoint.address) : endpoint.host.toLowerCase();
    const where = `${host}${carrier === 'ip' ? '' : ' over UDP'}`;
    const owner = earlierOwner(where);
    if (owner && !(key && (owner.key ?? owner.key_file))) {
      const or = carrier === 'udp' ? ', or give each a key' : '';
      taken(where, owner, ['endpoint'], `peers are told apart by address, so merge the two${or}`);
    }
  });
}

/** The keys that tie a peer to one thread, each with its reason. It takes a peer as written, or with its defaults. */
export function needsOneWorker(
  peer: Partial<Record<'carrier' | 'rate' | 'history' | 'quota' | 'encrypt', unknown>>,
): [key: string, why: string][] {
  const { carrier, rate, history = 'off', quota, encrypt } = peer;
  const reasons = {
    carrier: carrier === 'ppp' && 'PPP keeps its packets in one order',
    rate: Boolean(rate) && "a rate needs all of a peer's packets in one queue",
    history: history !== 'off' && "history needs all of a peer's packets in one thread",
    quota: Boolean(quota) && "a quota needs all of a peer's bytes counted in one thread",
    encrypt: Boolean(encrypt) && "encrypt numbers all of a peer's packets in one thread",
  };
  return Object.entries(reasons).flatMap(([key, why]) => (why ? [[key, why]] : []));
}

function checkWorkers({ peers = [], workers = 1, interface: tun }: FileEntry, fail: Fail): void {
  if (workers === 1) return;
  if (tun?.rate)
    fail(['interface', 'rate'], `sharing a rate needs all peers' packets in one thread; set "workers: 1"`);
  for (const [i, peer] of peers.entries())
    for (const [key, why] of needsOneWorker(peer)) fail(['peers', i, key], `${why}; set "workers: 1"`);
}

function checkMtu({ peers = [], interface: tun }: FileEntry, fail: Fail): void {
  const prefixes = [...(tun?.addresses ?? []), ...peers.flatMap(allowedIpsOf)];
  const hasIpv6 = prefixes.some(({ address }) => address.length === 16);
  if (hasIpv6 && typeof tun?.mtu === 'number' && tun.mtu < MINIMUM_MTU)
    fail(['interface', 'mtu'], `IPv6 needs at least ${MINIMUM_MTU}; use that, or auto`);
}
