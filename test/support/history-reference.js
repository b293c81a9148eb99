// A receiver of the history format, written from docs/reference/history-format.md. It shares nothing with the product,
// forgets nothing, and throws at whatever it cannot read.
import { readFileSync } from 'node:fs';
import { constants, crc32, inflateRawSync } from 'node:zlib';
import { referenceDecode } from './lzs-reference.js';

const documented = (name) => readFileSync(new URL(`../../docs/reference/${name}`, import.meta.url));
const PAGE = documented('history-format.md').toString();
export const BUILT_IN_DICTIONARY = documented('history-dictionary.bin');
/** For each table, the lengths of its codes. */
const TABLES = [...PAGE.matchAll(/^ {4}table \d\n((?: {4}[\da-f]+\n)+)/gm)].map(([, digits]) =>
  digits.match(/\S/g).map((digit) => parseInt(digit, 16)),
);
const COMMON_WORDS = PAGE.match(/The common words are[^.]+/)[0]
  .match(/[\da-f]{8}/g)
  .map((word) => parseInt(word, 16));

const [TCP, UDP] = [6, 17];
const [DEFLATE, LZS] = [2, 3];
const POOL_BYTES = 65536;
const [IPV6, TRANSPORT, STAMPED] = [1, 2, 4];
const [SYN_OR_FIN, PSH] = [3, 8];
const [RIGHT, ZERO, PSEUDO, IN_RECORD] = [0, 1, 2, 3];
const COUNTERS = ['id', 'seq', 'ack', 'stamp', 'echo'];
const BLANK = {
  ...{ shape: TRANSPORT, hops: 64, trafficClass: 0, protocol: 17, label: 0x4000 },
  ...{ addresses: Array(8).fill(0), ports: [0, 0], flags: 0, window: 0, length: 0, coding: 0, omission: 0 },
  ...Object.fromEntries(COUNTERS.map((name) => [name, { value: 0, step: 0 }])),
};

const modulo = (value, width) => ((value % 2 ** width) + 2 ** width) % 2 ** width;
const cut = (move, width) => Number(BigInt.asIntN(width, BigInt(move)));
const signed = (value) => (value % 2 ? -(value + 1) / 2 : value / 2);
const u16 = (...values) => Buffer.from(values.flatMap((value) => [(value >> 8) & 255, value & 255]));
const u32 = (...values) => Buffer.concat(values.map((value) => u16(value >>> 16, value)));
const join = (...parts) => Buffer.concat(parts);

class Bits {
  constructor(bytes, at) {
    Object.assign(this, { bytes, at: 8 * at });
  }

  flag() {
    return (this.bytes.readUInt8(this.at >> 3) >> (7 - (this.at++ & 7))) & 1;
  }

  bits(count) {
    let value = 0;
    while (count-- > 0) value = 2 * value + this.flag();
    return value;
  }

  number(k) {
    let zeros = 0;
    while (!this.flag()) zeros++;
    return 2 ** (zeros + k) + this.bits(zeros + k) - 2 ** k;
  }

  choice(last) {
    let value = 0;
    while (value < last && this.flag()) value++;
    return value;
  }

  near(k, old) {
    const choice = this.choice(2);
    if (choice === 2) return this.bits(16);
    return choice === 0 ? old : modulo(old + signed(1 + this.number(k)), 16);
  }
}

export function readGreeting(message) {
  if (message[0] !== 4) return undefined;
  const [nonce, answers, dictionary] = [6, 10, 14].map((at) => message.readUInt32BE(at));
  return { version: message[1], mode: message[4], codec: message[5], nonce, answers, dictionary };
}

/** `runs` go back from the newest frame, of which only the low `width` bits are known. */
function readAcknowledgement(bits) {
  const width = 5 + 3 * bits.choice(6);
  const acknowledgement = { width, low: bits.bits(width), runs: [] };
  while (bits.flag()) acknowledgement.runs.push({ taken: bits.number(2), gaps: 1 + bits.number(0) });
  if (bits.flag()) acknowledgement.report = { delayMs: bits.number(3), loss: bits.number(2) / 1024 };
  return acknowledgement;
}

