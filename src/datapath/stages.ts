/** The one place where a peer's kind of channel is chosen. */
import type { Config, PeerConfig } from '../config/config.js';
import { HistoryChannel } from '../channel/history/channel.js';
import { PppChannel } from '../channel/ppp/channel.js';
import type { Channel, ChannelHost } from '../channel/channel.js';
import { StatelessChannel } from '../channel/stateless/tunnel-mode.js';
import { pppSettings } from './ppp-settings.js';

export interface Choice {
  /** A reload that leaves these equal leaves the channel running. */
  readonly terms: unknown;
  open(host: ChannelHost): Channel;
}

/** Only the `first` of several lanes sends keepalives. */
export function chooseChannel(config: Config, peer: PeerConfig, first: boolean): Choice {
  if (peer.ppp) {
    const settings = pppSettings(config, peer);
    return { terms: [settings, peer.endpoint], open: (host) => new PppChannel(host, settings) };
  }
  const keepaliveMs = first && peer.carrier === 'udp' ? 1000 * peer.keepaliveSeconds : 0;
  if (peer.history !== 'off') {
    const settings = { mode: peer.history, keepaliveMs };
    const terms = [settings, peer.send?.codec, peer.send?.dictionary?.hash];
    return { terms, open: (host) => new HistoryChannel(host, settings) };
  }
  return { terms: keepaliveMs, open: (host) => new StatelessChannel(host, keepaliveMs) };
}
