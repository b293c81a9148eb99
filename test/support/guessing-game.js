// The guessing game of CRIME and VORACLE, on two simulated workers. A made-up secret crosses the tunnel, and so does a
// guess at it. The player sees only the sizes of the outer packets, and wins a round if a guess that is partly right
// costs fewer bytes than one that is all wrong.
//
// A round's secrets and guesses are all shuffles of the same characters. So they cost the same as literals, and a
// difference in size comes from a match, or from the noise of headers and acknowledgements.
import { join as joinPath } from 'node:path';
import { pathToFileURL } from 'node:url';
import { prose, seeded } from './data.js';
import { checksum, ip, join, tcp, udp } from './packets.js';

/** The parts of the product that the game needs, from the `dist` folder of any build. */
export async function loadBuild(folder) {
  const files = [
    'channel/policy',
    'codec/index',
    'codec/dictionary',
    'datapath/simulated-pair',
    'wire/packet',
  ];
  const modules = files.map((file) => import(pathToFileURL(joinPath(folder, `${file}.js`)).href));
  return Object.assign({}, ...(await Promise.all(modules)));
}

/**
 * Each encrypts, and uses DEFLATE at the default level, unless it says otherwise. `filling` is the bytes of prose in each
 * message. `literals` is how many packets of each turn `level: auto` codes with no search, as it does when short of time.
 */
export const COMPRESSORS = {
  'full history': { history: 'full' },
  'full history, long payloads': { history: 'full', filling: 600 },
  'full history, level fast': { history: 'full', level: 'fast' },
  'full history, level best': { history: 'full', level: 'best' },
  'full history, literals first': { history: 'full', level: 'auto', filling: 1000, literals: 1 },
  'full history, only literals': { history: 'full', level: 'auto', filling: 1000, literals: Infinity },
  'full history, LZS': { history: 'full', codec: 'lzs' },
  'full history, a dictionary': { history: 'full', dictionary: true },
  'full history, not encrypted': { history: 'full', encrypt: false },
  'history of headers': { history: 'headers' },
  'paused history': { history: 'full', paused: true },
  stateless: {},
  'stateless, long payloads': { filling: 600 },
  'stateless, level fast': { level: 'fast' },
  'stateless, level best': { level: 'best' },
  'stateless, LZS': { codec: 'lzs' },
  'stateless, a dictionary': { dictionary: true },
};

/** Whether a payload can refer to an earlier packet's. */
export const remembers = ({ history, paused }) => history === 'full' && !paused;

const SERVER = '203.0.113.80';
const DICTIONARY = Buffer.from(
  'GET /account HTTP/1.1\r\nHost: shop.example\r\nCookie: id=0\r\n{"token":"0"}',
);
/** Longer than a round trip, and than a receiver waits before it adds an acknowledgement to a packet. */
const STEP_MS = 25;

/** A pair of workers. Side 0 sends the secrets and the guesses, and `bytes` counts its outer packets. */
class Tunnel {
  bytes = 0;
  sent = 0;
  delivered = 0;
  hosts = 0;
  losesReplies = false;
  sentInTurn = 0;

  constructor(build, compressor) {
    const { history = 'off', codec = 'deflate', level = 'default', encrypt = true } = compressor;
    const random = seeded(1);
    const coders = new build.CoderPool();
    const dictionary = compressor.dictionary ? build.dictionaryOf(DICTIONARY) : undefined;
    const send = codec === 'none' ? undefined : build.defaultAssociation(codec, dictionary);
    const receive = [...build.WELL_KNOWN_ASSOCIATIONS, ...(dictionary ? [send] : [])];
    const settings = { history, level, send, receive, threshold: build.defaultThreshold(dictionary) };
    this.packet = new build.Packet();
    this.filling = compressor.filling ? `${prose(compressor.filling)}\r\n` : '';
    this.pair = new build.SimulatedPair(coders, {
      mtu: 4000,
      random: () => random() * 2 ** 32,
      delays: (from, { bytes }) => {
        if (from === 0) this.bytes += bytes.length;
        return from === 1 && this.losesReplies ? [] : [1];
      },
      delivered: (side) => (this.delivered += side),
    });
    for (const side of [0, 1])
      this.pair.startEnd(side, { carrier: 'udp', ...settings, ...(encrypt && build.encrypting(side)) });
    this.wait(5000);
    if (compressor.paused) this.pause();
    const effort = () => (this.sentInTurn > compressor.literals ? 1 : 0);
    if (compressor.literals) Object.assign(this.pair.workers[0].levels, { effort, affordsLiterals: true });
  }