function readFlow(bits, row) {
  row.addresses = row.addresses.map((word, i) => {
    if (i % 4 > 0 && !(row.shape & IPV6)) return 0;
    if (!bits.flag()) return word;
    const width = 32 - 8 * bits.bits(2);
    return word - modulo(word, width) + bits.bits(width);
  });
  row.ports = row.ports.map((port) => (row.shape & TRANSPORT ? bits.near(2, port) : 0));
}

function readCounter(bits, name, row, reference, newFlow) {
  const { value, step } = reference[name];
  const width = name === 'id' ? 16 : 32;
  const likely = name === 'echo' ? row.stamp.value - reference.stamp.value : step;
  const uncut = [
    () => step,
    () => bits.number(name === 'id' ? 2 : 8),
    () => signed(bits.number(2)) + likely,
    () => bits.number(0) * (name === 'seq' ? reference.length : step),
    () => bits.bits(width),
  ][bits.choice(4)]();
  const move = cut(uncut, width);
  const sent = name === 'seq' ? reference.length + (reference.flags & SYN_OR_FIN ? 1 : 0) : 0;
  return { value: modulo(value + sent + move, width), step: newFlow ? step : move };
}

function readTcp(bits, row, reference) {
  row.flags =
    reference.flags ^ [() => 0, () => PSH, () => bits.bits(5), () => bits.bits(12)][bits.choice(3)]();
  row.window = bits.near(3, reference.window);
  if (!bits.flag()) return;
  if (bits.flag()) row.urgent = bits.bits(16);
  const words = [
    () => bits.bits(32),
    () => row.ack.value + bits.number(13),
    () => 0x01010500 + bits.bits(8),
    () => COMMON_WORDS[bits.bits(4)],
  ];
  row.options = Array.from({ length: bits.bits(4) }, () => words[bits.choice(3)]());
}

function readRtp(bits, row, old) {
  if (!old) {
    const [first, sequence, timestamp, source] = [16, 16, 32, 32].map((width) => bits.bits(width));
    return { first, sequence, timestamp, source, step: 0, pace: 0 };
  }
  const first = old.first ^ [() => 0, () => 0x80, () => bits.bits(16)][bits.choice(2)]();
  const steps = [
    () => old.step,
    () => bits.number(2),
    () => signed(bits.number(2)) + row.id.step,
    () => bits.number(0) * old.step,
    () => bits.bits(16),
  ];
  const step = cut(steps[bits.choice(4)](), 16);
  const moves = [
    () => step * old.pace,
    () => bits.number(8),
    () => signed(bits.number(2)) + step * old.pace,
    () => bits.number(0) * old.pace,
    () => bits.bits(32),
  ];
  const move = cut(moves[bits.choice(4)](), 32);
  const pace = step > 0 && move > 0 && move % step === 0 ? move / step : old.pace;
  const [sequence, timestamp] = [modulo(old.sequence + step, 16), modulo(old.timestamp + move, 32)];
  return { first, sequence, timestamp, source: old.source, step, pace };
}

const isTcp = ({ shape, protocol }) => Boolean(shape & TRANSPORT) && protocol === TCP;

function readRecord(bits, reference) {
  const row = { ...reference, flags: 0, window: 0, urgent: 0, options: [] };
  let newFlow = false;
  if (bits.flag()) {
    const widths = bits.flag() ? { shape: 7, hops: 8, trafficClass: 8, protocol: 8, label: 20 } : {};
    for (const [name, width] of Object.entries(widths)) if (bits.flag()) row[name] = bits.bits(width);
    if ((newFlow = bits.flag())) readFlow(bits, row);
  }
  const tcp = isTcp(row);
  const stamped = tcp && row.shape & STAMPED;
  const has = { id: !(row.shape & IPV6), seq: tcp, ack: tcp, stamp: stamped, echo: stamped };
  for (const name of COUNTERS)
    row[name] = has[name] ? readCounter(bits, name, row, reference, newFlow) : BLANK[name];
  if (tcp) readTcp(bits, row, reference);
  const rtp = row.shape & TRANSPORT && row.shape & STAMPED && row.protocol === UDP;
  row.rtp = rtp ? readRtp(bits, row, newFlow ? undefined : reference.rtp) : undefined;
  if (((row.shape >> 3) & 3) === IN_RECORD) row.ipChecksum = bits.bits(16);
  if (row.shape >> 5 === IN_RECORD) row.transportChecksum = bits.bits(16);
  return row;
}

