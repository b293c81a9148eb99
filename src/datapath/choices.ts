/** The one place where each of a peer's stages is chosen. A new kind of stage is a file, and a line here. */
import { isDeepStrictEqual } from 'node:util';
import type { Channel, ChannelContext } from '../channel/channel.js';
import { HistoryChannel } from '../channel/history/channel.js';
import { PppChannel } from '../channel/ppp/channel.js';
import { ESCAPE_XON_XOFF } from '../channel/ppp/hdlc.js';
import type { LinkSettings } from '../channel/ppp/settings.js';
import { TransportModeChannel } from '../channel/stateless/transport-mode.js';
import { TunnelModeChannel } from '../channel/stateless/tunnel-mode.js';
import type { Config, LinkConfig, PeerConfig } from '../config/config.js';
import { formatSetting } from '../config/flags.js';
import type { PppConfig } from '../config/ppp.js';
import type { Role } from '../path/liveness-context.js';
import { type Pace, bytesPerMs } from '../queue/pacer.js';
import type { Uplink } from '../queue/uplink.js';
import { EncryptedListener } from '../session/encrypted/listener.js';
import { EncryptedSession } from '../session/encrypted/session.js';
import type { Listener, ListenerContext, Recipient } from '../session/listener.js';
import { MismatchListener } from '../session/mismatch.js';
import { OpenSession } from '../session/open.js';
import { RemovedListener, type RemovedSite, callerIdOf } from '../session/removed.js';
import { RoamingListener, isRoaming } from '../session/roaming/listener.js';
import { RoamingSession } from '../session/roaming/session.js';
import type { Session, SessionContext } from '../session/session.js';
import { UnknownKey } from '../session/unknown-key.js';
import type { UsagePolicy } from '../stats/usage.js';
import { IpTunnelTransport, RawIpTransport } from '../transport/raw-ip.js';
import { type SerialContext, SerialTransport } from '../transport/serial.js';
import type { Transport } from '../transport/transport.js';
import { UdpTransport } from '../transport/udp.js';
import { type Prefix, isHost } from '../wire/address.js';
import type { WorkerContext } from './worker-context.js';

/** A stage, and all that it depends on. A reload that leaves `key` equal leaves the stage running. */
interface Choice<Stage> {
  readonly key: unknown;
  create(): Stage;
}

/** Remembers what a running stage was chosen by. */
export class Chosen<Stage> {
  private key: unknown;

  differsFrom({ key }: Choice<Stage>): boolean {
    return !isDeepStrictEqual(key, this.key);
  }

  create(choice: Choice<Stage>): Stage {
    this.key = choice.key;
    return choice.create();
  }
}

export function chooseTransport(
  worker: WorkerContext,
  peer: PeerConfig,
  link: LinkConfig,
  context: SerialContext,
): Choice<Transport> {
  if (peer.ppp?.device !== undefined) {
    const { device, speed, flowControl } = peer.ppp;
    const settings = { device, speed, flowControl };
    return { key: settings, create: () => new SerialTransport(context, settings) };
  }
  if (peer.mode === 'transport')
    return { key: 'raw', create: () => new RawIpTransport(context, worker.loops) };
  if (peer.carrier === 'ip')
    return { key: 'tunnel', create: () => new IpTunnelTransport(context, worker.loops) };
  // PPP's own echo requests keep its mapping open.
  const keepaliveMs = worker.isFirst && !peer.ppp ? 1000 * link.keepaliveSeconds : 0;
  return {
    key: keepaliveMs,
    create: () => new UdpTransport(context, worker.config.interface.listenPort, keepaliveMs),
  };
}

export function chooseSession(
  worker: WorkerContext,
  peer: PeerConfig,
  context: SessionContext,
): Choice<Session> {
  const { key, endpoint, encrypt } = peer;
  const calls = endpoint !== undefined;
  if (key === undefined) return { key: 'open', create: () => new OpenSession(context) };
  if (encrypt)
    return { key: ['encrypted', calls], create: () => new EncryptedSession(context, peer.keys, calls) };
  return {
    key: ['roaming', key, calls],
    create: () => new RoamingSession(context, key, calls && worker.isFirst),
  };
}

/** In the order in which they are offered a datagram. With no keyed peer that is plain, strangers get no answer. */
export function chooseListeners(
  peers: readonly Recipient[],
  removed: readonly RemovedSite[],
  context: ListenerContext,
): Listener[] {
  const unknownKey = new UnknownKey(context);
  const plain = peers.filter(isRoaming);
  const roaming = plain.length > 0 ? new RoamingListener(plain, context, unknownKey) : undefined;
  const heldIds = (): number[] =>
    peers.flatMap(({ config }) => config.keys.map((key) => callerIdOf(key, config.encrypt)));
  return [
    new EncryptedListener(peers, context),
    ...(removed.length > 0 ? [new RemovedListener(removed, heldIds(), context)] : []),
    new MismatchListener(peers, context, unknownKey, roaming),
    ...(roaming ? [roaming] : []),
  ];
}

