/** The problems of one peer that show in its counters. Each has its wording for every place that tells of it. */
import type { VerdictName } from '../stats/verdict.js';
import { either } from '../suggest.js';
import { FIRST_NEGOTIATED_CPI, FIRST_PRIVATE_CPI, HISTORY_CPI, WELL_KNOWN_CPIS } from '../wire/ipcomp.js';
import type { Finding } from './finding.js';

export type Symptom = VerdictName | 'never_answered' | 'peer_silent' | 'compressed_unanswered' | 'not_saving';

/** Below this mean size, the headers are most of what a packet costs. */
const SHORT_PACKET_BYTES = 300;

/** What a remedy may draw on. */
export interface Facts {
  readonly peer: {
    readonly name: string;
    readonly carrier: string;
    readonly mode: string;
    readonly history: string;
    readonly holdMs: number | 'auto';
    readonly encrypt: boolean;
    readonly keepaliveSeconds: number;
    readonly endpoint?: { readonly address?: Uint8Array };
    readonly ppp?: { readonly device?: string };
    readonly send?: { readonly cpi: number };
    readonly receive: readonly { readonly cpi: number }[];
  };
  /** The peer's endpoint and what we send to it, as `status` shows them. */
  readonly endpoint: string;
  readonly sending: string;
  /** The CPI of the last packet dropped. */
  readonly cpi: number;
  /** Whether our outer packets draw ICMP errors. */
  readonly refused: boolean;
  /** Recent traffic, in both directions. */
  readonly recent: {
    readonly inner: number;
    readonly wire: number;
    readonly own: number;
    readonly packets: number;
  };
  readonly inFile: boolean;
  /** Words a setting as this gateway was configured: as a key, a flag or a variable. */
  readonly set: (key: string, value?: string | number) => string;
}

interface Entry {
  /** For the log, about one dropped packet. `number` is its CPI, or an errno. */
  readonly drop?: (address: string, number: number) => string;
  /** For the list of problems, once it has lasted. */
  readonly problem?: (facts: Facts) => [cause: string, remedy: string];
  /** For `ipcomp probe`, if this end dropped packets in that direction while it ran. */
  readonly probe?: [direction: 'tx' | 'rx', text: string];
}

export const NO_ROUTE =
  'This gateway has no route to the endpoint, or its name does not resolve. Its log says which.';

