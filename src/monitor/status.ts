/** The document at /status, which `ipcomp status` and the dashboard show. Its keys are a public interface. */
import type { HistoryStatus, NegotiatedCodec } from '../channel/channel.js';
import type { Carrier, Mode } from '../config/config.js';
import type { Finding } from '../health/finding.js';
import type { QueueStatus } from '../queue/shaper.js';
import type { EncryptionStatus } from '../session/session.js';
import type { Counts } from '../stats/verdict.js';

export interface CodecStatus extends NegotiatedCodec {
  cpi: number | null;
  /** The SHA-256 of its content. */
  dictionary: string | null;
}

export interface QuotaStatus {
  bytes: number;
  /** Wire bytes and `overhead`, both ways, in this billing period. */
  used_bytes: number;
  per_day_bytes: number | null;
  used_today_bytes: number;
  /** `warn`, `stop`, or a speed. */
  then: string;
  resets_on: string;
  /** At the present pace: what will have been used by the reset, and the day on which it is spent, if before. */
  forecast_bytes: number;
  runs_out_on: string | null;
  /** It is in the file of the other end. */
  set_by_peer: boolean;
}

/** Lists of rules, such as `tcp/22`, from either end's file. A packet must match a rule of each; so with none, all may cross. */
export type OnlyStatus = string[][];

/** Its bytes are those since the start. */
export interface LinkFacts extends Usage {
  name: string;
  state: 'up' | 'suspect' | 'down';
  /** What keeps us from sending by it, such as a missing device. */
  fault: string | null;
  lossy: boolean;
  /** It answers again after a failure, and has yet to prove steady. */
  on_trial: boolean;
  device: string | null;
  /** Empty at a hub, until the site has called by this link. */
  endpoint: string;
  round_trip_ms: number | null;
  /** The largest outer packet. */
  mtu: number | null;
  /** In bits a second; under `auto`, the estimate. Null with no limit, or no estimate yet. */
  rate: number | null;
  rate_auto: boolean;
  overhead_bytes: number;
  keepalive_seconds: number;
  only: OnlyStatus;
  quota: QuotaStatus | null;
}

export interface PeerFacts {
  name: string;
  /** Empty for a peer that roams, until it calls. */
  endpoint: string;
  /** What the endpoint resolves to. */
  address: string | null;
  carrier: Carrier;
  mode: Mode;
  /** The name of the link in use; or for a PPP peer, its link's state. */
  link: string | null;
  /** Since when that link is in use, and why: as a fixed word, and in a phrase. Null without `links`. */
  link_since: string | null;
  link_reason: string | null;
  link_explanation: string | null;
  /** In order of preference. */
  links: LinkFacts[];
  only: OnlyStatus;
  mtu: number | null;
  threshold: number;
  allowed_ips: string[];
  send: CodecStatus & { level: string };
  /** History's own CPI while that is active, and otherwise that of `send`. */
  cpi_in_use: number | null;
  receive: CodecStatus[];
  queue: QueueStatus | null;
  history: HistoryStatus | null;
  /** The release at the other end, which only an encrypted peer tells. */
  peer_version: string | null;
  /** Null for a peer whose packets cross in the clear. */
  encryption: EncryptionStatus | null;
  quota: QuotaStatus | null;
}

export interface Savings {
  inner_bytes: number;
  wire_bytes: number;
  /** Negative when the tunnel costs more than it saves. */
  saved_bytes: number;
  /** Null until there is traffic. */
  ratio: number | null;
}

/** Encrypted traffic, beside what WireGuard would have sent for the same packets. */
export interface Comparison {
  wire_bytes: number;
  wireguard_bytes: number;
  /** Negative when WireGuard would have sent less. */
  saved_bytes: number;
}

export interface Traffic extends Savings {
  packets: Counts;
  /** Inner bytes, by outcome. */
  outcome_bytes: Counts;
  /** Those of `outcome_bytes.compressed` whose packets shrank by under a tenth. */
  little_gain_bytes: number;
  /** Only the reasons that occurred. */
  drops: Counts;
}

/** Both directions together, as they are billed, and each apart. */
export interface Usage extends Savings {
  tx: Savings;
  rx: Savings;
  /** In the stored totals of peers that are encrypted. */
  beside_wireguard?: Comparison;
}

/** From the stored totals; null without `state_dir`. */
export interface Billing {
  today: Usage | null;
  this_month: Usage | null;
}

export interface LinkStatus extends LinkFacts, Billing {}

export interface PeerStatus extends PeerFacts, Billing {
  links: LinkStatus[];
  last_heard: string | null;
  tx: Traffic;
  rx: Traffic;
}

export interface Problem extends Finding {
  peer: string | null;
  since: string;
}

/** What the document takes from the gateway as it is. */
export interface GatewayFacts {
  /** Empty when all is well. */
  problems: Problem[];
  version: string;
  host: string;
  interface: string;
  addresses: string[];
  mtu: number;
  workers: number;
  offloads: boolean;
  deflate_library: string;
  started_at: string;
  lost_log_lines: number;
}

export interface Status extends GatewayFacts, Billing {
  now: string;
  /** When the stored totals began. */
  totals_since: string | null;
  /** Over all peers, with the drops that belong to none. */
  tx: Traffic;
  rx: Traffic;
  unattributed_drops: { tx: Counts; rx: Counts };
  peers: PeerStatus[];
  /** True for a client that may not see who used how much. */
  usage_hidden: boolean;
  services: (Savings & { service: string; packets: number })[];
}

/** Bytes a second, in the interval that ends at `time`, which is in seconds since 1970. */
export interface Sample {
  time: number;
  /** Over both directions. */
  inner: number;
  wire: number;
  /** The part of those that was sent. */
  tx_inner: number;
  tx_wire: number;
}
