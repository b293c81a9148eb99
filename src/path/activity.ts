/** What crossed a link since its liveness last looked. It is plain data, since other threads send theirs to the first. */
export interface Activity {
  /** The outer bytes sent. */
  wireBytes: number;
  /** The inner bytes sent, apart from our own checks. */
  innerBytes: number;
  /** There were inner packets for the peer, even if they could not be sent. */
  offered: boolean;
  /** Some of them are of a kind that is always answered, such as TCP. */
  asked: boolean;
  /** Some were dropped because the PPP link is not open. */
  stalled: boolean;
  /** A valid packet came from the peer, even if only a keepalive. */
  heard: boolean;
  /** A keepalive came from a peer with no key. */
  keepalive: boolean;
  /** An inner packet came, even if we dropped it. Unlike a keepalive, it may be an answer to ours. */
  received: boolean;
  /** Packets came from an address that is no peer's. */
  strangers: boolean;
  /** The service of the last inner packet each way; 0 for none. */
  sentService: number;
  receivedService: number;
}

export function noActivity(): Activity {
  return {
    wireBytes: 0,
    innerBytes: 0,
    offered: false,
    asked: false,
    stalled: false,
    heard: false,
    keepalive: false,
    received: false,
    strangers: false,
    sentService: 0,
    receivedService: 0,
  };
}

export function addActivity(total: Activity, part: Activity): void {
  for (const key of ['wireBytes', 'innerBytes'] as const) total[key] += part[key];
  for (const key of ['offered', 'asked', 'heard', 'keepalive', 'received', 'strangers'] as const)
    total[key] ||= part[key];
  for (const key of ['sentService', 'receivedService'] as const) total[key] ||= part[key];
}