/** A reason for a drop that has no entry is part of normal running, and is logged only at level `debug`. */
export const PEER_PROBLEMS: Partial<Record<Symptom, Entry>> = {
  no_peer: { drop: (address) => `no peer has ${address} in its allowed_ips` },
  unreachable: {
    drop: () =>
      'there is no route to the endpoint, or its name does not resolve, or the keyed peer has not called yet',
    problem: ({ peer, endpoint, set }) =>
      peer.endpoint
        ? [
            `there is no route to ${peer.name} at ${endpoint}${peer.endpoint.address ? '' : ', or that name does not resolve'}`,
            `check this host's link and routes, and ${set('endpoint')}`,
          ]
        : [
            `there are packets for ${peer.name}, which has not called`,
            'start its gateway, with this end as its endpoint and the same key',
          ],
    probe: ['tx', NO_ROUTE],
  },
  link_down: {
    problem: ({ peer }) => [
      `there are packets for ${peer.name}, and its PPP link is not open for them`,
      'check the line, and that the other end is running; the log says why the link is down',
    ],
    probe: [
      'tx',
      "The PPP link is down. This gateway's log says why; check the line, and that the peer is running.",
    ],
  },
  send_failed: {
    drop: (_, errno) => `the kernel refused to send it (errno ${errno}); check this host's firewall`,
    problem: ({ peer }) => [
      `this host refuses to send the outer packets for ${peer.name}`,
      `let ${firewallOpening(peer)} through its firewall's output chain`,
    ],
    probe: [
      'tx',
      "This host's own firewall refuses to send the outer packets. Allow them in its output chain.",
    ],
  },
  looped: {
    drop: () =>
      "it is one of our own, which this host routed back into the tunnel in a loop; keep firewall rules from overwriting the mark of the gateway's packets, and the endpoint out of routes to the device",
    problem: ({ peer }) => [
      `our outer packets for ${peer.name} are routed back into the tunnel`,
      "keep firewall rules from overwriting the mark of the gateway's packets",
    ],
    probe: [
      'tx',
      "This host routes the gateway's own packets back into the tunnel. Keep firewall rules from overwriting their mark.",
    ],
  },
  unknown_source: {
    drop: (address) =>
      `${address} is not the endpoint of any peer with this carrier, nor where a keyed peer has proved to be`,
  },
  unknown_cpi: {
    drop: (_, cpi) => `CPI ${cpi} is not accepted; ${howToAccept(cpi, addToReceive(cpi, '- '))}`,
    problem: (facts) => [
      `${facts.peer.name} sends CPI ${facts.cpi}, which this end does not accept`,
      accept(facts),
    ],
    probe: [
      'rx',
      "The peer answers on a CPI that this gateway does not accept. This gateway's log has the line to add to receive.",
    ],
  },
  dictionary_mismatch: {
    drop: (_, cpi) =>
      `CPI ${cpi} does not match a dictionary here; compare the hashes that "ipcomp status" shows at both ends`,
    problem: ({ peer, cpi, inFile, set }) => [
      `${peer.name} compresses with a dictionary that this end does not hold (CPI ${cpi})`,
      `give both ends the same file, in ${set('send.dictionary')}${inFile ? ' and receive' : ''}; "ipcomp status" shows each end's hash`,
    ],
    probe: [
      'rx',
      'The peer answers with a dictionary that this gateway does not hold. Compare the hashes in "ipcomp status" at both ends.',
    ],
  },
  corrupt: {
    drop: (_, cpi) => `it does not decompress; check that CPI ${cpi} means the same codec at both ends`,
    problem: ({ peer, cpi, inFile, set }) => [
      `what ${peer.name} sends${peer.ppp ? '' : ` on CPI ${cpi}`} does not decompress`,
      `set ${inFile ? "that CPI's codec in receive" : set('receive.codec')} to the codec that it sends, and use the same dictionary at both ends or at neither`,
    ],
    probe: [
      'rx',
      "The peer's answers do not decompress. Check that its CPI means the same codec at both ends.",
    ],
  },
  wrong_mode: {
    drop: () => 'one end is in tunnel mode and the other in transport mode',
    problem: ({ peer: { name, mode }, set }) => {
      const other = mode === 'tunnel' ? 'transport' : 'tunnel';
      return [
        `${name} is in ${other} mode, and this end in ${mode} mode`,
        `set ${set('mode', other)} here, or ${mode} mode there`,
      ];
    },
    probe: ['rx', 'One end is in tunnel mode and the other in transport mode. Give both the same mode.'],
  },
  forbidden_source: {
    drop: (address) => `the inner source ${address} is not in this peer's allowed_ips`,
    problem: ({ peer, set }) => [
      `${peer.name} sends from inner addresses that it is not allowed`,
      `add those that the log names to ${set('allowed_ips')}`,
    ],
    probe: [
      'rx',
      "The peer sends from an inner address that is not in its allowed_ips here. This gateway's log names it.",
    ],
  },
  over_quota: {
    probe: [
      'tx',
      'The quota for this peer is spent, so its traffic is stopped. "ipcomp status" says when it is reset.',
    ],
  },
  not_allowed: {
    probe: [
      'tx',
      'The link in use has "only", which does not let pings cross. "ipcomp status" says which link that is.',
    ],
  },
  isolated: { drop: () => 'it is for another peer, and both have isolate' },
  truncated: { drop: () => 'it ends within its headers' },
  oversize: { drop: () => 'it expands past 65,535 bytes' },
  nested: { drop: () => 'it would have to be decompressed twice' },
  bad_inner: { drop: () => "the inner packet's length or version disagrees with its header" },
  tun_refused: { drop: () => 'the TUN device refused it; check that the interface is up' },
  bad_frame: { drop: () => "the frame is damaged; if many are, check the line's speed and flow control" },
  merged: {
    drop: () =>
      'the kernel merged UDP datagrams, and does not say where they met; use Linux 6.2 or later with packet sockets allowed, or carrier udp, or run "ethtool -K DEVICE gro off"',
  },
  auth_failed: { drop: () => 'it fails authentication: it is damaged or forged, or of an earlier session' },
  unencrypted: { drop: () => 'it is not encrypted, and this peer has encrypt' },
  never_answered: {
    problem: (facts) => [
      `${facts.peer.name} has not answered since this gateway started`,
      `check that its gateway is running${whatElseToCheck(facts)}; "ipcomp status" there says if it drops our packets`,
    ],
  },
  peer_silent: {
    problem: (facts) => [
      `we send to ${facts.peer.name} and hear no answer${facts.refused ? ' but ICMP errors' : ''}`,
      `check that its gateway is running${whatElseToCheck(facts)}; "ipcomp status" there says if it drops our packets`,
    ],
  },
  compressed_unanswered: {
    problem: ({ peer: { name, send, carrier, ppp }, sending, refused, set }) => {
      const cause = `${name} answers our plain packets, and not those that we compress`;
      if (send === undefined || ppp) return [cause, 'see what "ipcomp status" there says it drops'];
      const firewall =
        carrier === 'ip' ? '; if it counts no drops, let IP protocol 108 through the firewalls' : '';
      return [
        `${cause} with ${sending}`,
        refused
          ? 'its host refuses them; check that its gateway is running, and that firewalls pass them'
          : `make it accept CPI ${send.cpi}, or set ${set('send.cpi')} here to one that it accepts${firewall}`,
      ];
    },
  },
  not_saving: {
    problem: (facts) => {
      const excess = (100 * (facts.recent.wire - facts.recent.inner)) / facts.recent.inner;
      return [
        `the tunnel to ${facts.peer.name} costs more than it saves: ${excess.toFixed(excess < 10 ? 1 : 0)}% more bytes of late`,
        bestSaving(facts),
      ];
    },
  },
};