function sum(bytes) {
  let total = bytes.reduce((sofar, byte, i) => sofar + (i % 2 ? byte : byte << 8), 0);
  while (total > 0xffff) total = (total & 0xffff) + (total >>> 16);
  return total;
}

function segmentOf(row, addresses, payload) {
  if (!(row.shape & TRANSPORT)) return payload;
  const tcp = row.protocol === TCP;
  const { rtp } = row;
  if (rtp) payload = join(u16(rtp.first, rtp.sequence), u32(rtp.timestamp, rtp.source), payload);
  const stamps = row.shape & STAMPED ? [0x0101080a, row.stamp.value, row.echo.value] : [];
  const options = [...stamps, ...row.options];
  const rest = tcp
    ? join(
        u32(row.seq.value, row.ack.value),
        u16(((5 + options.length) << 12) | row.flags, row.window, 0, row.urgent),
        u32(...options),
      )
    : u16(8 + payload.length, 0);
  const segment = join(u16(...row.ports), rest, payload);
  const pseudo = join(addresses, u16(row.protocol, segment.length));
  const checksum = {
    [RIGHT]: 0xffff - sum(join(pseudo, segment)) || (tcp ? 0 : 0xffff),
    [ZERO]: 0,
    [PSEUDO]: sum(pseudo),
    [IN_RECORD]: row.transportChecksum,
  }[row.shape >> 5];
  segment.writeUInt16BE(checksum, tcp ? 16 : 6);
  return segment;
}

function packetOf(row, payload) {
  const { shape, trafficClass, label, protocol, hops } = row;
  const addresses = u32(...row.addresses.filter((_, i) => shape & IPV6 || i % 4 === 0));
  const body = segmentOf(row, addresses, payload);
  if (shape & IPV6) {
    const first = (6 << 28) | (trafficClass << 20) | label;
    return join(u32(first), u16(body.length, (protocol << 8) | hops), addresses, body);
  }
  const words = 5 + (label >> 16);
  const first = 0x4000 | (words << 8) | trafficClass;
  const packet = join(
    u16(first, 20 + body.length, row.id.value, label, (hops << 8) | protocol, 0),
    addresses,
    body,
  );
  const checksum = { [RIGHT]: 0xffff - sum(packet.subarray(0, 4 * words)), [IN_RECORD]: row.ipChecksum };
  packet.writeUInt16BE(checksum[(shape >> 3) & 3] ?? 0, 10);
  return packet;
}

/** A name for the row's conversation, if it has one. */
function conversationOf({ shape, protocol, label, addresses, ports }) {
  const isHidden = shape & IPV6 ? [0, 43, 44, 60].includes(protocol) : label & 0x3fff;
  if (!(shape & TRANSPORT) && (isHidden || [TCP, UDP, 132].includes(protocol))) return undefined;
  const [lower, higher] = [Math.min(...ports), Math.max(...ports)];
  const isPlain = lower >= 1 && [1023, 32767].some((last) => lower <= last && higher > last);
  return [
    shape & IPV6,
    addresses,
    protocol,
    ports.map((port) => (isPlain && port === higher ? 0 : port)),
  ].join();
}

/** What makes zlib read a table's codes from a whole byte on: three empty blocks, and the header of a dynamic one. */
function blockHeaderOf(lengths) {
  const code = (value, width) => [...value.toString(2).padStart(width, '0')];
  const field = (value, width) => code(value, width).reverse();
  const empty = [field(0, 1), field(1, 2), code(0, 7)];
  const bits = [
    [empty, empty, empty],
    [field(0, 1), field(2, 2), field(286 - 257, 5), field(30 - 1, 5), field(19 - 4, 4)],
    // The three symbols for repeats are unused, and each length is its own code of four bits.
    Array.from({ length: 19 }, (_, i) => field(i < 3 ? 0 : 4, 3)),
    lengths.map((length) => code(length, 4)),
  ].flat(3);
  const bytes = bits.join('').match(/.{8}/g);
  return Buffer.from(bytes.map((byte) => parseInt([...byte].reverse().join(''), 2)));
}