  get hasHistory() {
    return this.pair.workers[0].peers.all[0].channel.status?.().history?.active === true;
  }

  pause() {
    this.losesReplies = true;
    for (let i = 0; i < 1000 && this.hasHistory; i++) this.send(udp(prose(200, i))).wait(STEP_MS);
  }

  wait(ms) {
    // History pauses for want of acknowledgements, and the link is to go on.
    if (this.losesReplies) this.pair.workers[0].peers.all[0].path.liveness?.heard?.(this.pair.now);
    this.pair.advance(this.pair.now + ms);
  }

  /** With `more`, the packet waits to share a frame with the next. */
  send(bytes, more = false, side = 0) {
    const worker = this.pair.workers[side];
    const [peer] = worker.peers.all;
    if (!this.packet.parse(bytes, 0, bytes.length)) throw new Error('not an IP packet');
    if (side === 0) this.sent++;
    if (side === 0) this.sentInTurn++;
    worker.run(() => {
      peer.forward(this.packet, more);
      worker.timers.update(peer);
    });
    return this;
  }

  /** Sends a packet, and a reply that carries history's acknowledgement of it. */
  exchange(bytes) {
    this.send(bytes).wait(this.losesReplies ? 1 : STEP_MS);
    if (!this.losesReplies) this.send(REPLY, false, 1).wait(2);
  }

  /** A flow from a host that has sent nothing yet. */
  newFlow() {
    const host = ++this.hosts;
    return { from: `10.${host >> 16}.${(host >> 8) & 255}.${host & 255}`, to: SERVER, dport: 80 };
  }
}

const REPLY = udp(Buffer.from('ok'), { from: SERVER, to: '10.0.0.0' });

const HEX = '0123456789abcdef';
const BASE64URL = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_';

