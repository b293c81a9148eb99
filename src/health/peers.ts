/** Puts a peer's symptom into words: its cause, and the remedy as this gateway was configured. */
import type { GivenAs, PeerConfig } from '../config/config.js';
import { formatEndpoint } from '../config/describe.js';
import { wordSetting } from '../config/flags.js';
import { either } from '../suggest.js';
import type { PeerWatch, Symptom } from './peer-watch.js';
import { formatCodec } from '../monitor/words.js';
import type { Trouble } from '../channel/channel.js';
import { FIRST_NEGOTIATED_CPI, FIRST_PRIVATE_CPI, HISTORY_CPI, WELL_KNOWN_CPIS } from '../wire/ipcomp.js';

/** Below this mean size, the headers are what a packet costs. */
const SHORT_PACKET_BYTES = 300;

interface Case {
  readonly peer: PeerConfig;
  readonly watch: PeerWatch;
  /** The CPI of the last packet dropped. */
  readonly cpi: number;
  readonly inFile: boolean;
  readonly set: (key: string, value?: string | number) => string;
}

const WORDS: Record<Symptom, (each: Case) => [cause: string, remedy: string]> = {
  peer_silent: ({ peer, watch }) => [
    `we send to ${peer.name} and hear no answer${watch.silence.refused ? ' but ICMP errors' : ''}`,
    `check that its gateway is running${whereabouts(peer)}; "ipcomp status" there says if it drops our packets`,
  ],
  compressed_unanswered: ({ peer, watch, set }) => {
    const { name, send, carrier } = peer;
    const cause = `${name} answers our plain packets, and not those that we compress`;
    if (send === undefined || carrier === 'ppp')
      return [cause, 'see what "ipcomp status" there says it drops'];
    const sent = formatCodec({ ...send, dictionary: send.dictionary?.hash ?? null });
    const passage =
      carrier === 'ip' ? '; if it counts no drops, let IP protocol 108 through the firewalls' : '';
    return [
      `${cause} with ${sent}`,
      watch.silence.refused
        ? 'its host refuses them; check that its gateway is running, and that firewalls pass them'
        : `make it accept CPI ${send.cpi}, or set ${set('send.cpi')} here to one that it accepts${passage}`,
    ];
  },
  unknown_cpi: (each) => [
    `${each.peer.name} sends CPI ${each.cpi}, which this end does not accept`,
    accept(each),
  ],
  dictionary_mismatch: ({ peer, cpi, inFile, set }) => [
    `${peer.name} compresses with a dictionary that this end does not hold (CPI ${cpi})`,
    `give both ends the same file, in ${set('send.dictionary')}${inFile ? ' and receive' : ''}; "ipcomp status" shows each end's hash`,
  ],
  corrupt: ({ peer, cpi, set }) => [
    `what ${peer.name} sends${peer.carrier === 'ppp' ? '' : ` on CPI ${cpi}`} does not decompress`,
    `set ${set('receive.codec')} to the codec that it sends, and use the same dictionary at both ends or at neither`,
  ],
  wrong_mode: ({ peer, set }) => {
    const other = peer.mode === 'tunnel' ? 'transport' : 'tunnel';
    return [
      `${peer.name} is in ${other} mode, and this end in ${peer.mode} mode`,
      `set ${set('mode', other)} here, or ${peer.mode} mode there`,
    ];
  },
  forbidden_source: ({ peer, set }) => [
    `${peer.name} sends from inner addresses that it is not allowed`,
    `add those that the log names to ${set('allowed_ips')}`,
  ],
  unreachable: ({ peer: { name, endpoint }, set }) =>
    endpoint
      ? [
          `there is no route to ${name} at ${formatEndpoint(endpoint)}${endpoint.address ? '' : ', or that name does not resolve'}`,
          `check this host's link and routes, and ${set('endpoint')}`,
        ]
      : [
          `there are packets for ${name}, which has not called`,
          'start its gateway, with this end as its endpoint and the same key',
        ],
  send_failed: ({ peer }) => [
    `this host refuses to send the outer packets for ${peer.name}`,
    `let ${passageOf(peer)} through its firewall's output chain`,
  ],
  looped: ({ peer }) => [
    `our outer packets for ${peer.name} are routed back into the tunnel`,
    "keep firewall rules from overwriting the mark of the gateway's packets",
  ],
  link_down: ({ peer }) => [
    `there are packets for ${peer.name}, and its PPP link is not open for them`,
    'check the line, and that the other end is running; the log says why the link is down',
  ],
  not_saving: (each) => {
    const { inner, wire } = each.watch.recent;
    const excess = (100 * (wire - inner)) / inner;
    return [
      `the tunnel to ${each.peer.name} costs more than it saves: ${excess.toFixed(excess < 10 ? 1 : 0)}% more bytes of late`,
      economy(each),
    ];
  },
};