const BLOCK_HEADERS = TABLES.map(blockHeaderOf);

/** All that `bytes` hold in a table's codes. */
export function inflateBare(bytes, table, past) {
  const options = {
    finishFlush: constants.Z_SYNC_FLUSH,
    ...(past.length > 0 && { dictionary: past.subarray(-32768) }),
  };
  return inflateRawSync(join(BLOCK_HEADERS[table], bytes), options);
}

/** The shortest start of `bytes` that is enough. What follows a payload may be anything, so an error counts as enough. */
function shortest(bytes, isEnough) {
  let [low, high] = [1, bytes.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    try {
      if (isEnough(bytes.subarray(0, middle))) high = middle;
      else low = middle + 1;
    } catch (error) {
      if (error.message === 'no end marker') low = middle + 1;
      else high = middle;
    }
  }
  return bytes.subarray(0, low);
}

/** One direction of an epoch. */
export class ReferenceReceiver {
  /** The number of the newest frame read, and the numbers of those taken in. */
  newest = 0;
  taken = new Set();
  /** The history, and how long it was after each frame: in rows, and in the sizes of its entries. */
  rows = [];
  lengths = [{ rows: 0, size: 0 }];
  /** Each conversation's entries. One has the size of all entries before it, and may start its conversation afresh. */
  conversations = new Map();

  /** Takes the two ends' greetings, and the content of the sender's dictionary. */
  constructor(sender, receiver, dictionary) {
    this.nonces = u32(sender.nonce, receiver.nonce);
    this.full = sender.mode === 2 && receiver.mode === 2;
    this.codec = sender.codec;
    this.preface = join(BUILT_IN_DICTIONARY, ...(sender.dictionary ? [dictionary] : []));
  }

  /** With `isShort`, the frame is as encryption carries it. With `declines`, it is not taken in. */
  read(frame, { isShort, declines } = {}) {
    if (isShort) frame = join(frame.subarray(0, 2), u16(65352, 0), frame.subarray(2));
    const bits = new Bits(frame, 8);
    const short = frame[0] & 31;
    const distance = short || 31 + bits.number(5);
    const more = short ? 0 : Math.floor(Math.log2(distance)) - 4;
    const base = this.newest - modulo(this.newest - (256 * bits.bits(more) + frame[1]), 8 + more);
    const number = base + distance;
    const poll = Boolean(bits.flag());
    const acknowledgement = frame[0] & 0x40 ? readAcknowledgement(bits) : undefined;

    const atBase = this.lengths[base];
    const rows = this.readRows(bits, this.rows.slice(Math.max(atBase.rows - 256, 0), atBase.rows));
    const end = Math.ceil(bits.at / 8);
    const parts = this.readPayloads(rows, frame.subarray(end), atBase.size);
    const packets = parts.map(({ row, payload }) => packetOf(row, payload));
    const checked = join(this.nonces, u32(number), frame.subarray(0, 4), frame.subarray(8, end), ...packets);
    if (modulo(crc32(checked), isShort ? 16 : 32) !== frame.readUInt32BE(4))
      throw new Error(`frame ${number} fails its check`);
    if (packets.length > 64 || join(...packets).length > 9216)
      throw new Error(`frame ${number} holds too much`);

    const keep = frame[0] & 0x20;
    if (number > this.newest && !declines) this.takeIn(number, keep ? parts : []);
    const after = this.lengths[Math.min(number, this.newest)];
    if (keep && (after.rows - atBase.rows > 128 || after.size - atBase.size > 32768))
      throw new Error(`frame ${number} asks for too much to be kept`);
    return { number, base, poll, acknowledgement, packets, parts };
  }