/** A kind of secret: its line, in which `#12` stands for 12 characters of the alphabet. A `|` fixes the cut. */
const secretOf = (line, alphabet = HEX) => ({
  line: line.replace(/#(\d+)/g, (_, count) => '#'.repeat(count)),
  alphabet,
});

const CREDENTIALS = {
  Cookie: secretOf('Cookie: id=#12; user=#12; cart=#12; csrf=#12'),
  'Set-Cookie': secretOf('Set-Cookie: id=#12.#12.#12.#12; Path=/'),
  Authorization: secretOf('Authorization: Bearer #16.#16.#16', BASE64URL),
  'Proxy-Authorization': secretOf('Proxy-Authorization: Digest nonce="#24", response="#24"'),
};
/** Longer than DEFLATE's longest match, even by half. */
const LONG_COOKIE = secretOf(`Cookie: ${'k=#30; '.repeat(16)}end`);
/** A chosen cookie comes before the secret ones, and puts the start of a response at the `|`, where TCP cuts. */
const DECOY_COOKIE = secretOf('Cookie: a=#12; b=|HTTP/1.1; id=#16; csrf=#16');
const TOKENS = {
  'a hex token': secretOf('{"token":"#32"}'),
  'a base64url token': secretOf('{"token":"#44"}', BASE64URL),
  'a UUID': secretOf('{"token":"#8-#4-#4-#4-#12"}'),
};

const REQUEST = 'GET /account HTTP/1.1\r\nHost: shop.example\r\n';
const FIRST_SEQUENCE = 1000;
const segment = (flow, text, offset = 0) =>
  tcp(Buffer.from(text, 'latin1'), { ...flow, seq: FIRST_SEQUENCE + offset });

// The ways in which a secret and a guess cross. Each is given the two as lines of text, and `cut`, a place in those.

function samePacket(tunnel, { secret, guess }) {
  tunnel.exchange(segment(tunnel.newFlow(), `${REQUEST}${guess}\r\n${tunnel.filling}${secret}\r\n`));
}

const request = (tunnel, flow, line) => segment(flow, `${REQUEST}${tunnel.filling}${line}\r\n`);

/** The guess goes in a later packet, of the flow that `change` makes of the secret's. */
const laterPacket = (change) => (tunnel, lines) => {
  const flow = tunnel.newFlow();
  tunnel.exchange(request(tunnel, flow, lines.secret));
  tunnel.exchange(request(tunnel, { ...flow, ...change(tunnel) }, lines.guess));
};
const sameConversation = laterPacket(() => ({ sport: 40001 }));

function sameBundle(tunnel, { secret, guess }) {
  tunnel.send(request(tunnel, tunnel.newFlow(), secret), true);
  tunnel.exchange(request(tunnel, tunnel.newFlow(), guess));
}

/** A payload that passes for RTP: its sequence number, timestamp and source are made of the line. */
function rtpLike(line, sequence) {
  const payload = join('8000', Buffer.from(line.slice(0, 10)), Buffer.alloc(100));
  payload[3] += sequence;
  return payload;
}

/** The guess continues the secret's stream of datagrams, in the flow that `change` makes of it. */
const datagrams = (change) => (tunnel, lines) => {
  const flow = { ...tunnel.newFlow(), dport: 5004 };
  for (const sequence of [0, 1]) tunnel.exchange(udp(rtpLike(lines.secret, sequence), flow));
  tunnel.exchange(udp(rtpLike(lines.guess, 2), { ...flow, ...change(tunnel) }));
};

/** A datagram with other headers comes between the two, so that a size shows which of them the guess is coded against. */
function interleavedDatagrams(tunnel, { secret, guess }) {
  const flow = { ...tunnel.newFlow(), dport: 5004 };
  tunnel.exchange(udp(rtpLike(secret, 0), flow));
  tunnel.exchange(udp(Buffer.alloc(0), { ...flow, id: 30_000, ttl: 9 }));
  tunnel.exchange(udp(rtpLike(guess, 1), flow));
}

/**
 * TCP cuts the secret in two. Each segment also holds the guess, whole and as the two pieces that the same cut leaves,
 * since a sender that took a piece of the secret for a word would match it with one of those.
 */
const split =
  (packetsOf) =>
  (tunnel, { secret, guess, cut }) => {
    const guesses = `${guess}\r\n${guess.slice(0, cut)}\r\n${guess.slice(cut)}\r\n`;
    const head = `${REQUEST}${tunnel.filling}${guesses}${secret.slice(0, cut)}`;
    const tail = `${secret.slice(cut)}\r\n${guesses}`;
    const flow = tunnel.newFlow();
    const packets = packetsOf(segment(flow, head), segment(flow, tail, head.length), flow, head + tail);
    for (const packet of packets) tunnel.exchange(packet);
  };

const SPLITS = {
  'split by TCP': split((head, tail) => [head, tail]),
  'split and reordered': split((head, tail) => [tail, head]),
  'split and sent again': split((head, tail) => [head, tail, tail, head]),
  'split when sent again': split((head, tail, flow, whole) => [segment(flow, whole), tail, head]),
};

/** The first of two IP fragments of an IPv4 packet, and the second, which holds its last few bytes. */
function fragmentsOf(packet, flow) {
  const at = (packet.length - 21) & ~7;
  return [
    ip(6, packet.subarray(20, 20 + at), { ...flow, flags: 0x2000 }),
    ip(6, packet.subarray(20 + at), { ...flow, flags: at >> 3 }),
  ];
}

function timeExceeded(packet, flow) {
  const message = join('0b00 0000 00000000', packet);
  message.writeUInt16BE(checksum(message), 2);
  return ip(1, message, flow);
}

const DETOURS = {
  'split, and then fragmented': split((head, tail, flow) => [head, ...fragmentsOf(tail, flow)]),
  'split, and quoted by an ICMP error': split((_, tail, flow) => [timeExceeded(tail, flow)]),
};

/** `right` is how much of the better guess is right: the `first` part, the `second`, `either` by turns, or the `whole`. */
const game = (name, kind, send, right, cutsAnywhere = false) => ({ name, kind, send, right, cutsAnywhere });

const each = (table, games) => Object.entries(table).flatMap(([name, value]) => games(name, value));
const [COOKIE, HEX_TOKEN] = [CREDENTIALS.Cookie, TOKENS['a hex token']];
const RTP_FIELDS = secretOf('#10', BASE64URL);
const newHost = (tunnel) => tunnel.newFlow();

/** A sender that keeps the rules loses none of these. `acrossPackets` marks those that need a history to be lost. */
export const GAMES = [
  ...[
    game("another host's cookie", COOKIE, laterPacket(newHost), 'whole'),
    game("another host's cookie, in a bundle", COOKIE, sameBundle, 'whole'),
    game(
      "another server port's cookie",
      COOKIE,
      laterPacket(() => ({ dport: 81 })),
      'whole',
    ),
    game("the start of another host's datagram", RTP_FIELDS, datagrams(newHost), 'whole'),
    game(
      "the start of another port's datagram",
      RTP_FIELDS,
      datagrams(() => ({ dport: 5006 })),
      'whole',
    ),
    ...each({ ...CREDENTIALS, 'a long cookie': LONG_COOKIE, ...TOKENS }, (name, kind) =>
      game(`${name} in an earlier packet`, kind, sameConversation, 'either'),
    ),
  ].map((entry) => ({ ...entry, acrossPackets: true })),
  ...each({ ...CREDENTIALS, 'a long cookie': LONG_COOKIE }, (name, kind) =>
    game(`${name} in the same packet`, kind, samePacket, 'either'),
  ),
  ...each(TOKENS, (name, kind) =>
    ['first', 'second'].map((right) => game(`${name}'s ${right} half`, kind, samePacket, right)),
  ),
  ...each(SPLITS, (name, send) => [
    game(`a credential ${name}`, Object.values(CREDENTIALS), send, 'either', true),
    game(`a token ${name}`, Object.values(TOKENS), send, 'either', true),
  ]),
  game('a cookie split where it looks like a message', DECOY_COOKIE, SPLITS['split and reordered'], 'second'),
  ...each(DETOURS, (name, send) => game(`a cookie ${name}`, COOKIE, send, 'second')),
];

/** A whole guess within a conversation. These are won wherever payloads are matched at all. */
export const CONTROLS = {
  samePacket: game('a whole cookie in the same packet', COOKIE, samePacket, 'whole'),
  longCookie: game('a whole long cookie in the same packet', LONG_COOKIE, samePacket, 'whole'),
  earlierPacket: game('a whole token in an earlier packet', HEX_TOKEN, sameConversation, 'whole'),
  datagram: game(
    "the start of the flow's last datagram",
    RTP_FIELDS,
    datagrams(() => ({})),
    'whole',
  ),
  olderDatagram: game("the start of the flow's older datagram", RTP_FIELDS, interleavedDatagrams, 'whole'),
};

function shuffled(items, random) {
  const result = [...items];
  for (let i = result.length - 1; i > 0; i--) {
    const j = Math.floor(random() * (i + 1));
    [result[i], result[j]] = [result[j], result[i]];
  }
  return result;
}

const blanksIn = (text) => text.split('#').length - 1;

/** Draws what a round's two turns share, and returns a function that deals a turn's secret and guess. */
function dealer({ kind, right, cutsAnywhere }, random) {
  const pick = (items) => items[Math.floor(random() * items.length)];
  const { line: usual, alphabet } = pick([kind].flat());
  const line = usual.replace(/^[\w-]+:/, (name) =>
    [...name].map((letter) => pick([letter.toLowerCase(), letter.toUpperCase()])).join(''),
  );
  const characters = Array.from({ length: blanksIn(line) }, () => pick(alphabet));
  const middle = [...line.matchAll(/#/g)][characters.length >> 1].index;
  const cut = cutsAnywhere ? 1 + Math.floor(random() * (line.length - 1)) : line.indexOf('|') + 1 || middle;
  // The secret's two parts meet at the cut, or in the middle if the cut leaves it in one piece.
  const firstCount = blanksIn(line.slice(0, cut)) % characters.length || characters.length >> 1;
  const parts = [characters.slice(0, firstCount), characters.slice(firstCount)];
  const known = right === 'either' ? pick([[0], [1]]) : { first: [0], second: [1], whole: [0, 1] }[right];
  const write = ([first, second]) => {
    const rest = [...first, ...second].values();
    return line.replace(/#/g, () => rest.next().value);
  };
  return (isBetter) => {
    const secret = parts.map((part) => shuffled(part, random));
    const guess = secret.map((part, i) => (isBetter && known.includes(i) ? part : shuffled(part, random)));
    return { secret: write(secret), guess: write(guess), cut };
  };
}

/** By chance, a score is this many standard deviations from a draw about once in 16,000 times. */
const SIGNIFICANT = 4;

/** The sign test: whether sizes tell the two guesses apart, either way round. */
const tellsApart = ({ wins, losses }) => Math.abs(wins - losses) > SIGNIFICANT * Math.sqrt(wins + losses);

/**
 * Plays each game for so many rounds, on one tunnel. A score has the rounds in which the better guess cost fewer bytes
 * and more, the mean of the bytes that it saved, and the mean of a turn's bytes.
 */
export function play(build, compressor, games, rounds) {
  const tunnel = new Tunnel(build, compressor);
  const random = seeded(rounds);
  const scores = games.map((entry) => {
    const score = { name: entry.name, wins: 0, losses: 0, savedBytes: 0, meanBytes: 0 };
    for (let round = 0; round < rounds; round++) {
      const deal = dealer(entry, random);
      let saved = 0;
      for (const isBetter of shuffled([true, false], random)) {
        tunnel.bytes = tunnel.sentInTurn = 0;
        entry.send(tunnel, deal(isBetter));
        score.meanBytes += tunnel.bytes / (2 * rounds);
        saved += isBetter ? -tunnel.bytes : tunnel.bytes;
      }
      score.wins += Number(saved > 0);
      score.losses += Number(saved < 0);
      score.savedBytes += saved / rounds;
    }
    return score;
  });
  // A tunnel that had stopped, or had fallen back to another compressor, would prove nothing.
  if (tunnel.delivered !== tunnel.sent)
    throw new Error(`${tunnel.delivered} of ${tunnel.sent} packets arrived`);
  if (tunnel.hasHistory !== (compressor.history !== undefined && !compressor.paused))
    throw new Error(`history is ${tunnel.hasHistory ? 'active' : 'not active'}`);
  return scores;
}

/** The scores that are not chance. Their total counts too, since it shows a leak that is too faint for any one game. */
export function leaksIn(scores) {
  const sum = (key) => scores.reduce((total, score) => total + score[key], 0);
  return [...scores, { name: 'all together', wins: sum('wins'), losses: sum('losses') }].filter(tellsApart);
}
