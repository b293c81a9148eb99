// A receiver of the history format, written from docs/reference/history-format.md. It shares nothing with the product,
// forgets nothing, and throws at whatever it cannot read.
import { createHash } from 'node:crypto';
import { crc32, inflateRawSync } from 'node:zlib';
import { referenceDecode } from './lzs-reference.js';

const [TCP, LZS] = [6, 3];
const [IPV6, TRANSPORT, STAMPED] = [1, 2, 4];
const [SYN_OR_FIN, PSH] = [3, 8];
const [RIGHT, ZERO, PSEUDO, IN_RECORD] = [0, 1, 2, 3];
const COUNTERS = ['id', 'seq', 'ack', 'stamp', 'echo'];
const BLANK = {
  ...{ shape: TRANSPORT, hops: 64, trafficClass: 0, protocol: 17, label: 0x4000 },
  ...{ addresses: Array(8).fill(0), ports: [0, 0], flags: 0, window: 0, length: 0 },
  ...Object.fromEntries(COUNTERS.map((name) => [name, { value: 0, step: 0 }])),
};

const modulo = (value, width) => ((value % 2 ** width) + 2 ** width) % 2 ** width;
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
  const move = Number(BigInt.asIntN(width, BigInt(uncut)));
  const sent = name === 'seq' ? reference.length + (reference.flags & SYN_OR_FIN ? 1 : 0) : 0;
  return { value: modulo(value + sent + move, width), step: newFlow ? step : move };
}

function readTcp(bits, row, reference) {
  row.flags =
    reference.flags ^ [() => 0, () => PSH, () => bits.bits(5), () => bits.bits(12)][bits.choice(3)]();
  row.window = bits.near(3, reference.window);
  if (!bits.flag()) return;
  if (bits.flag()) row.urgent = bits.bits(16);
  const words = [() => bits.bits(32), () => row.ack.value + bits.number(13), () => 0x01010500 + bits.bits(8)];
  row.options = Array.from({ length: bits.bits(4) }, () => words[bits.choice(2)]());
}

function readRecord(bits, reference) {
  const row = { ...reference, flags: 0, window: 0, urgent: 0, options: [] };
  let newFlow = false;
  if (bits.flag()) {
    const widths = bits.flag() ? { shape: 7, hops: 8, trafficClass: 8, protocol: 8, label: 20 } : {};
    for (const [name, width] of Object.entries(widths)) if (bits.flag()) row[name] = bits.bits(width);
    if ((newFlow = bits.flag())) readFlow(bits, row);
  }
  const tcp = row.shape & TRANSPORT && row.protocol === TCP;
  const stamped = tcp && row.shape & STAMPED;
  const has = { id: !(row.shape & IPV6), seq: tcp, ack: tcp, stamp: stamped, echo: stamped };
  for (const name of COUNTERS)
    row[name] = has[name] ? readCounter(bits, name, row, reference, newFlow) : BLANK[name];
  if (tcp) readTcp(bits, row, reference);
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

/** Gives what hands out `bytes` piece by piece: so many, or all that are left. */
function dealer(bytes) {
  let at = 0;
  return (count = bytes.length - at) => bytes.subarray(at, (at += count));
}

/** One direction of a session. */
export class ReferenceReceiver {
  /** The number of the newest frame read, and the numbers of those taken in. */
  newest = 0;
  taken = new Set();
  /** The history, and how long it was after each frame. */
  rows = [];
  lengths = [];

  /** Takes the two ends' greetings, and the content of the sender's dictionary. */
  constructor(sender, receiver, dictionary = Buffer.alloc(0)) {
    this.nonces = u32(sender.nonce, receiver.nonce);
    this.full = sender.mode === 2 && receiver.mode === 2;
    this.codec = sender.codec;
    this.dictionary = this.stream = sender.dictionary ? dictionary : Buffer.alloc(0);
    this.lengths[0] = { rows: 0, stream: this.stream.length };
  }

  read(frame) {
    const bits = new Bits(frame, 8);
    const short = frame[0] & 31;
    const distance = short || 31 + bits.number(5);
    const more = short ? 0 : Math.floor(Math.log2(distance)) - 4;
    const base = this.newest - modulo(this.newest - (256 * bits.bits(more) + frame[1]), 8 + more);
    const number = base + distance;
    const poll = Boolean(bits.flag());
    const acknowledgement = frame[0] & 0x40 ? readAcknowledgement(bits) : undefined;

    const lengths = this.lengths[base];
    const entries = this.readEntries(bits, this.rows.slice(0, lengths.rows).slice(-256));
    const compressed = this.full && entries.some(({ coded }) => coded) && bits.flag();
    const end = Math.ceil(bits.at / 8);
    const take = dealer(frame.subarray(end));
    if (this.full) this.takeShared(entries, take, compressed && this.stream.subarray(0, lengths.stream));
    else this.takeSeparate(entries, take);

    const packets = entries.map(({ row, payload }) => packetOf(row, payload));
    const checked = join(this.nonces, u32(number), frame.subarray(0, 4), frame.subarray(8, end), ...packets);
    if (crc32(checked) !== frame.readUInt32BE(4)) throw new Error(`frame ${number} fails its check`);
    if (number > this.newest) this.takeIn(number, frame[0] & 0x20 ? entries : []);
    return { number, base, poll, acknowledgement, packets };
  }

  readEntries(bits, rows) {
    const entries = [];
    for (let another = bits.flag(); another;) {
      another = bits.flag();
      const back = bits.number(2);
      const reference = back === 0 ? BLANK : rows.at(-back);
      const row = readRecord(bits, reference);
      const coded = bits.flag();
      const afterShared = this.full && entries.some((earlier) => earlier.coded);
      if (!another && (coded || !afterShared)) row.length = undefined;
      else if (bits.flag()) row.length = bits.number(4);
      entries.push({ row, coded, size: another && coded && !this.full ? bits.number(4) : undefined });
      rows.push(row);
    }
    return entries;
  }

  takeShared(entries, take, stream) {
    for (const entry of entries) if (!entry.coded) entry.payload = take(entry.row.length);
    const takeCoded = dealer(stream ? this.expand(join(take(), u16(0)), stream) : take());
    for (const entry of entries) if (entry.coded) entry.payload = takeCoded(entry.row.length);
  }

  takeSeparate(entries, take) {
    const hash = createHash('sha256').update(this.dictionary).digest();
    const unmask = (bytes) => bytes.map((byte, i) => (this.dictionary.length ? byte ^ hash[i % 32] : byte));
    for (const entry of entries)
      entry.payload = entry.coded
        ? this.expand(unmask(take(entry.size)), this.dictionary)
        : take(entry.row.length);
  }

  expand(bytes, stream) {
    if (this.codec === LZS) return referenceDecode(bytes, stream.subarray(-2047));
    return inflateRawSync(bytes, stream.length ? { dictionary: stream.subarray(-32768) } : {});
  }

  takeIn(number, entries) {
    while (++this.newest < number) this.lengths.push(this.lengths.at(-1));
    this.taken.add(number);
    this.rows.push(...entries.map(({ row, payload }) => ({ ...row, length: payload.length })));
    const shared = entries.filter(({ coded }) => coded && this.full).map(({ payload }) => payload);
    this.stream = join(this.stream, ...shared);
    this.lengths.push({ rows: this.rows.length, stream: this.stream.length });
  }
}
