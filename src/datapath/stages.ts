/** The one place where each of a peer's stages is chosen. A new kind of stage is a file, and a line here. */
import type { Channel, ChannelContext } from '../channel/channel.js';
import { HistoryChannel } from '../channel/history/channel.js';
import { PppChannel } from '../channel/ppp/channel.js';
import { ESCAPE_XON_XOFF } from '../channel/ppp/hdlc.js';
import type { LinkSettings } from '../channel/ppp/settings.js';
import { TransportModeChannel } from '../channel/stateless/transport-mode.js';
import { TunnelModeChannel } from '../channel/stateless/tunnel-mode.js';
import type { Config, PeerConfig } from '../config/config.js';
import { formatSetting } from '../config/flags.js';
import type { PppConfig } from '../config/ppp.js';
import { type Pace, bytesPerMs } from '../queue/pacer.js';
import { EncryptedSession } from '../session/encrypted/session.js';
import { OpenSession } from '../session/open.js';
import { RoamingSession } from '../session/roaming/session.js';
import type { Session, SessionContext } from '../session/session.js';
import type { UsagePolicy } from '../stats/usage.js';
import { IpTunnelTransport, RawIpTransport } from '../transport/raw-ip.js';
import { type SerialContext, SerialTransport } from '../transport/serial.js';
import type { Transport } from '../transport/transport.js';
import { UdpTransport } from '../transport/udp.js';
import { type Prefix, isHost } from '../wire/address.js';
import type { WorkerContext } from './worker-context.js';

export type StageContext = ChannelContext & SessionContext & SerialContext & { readonly config: PeerConfig };

/** A stage, and all that it depends on. A reload that leaves `key` equal leaves the stage running. */
export interface Choice<Stage> {
  readonly key: unknown;
  create(context: StageContext): Stage;
}

export function chooseTransport(worker: WorkerContext, peer: PeerConfig): Choice<Transport> {
  if (peer.ppp?.device !== undefined) {
    const { device, speed, flowControl } = peer.ppp;
    const settings = { device, speed, flowControl };
    return { key: settings, create: (context) => new SerialTransport(context, settings) };
  }
  if (peer.mode === 'transport')
    return { key: 'raw', create: (context) => new RawIpTransport(context, worker.loops) };
  if (peer.carrier === 'ip')
    return { key: 'tunnel', create: (context) => new IpTunnelTransport(context, worker.loops) };
  // PPP's own echo requests keep its mapping open.
  const keepaliveMs = worker.isFirst && !peer.ppp ? 1000 * peer.keepaliveSeconds : 0;
  return {
    key: keepaliveMs,
    create: (context) => new UdpTransport(context, worker.config.interface.listenPort, keepaliveMs),
  };
}

export function chooseSession({ key, endpoint, encrypt }: PeerConfig): Choice<Session> {
  const initiates = endpoint !== undefined;
  if (key && encrypt)
    return {
      key: [key, initiates, encrypt],
      create: (context) => new EncryptedSession(context, key, initiates),
    };
  if (key) return { key: [key, initiates], create: (context) => new RoamingSession(context, key, initiates) };
  return { key: 'open', create: (context) => new OpenSession(context) };
}

/** `before` is the peer's configuration before a reload. */
export function chooseChannel(worker: WorkerContext, peer: PeerConfig, before: PeerConfig): Choice<Channel> {
  if (peer.ppp) {
    const settings = linkSettings(worker.config, peer, peer.ppp);
    const wordKey = (key: string): string => formatSetting(worker.config.givenAs, key);
    return {
      key: [settings, peer.endpoint],
      create: (context) =>
        new PppChannel(context, settings, { wordKey, echoMs: () => 1000 * context.config.keepaliveSeconds }),
    };
  }
  if (peer.mode === 'transport')
    return { key: 'transport', create: (context) => new TransportModeChannel(context) };
  // A history that has just been turned off still restores the frames that are on their way.
  // One that was built in private does not go on in the clear.
  if (peer.history !== 'off' || before.history !== 'off')
    return {
      key: ['history', peer.encrypt],
      create: (context) => new HistoryChannel(context, () => worker.io.random()),
    };
  return { key: 'stateless', create: (context) => new TunnelModeChannel(context) };
}

/** How fast a peer may be sent to, if it has a limit: the slowest of its `rate`, its `ppp.speed` and, if it is `slowed`, its quota's speed. */
export function choosePace(
  { rate, linkOverheadBytes: overheadBytes, ppp, quota }: PeerConfig,
  slowed: boolean,
): Pace | undefined {
  const limit = slowed && typeof quota?.action === 'number' ? quota.action : 0;
  if (rate === 'auto' && limit === 0) return { rate: Infinity, bitsPerByte: 8, overheadBytes, auto: true };
  const paces = [
    { rate: rate === 'auto' ? 0 : rate, bitsPerByte: 8, overheadBytes },
    { rate: limit, bitsPerByte: 8, overheadBytes },
    { rate: ppp?.speed ?? 0, bitsPerByte: ppp?.device === undefined ? 8 : 10, overheadBytes },
  ];
  return paces.filter((pace) => pace.rate > 0).sort((a, b) => bytesPerMs(a) - bytesPerMs(b))[0];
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