/** Stands in for a refused CPI when that CPI is history's. */
const HISTORY_IS_OFF: Entry = {
  drop: () =>
    'the peer has history on and this end has not; traffic crosses without it, so set history at both ends to save more',
  problem: ({ peer, set }) => [
    `${peer.name} sends frames with history (CPI ${HISTORY_CPI}), which is off at this end`,
    `set ${set('history')} here as it is there, or turn it off there`,
  ],
};

export function isRefusedHistory(kind: string, cpi: number): boolean {
  return cpi === HISTORY_CPI && (kind === 'unknown_cpi' || kind === 'dictionary_mismatch');
}

function entryFor(kind: Symptom, cpi: number): Entry | undefined {
  return isRefusedHistory(kind, cpi) ? HISTORY_IS_OFF : PEER_PROBLEMS[kind];
}

export function explainDrop(reason: VerdictName, address: string, number: number): string | undefined {
  return entryFor(reason, number)?.drop?.(address, number);
}

export function explainSymptom(kind: Symptom, facts: Facts): Finding {
  const [cause, remedy] = (entryFor(kind, facts.cpi) as Required<Entry>).problem(facts);
  return { kind, peer: facts.peer.name, cause, remedy };
}

function firewallOpening({ carrier, mode }: Facts['peer']): string {
  if (carrier !== 'ip') return 'its UDP port';
  return mode === 'tunnel' ? 'IP protocols 108, 4 and 41' : 'IP protocol 108';
}

function whatElseToCheck({ peer, endpoint }: Facts): string {
  if (peer.ppp?.device) return `, and the line at ${peer.ppp.device}`;
  if (peer.endpoint === undefined) return ', and that its link is up';
  return ` at ${endpoint}, and that the link is up and passes ${firewallOpening(peer)}`;
}

function wellKnownCodec(cpi: number): string | undefined {
  return Object.entries(WELL_KNOWN_CPIS).find(([, each]) => each === cpi)?.[0];
}

/** A packet does not say which codec a manual CPI stands for, and the wrong one would restore nothing. */
function addToReceive(cpi: number, listMarker = ''): string {
  const known = wellKnownCodec(cpi);
  const entries = (known ? [known] : Object.keys(WELL_KNOWN_CPIS)).map(
    (codec) => `"${listMarker}{ cpi: ${cpi}, codec: ${codec} }"`,
  );
  return `add ${entries.join(' or ')}${known ? '' : ', whichever it sends,'} to this peer's receive list`;
}

/** `change` is what to do at this end, if the CPI can be accepted at all. */
function howToAccept(cpi: number, change: string, alternative = ''): string {
  if (wellKnownCodec(cpi) === undefined && cpi < FIRST_NEGOTIATED_CPI)
    return 'it is reserved by RFC 3173, so change it at the sender';
  return `${change}${cpi >= FIRST_PRIVATE_CPI ? ', with its dictionary if it has one' : ''}${alternative}`;
}

function accept({ peer, cpi, inFile, set }: Facts): string {
  const change = inFile
    ? `${addToReceive(cpi)}, which is [2, 3] by default`
    : `set ${set('receive.cpi', cpi)}, and ${set('receive.codec')} to the codec that it sends`;
  const accepted = peer.receive.map((each) => String(each.cpi));
  return howToAccept(cpi, change, accepted.length > 0 ? `; or have it send CPI ${either(accepted)}` : '');
}

export function keepalivesDominate(
  { keepaliveSeconds }: Facts['peer'],
  { inner, wire, own }: Facts['recent'],
): boolean {
  return keepaliveSeconds > 0 && own > (wire - inner) / 2;
}

/** The one setting that would save most. */
function bestSaving({ peer, recent, set }: Facts): string {
  const short = recent.inner / recent.packets < SHORT_PACKET_BYTES;
  const bypass = `take what does not compress out of ${set('allowed_ips')}`;
  if (keepalivesDominate(peer, recent)) {
    const history =
      peer.history === 'off' && !peer.ppp ? `; and set ${set('history', 'full')} at both ends` : '';
    return `most of the excess is keepalives, so raise ${set('keepalive')} as far as the site's NAT allows, or set it to 0 if the site always speaks first${history}`;
  }
  if (peer.ppp) return `${bypass}, if it has another way`;
  if (peer.send === undefined) return `compress, with ${set('send.codec', 'deflate')}`;
  if (peer.history === 'off') {
    return short
      ? `the packets are short, so set ${set('history', 'full')} at both ends`
      : `the traffic looks encrypted, so shrink its headers with ${set('history', 'headers')} at both ends${peer.encrypt ? '' : `, or ${bypass}`}`;
  }
  if (short && peer.holdMs === 0)
    return `let short packets share an outer header, with ${set('hold', 'auto')}`;
  if (short && peer.history === 'headers') return `set ${set('history', 'full')} at both ends`;
  return `check that "ipcomp status" shows history as active; if so, ${bypass}`;
}