  /** The last row's length is left undefined. */
  readRows(bits, named) {
    const first = named.length;
    for (let another = bits.flag(); another;) {
      another = bits.flag();
      const back = bits.number(2);
      const row = readRecord(bits, back === 0 ? BLANK : named.at(-back));
      if (!another) row.length = undefined;
      else if (bits.flag()) row.length = bits.number(4);
      if (row.length !== 0 && bits.flag()) {
        row.coding = bits.bits(3);
        row.omission = isTcp(row) ? bits.choice(2) : 0;
      }
      named.push(row);
    }
    return named.slice(first);
  }

  /** Gives each row with its payload, and with its entry and what that could refer to, if it has one. */
  readPayloads(rows, bytes, size) {
    const parts = [];
    for (const row of rows) {
      if ((row.length ?? bytes.length) === 0) {
        parts.push({ row, payload: join() });
        continue;
      }
      const omitted = [0, 3, 5][row.omission];
      const conversation = this.full && row.coding > 0 ? conversationOf(row) : undefined;
      const past = this.pastOf(conversation, size, parts);
      const { sent, rest } = this.readRest(row.coding, bytes, row.length && row.length - omitted, past);
      if (rest.length === 0 || rest.length + omitted !== (row.length ?? rest.length + omitted))
        throw new Error('a payload has the wrong length');
      const start = join(Buffer.of(0x17, 3, 3), u16(rest.length)).subarray(0, omitted);
      parts.push({ row, payload: join(start, rest), conversation, rest, past });
      bytes = bytes.subarray(sent.length);
    }
    if (bytes.length > 0) throw new Error('bytes follow the last payload');
    return parts;
  }

  /** A conversation's bytes, when the entries' sizes came to `size`: how many have left the pool, and the others. */
  pastOf(conversation, size, parts) {
    if (conversation === undefined) return { lostBytes: 0, held: [] };
    const all = (this.conversations.get(conversation) ?? []).filter(({ before }) => before < size);
    const held = all.filter(({ before }) => size - before <= POOL_BYTES);
    const lost =
      held.length > 0
        ? all.slice(
            all.findLastIndex(({ afresh }) => afresh),
            -held.length,
          )
        : [];
    const inFrame = parts.filter((part) => part.conversation === conversation);
    return {
      lostBytes: lost.reduce((total, { rest }) => total + rest.length, 0),
      held: [...held, ...inFrame].map(({ rest }) => rest),
      isReturning: all.length > 0 && held.length === 0,
    };
  }

  readRest(coding, bytes, length, { lostBytes, held }) {
    if (coding < 2) return { sent: bytes.subarray(0, length), rest: bytes.subarray(0, length) };
    if (coding > ({ [LZS]: 2, [DEFLATE]: 5 }[this.codec] ?? 0)) throw new Error(`no coding ${coding}`);
    const pastWith = (filler) =>
      join(this.preface, Buffer.alloc(Math.min(lostBytes, 32768), filler), ...held);
    const expand = (sent, past) =>
      this.codec === LZS ? referenceDecode(sent, past.subarray(-2047)) : inflateBare(sent, coding - 2, past);
    const past = pastWith(0);
    const sent =
      length === undefined ? bytes : shortest(bytes, (start) => expand(start, past).length >= length);
    const rest = expand(sent, past);
    // What has left the pool has no bearing on the payload, unless a match refers to it.
    if (lostBytes > 0 && !rest.equals(expand(sent, pastWith(255))))
      throw new Error('a match refers to bytes that have left the pool');
    return { sent, rest };
  }

  takeIn(number, parts) {
    while (++this.newest < number) this.lengths.push(this.lengths.at(-1));
    this.taken.add(number);
    let { size } = this.lengths.at(-1);
    for (const { row, payload, conversation, rest } of parts) {
      this.rows.push({ ...row, length: payload.length });
      if (conversation === undefined) continue;
      if (!this.conversations.has(conversation)) this.conversations.set(conversation, []);
      const entries = this.conversations.get(conversation);
      entries.push({ rest, before: size, afresh: size - (entries.at(-1)?.before ?? -Infinity) > POOL_BYTES });
      size += rest.length + (row.shape & IPV6 ? 56 : 32);
    }
    this.lengths.push({ rows: this.rows.length, size });
  }
}