export function chooseRole(peer: PeerConfig, link: LinkConfig): Role {
  const calls = link.endpoint !== undefined;
  const alwaysSends = peer.mode === 'transport' || peer.ppp?.device !== undefined;
  const role = { calls, probes: peer.key !== undefined, alwaysSends };
  // PPP and an encrypted session report a peer that never answers themselves.
  if (!calls || peer.ppp || peer.encrypt) return role;
  if (peer.key) return { ...role, firstAnswer: 'proof' };
  if (peer.history !== 'off') return { ...role, firstAnswer: 'history' };
  return peer.keepaliveSeconds > 0 ? { ...role, firstAnswer: 'keepalive' } : role;
}

/** `running.config` is the configuration in force: until a reload is done, the one before it. */
export function chooseChannel(
  worker: WorkerContext,
  peer: PeerConfig,
  running: { readonly config: PeerConfig },
  context: ChannelContext,
): Choice<Channel> {
  if (peer.ppp) {
    const settings = linkSettings(worker.config, peer, peer.ppp);
    const echoMs = (): number => 1000 * running.config.keepaliveSeconds;
    const wordKey = (key: string): string => formatSetting(worker.config.givenAs, key);
    return {
      key: [settings, peer.endpoint],
      create: () => new PppChannel(context, settings, { wordKey, echoMs }),
    };
  }
  if (peer.mode === 'transport') return { key: 'transport', create: () => new TransportModeChannel(context) };
  // A history that has just been turned off still restores the frames that are on their way.
  // One that was built in private does not go on in the clear.
  if (peer.history !== 'off' || running.config.history !== 'off')
    return {
      key: ['history', peer.encrypt],
      create: () => new HistoryChannel(context, () => worker.io.random()),
    };
  return { key: 'stateless', create: () => new TunnelModeChannel(context) };
}

/** How fast a link may be sent to, if it has a limit: the slowest of its `rate`, its `ppp.speed` and a spent quota's `limit`. */
export function choosePace(
  { ppp }: PeerConfig,
  { rate, linkOverheadBytes: overheadBytes }: LinkConfig,
  limit: number,
): Pace | undefined {
  if (rate === 'auto' && limit === 0) return { rate: Infinity, bitsPerByte: 8, overheadBytes, auto: true };
  const paces = [
    { rate: rate === 'auto' ? 0 : rate, bitsPerByte: 8, overheadBytes },
    { rate: limit, bitsPerByte: 8, overheadBytes },
    { rate: ppp?.speed ?? 0, bitsPerByte: ppp?.device === undefined ? 8 : 10, overheadBytes },
  ];
  return paces.filter((pace) => pace.rate > 0).sort((a, b) => bytesPerMs(a) - bytesPerMs(b))[0];
}

/** The pace of a peer that only `interface.rate` limits. */
export const UNLIMITED: Pace = { rate: Infinity, bitsPerByte: 8, overheadBytes: 0 };

/** A serial line does not use the uplink. */
export function chooseUplink({ uplink }: WorkerContext, { ppp }: PeerConfig): Uplink | undefined {
  return ppp?.device === undefined ? uplink : undefined;
}

/** Under `auto`, a hub lists each site's hosts, and a site its own. */
export function chooseHosts(
  { usageHosts, peers }: Config,
  { endpoint, allowedIps }: PeerConfig,
): UsagePolicy['hosts'] {
  if (usageHosts !== 'auto') return usageHosts;
  const isSite =
    (peers.length === 1 && endpoint !== undefined) || allowedIps.some(({ length }) => length <= 1);
  return isSite ? 'local' : 'remote';
}

function linkSettings(config: Config, peer: PeerConfig, ppp: PppConfig): LinkSettings & { speed: number } {
  const serial = ppp.device !== undefined;
  const ofSize = (size: number) => (prefix: Prefix) => prefix.address.length === size;
  return {
    ...ppp,
    speed: serial ? ppp.speed : 0, // over UDP it concerns only the queue
    accm: serial ? (ppp.flowControl === 'software' ? ESCAPE_XON_XOFF : 0) : undefined,
    ordered: serial,
    ipv4: peer.allowedIps.some(ofSize(4)),
    ipv6: peer.allowedIps.some(ofSize(16)),
    localAddress: config.interface.addresses.find(ofSize(4))?.address,
    peerAddress: peer.allowedIps.filter(isHost).find(ofSize(4))?.address,
    level: peer.level === 'auto' ? 'default' : peer.level,
  };
}