/** Until the peer notices, as after history is turned off here. */
function unwantedHistory({ peer, set }: Case): [cause: string, remedy: string] {
  return [
    `${peer.name} sends frames with history (CPI ${HISTORY_CPI}), which is off at this end`,
    `set ${set('history')} here as it is there, or turn it off there`,
  ];
}

function passageOf({ carrier, mode }: PeerConfig): string {
  if (carrier !== 'ip') return 'its UDP port';
  return mode === 'tunnel' ? 'IP protocols 108, 4 and 41' : 'IP protocol 108';
}

function whereabouts(peer: PeerConfig): string {
  if (peer.ppp?.device) return `, and the line at ${peer.ppp.device}`;
  if (peer.endpoint === undefined) return ', and that its link is up';
  return ` at ${formatEndpoint(peer.endpoint)}, and that the link is up and passes ${passageOf(peer)}`;
}

function accept({ peer, cpi, inFile, set }: Case): string {
  const known = Object.entries(WELL_KNOWN_CPIS).find(([, each]) => each === cpi)?.[0];
  if (known === undefined && cpi < FIRST_NEGOTIATED_CPI)
    return 'that is reserved by RFC 3173, so change it at the sender';
  const codec = known ?? peer.send?.codec ?? 'deflate';
  const here = inFile
    ? `add "{ cpi: ${cpi}, codec: ${codec} }" to this peer's receive list`
    : `set ${set('receive.cpi', cpi)}`;
  const dictionary = cpi >= FIRST_PRIVATE_CPI ? ', with its dictionary if it has one' : '';
  const accepted = peer.receive.map((each) => String(each.cpi));
  return `${here}${dictionary}${accepted.length > 0 ? `; or have it send CPI ${either(accepted)}` : ''}`;
}

/** The one setting that would help most. */
function economy({ peer, watch, set }: Case): string {
  const short = watch.recent.inner / watch.recent.packets < SHORT_PACKET_BYTES;
  const bypass = `take what does not compress out of ${set('allowed_ips')}`;
  if (peer.carrier === 'ppp') return `${bypass}, if it has another way`;
  if (peer.send === undefined) return `compress, with ${set('send.codec', 'deflate')}`;
  if (peer.history === 'off') {
    return short
      ? `the packets are short, so set ${set('history', 'full')} at both ends`
      : `the traffic looks encrypted, so shrink its headers with ${set('history', 'headers')} at both ends, or ${bypass}`;
  }
  if (short && peer.holdMs === 0)
    return `let short packets share an outer header, with ${set('hold', '20ms')}`;
  if (short && peer.history === 'headers') return `set ${set('history', 'full')} at both ends`;
  return `check that "ipcomp status" shows history as active; if so, ${bypass}`;
}

export function explain(symptom: Symptom, peer: PeerConfig, watch: PeerWatch, givenAs: GivenAs): Trouble {
  const ofCpi = symptom === 'unknown_cpi' || symptom === 'dictionary_mismatch';
  const words = ofCpi && watch.cpi === HISTORY_CPI ? unwantedHistory : WORDS[symptom];
  const [cause, remedy] = words({
    peer,
    watch,
    cpi: watch.cpi,
    inFile: givenAs === 'file',
    set: (key, value) => wordSetting(givenAs, key, value),
  });
  return { kind: symptom, cause, remedy };
}
