import type { Config, PeerConfig } from '../config/config.js';
import { wordSetting } from '../config/flags.js';
import type { PppSettings } from '../channel/ppp/channel.js';
import { ESCAPE_XON_XOFF } from '../channel/ppp/hdlc.js';
import { isHost } from '../wire/address.js';

/** Made once, so that settings compare as equal. */
const WORDINGS = {
  file: (key: string) => wordSetting('file', key),
  flags: (key: string) => wordSetting('flags', key),
  variables: (key: string) => wordSetting('variables', key),
};

/** All that a PPP link depends on: a reload that changes none of it leaves the link running. */
export function pppSettings(config: Config, peer: PeerConfig): PppSettings & { speed: number } {
  const ppp = peer.ppp as NonNullable<PeerConfig['ppp']>;
  const { mtu, addresses } = config.interface;
  const ofSize = (size: number) => (prefix: { address: Uint8Array }) => prefix.address.length === size;
  return {
    ...ppp,
    speed: ppp.device === undefined ? 0 : ppp.speed, // over UDP it concerns only the queue
    accm: ppp.device === undefined ? undefined : ppp.flowControl === 'software' ? ESCAPE_XON_XOFF : 0,
    ordered: ppp.device !== undefined,
    echoMs: peer.keepaliveSeconds * 1000,
    ipv4: peer.allowedIps.some(ofSize(4)),
    ipv6: peer.allowedIps.some(ofSize(16)),
    localAddress: addresses.find(ofSize(4))?.address,
    peerAddress: peer.allowedIps.filter(isHost).find(ofSize(4))?.address,
    level: peer.level === 'auto' ? 'default' : peer.level,
    wordKey: WORDINGS[config.givenAs],
    ceiling: mtu === 'auto' ? Infinity : mtu,
  };
}
