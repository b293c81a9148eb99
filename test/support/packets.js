// Builds packets and captures without the product's code, so that the two check each other.
import { deflateRawSync } from 'node:zlib';

export function bytesOf(address) {
  if (!address.includes(':')) return Buffer.from(address.split('.').map(Number));
  const [head, tail] = address.split('::').map((half) => (half ? half.split(':') : []));
  const groups = [...head, ...Array(8 - head.length - (tail?.length ?? 0)).fill('0'), ...(tail ?? [])];
  return Buffer.from(groups.map((group) => group.padStart(4, '0')).join(''), 'hex');
}

export const be16 = (value) => Buffer.of((value >> 8) & 0xff, value & 0xff);
export const be32 = (value) => Buffer.concat([be16(value >>> 16), be16(value)]);
export const join = (...parts) =>
  Buffer.concat(
    parts.map((part) =>
      typeof part === 'string' ? Buffer.from(part.replaceAll(' ', ''), 'hex') : Buffer.from(part),
    ),
  );

export function checksum(bytes) {
  let total = 0;
  for (let i = 0; i < bytes.length; i++) total += i % 2 ? bytes[i] : bytes[i] << 8;
  while (total > 0xffff) total = (total & 0xffff) + (total >>> 16);
  return total ^ 0xffff;
}

export const ADDRESSES = {
  4: { from: '198.51.100.1', to: '198.51.100.2' },
  6: { from: '2001:db8:100::1', to: '2001:db8:100::2' },
};

/** `options` are IPv4's; `extensions` are IPv6's, as pairs of a type and a body without its first two bytes. */
export function ip(protocol, payload, fields = {}) {
  const { from, to } = { ...ADDRESSES[fields.version ?? 4], ...fields };
  const { tos = 0, id = 1, flags = 0x4000, ttl = 64, flow = 0, options = '', extensions = [] } = fields;
  if (from.includes(':')) {
    const types = [...extensions.map(([type]) => type), protocol];
    const headers = extensions.map(([, body], i) => join([types[i + 1], (join(body).length - 6) / 8], body));
    const rest = join(...headers, payload);
    return join(
      be32((6 << 28) | (tos << 20) | flow),
      be16(rest.length),
      [types[0], ttl],
      bytesOf(from),
      bytesOf(to),
      rest,
    );
  }
  const size = 20 + join(options).length;
  const header = join(
    [0x40 | (size / 4), tos],
    be16(size + payload.length),
    be16(id),
    be16(flags),
    [ttl, protocol],
    '0000',
    bytesOf(from),
    bytesOf(to),
    options,
  );
  header.writeUInt16BE(checksum(header), 10);
  return join(header, payload);
}

function transport(protocol, segment, checksumAt, fields) {
  const { from, to } = { ...ADDRESSES[fields.version ?? 4], ...fields };
  const sum = checksum(join(bytesOf(from), bytesOf(to), be16(protocol), be32(segment.length), segment));
  segment.writeUInt16BE(sum || (protocol === 17 ? 0xffff : 0), checksumAt);
  return ip(protocol, segment, fields);
}

export function udp(payload, fields = {}) {
  const { sport = 40000, dport = 7000 } = fields;
  return transport(17, join(be16(sport), be16(dport), be16(8 + payload.length), '0000', payload), 6, fields);
}

/** A UDP packet of `size` bytes in all; `fill` makes its payload. */
export function sized(size, fill, fields = {}) {
  return udp(fill(size - udp(Buffer.alloc(0), fields).length), fields);
}

export function tcp(payload, fields = {}) {
  const {
    sport = 40000,
    dport = 80,
    seq = 1,
    ack = 1,
    tcpFlags = 0x10,
    window = 500,
    tcpOptions = '',
  } = fields;
  const offset = (20 + join(tcpOptions).length) << 2;
  const header = join(
    be16(sport),
    be16(dport),
    be32(seq),
    be32(ack),
    [offset, tcpFlags],
    be16(window),
    '00000000',
    tcpOptions,
  );
  return transport(6, join(header, payload), 16, fields);
}

/** An IPComp header, and the data deflated by Node. */
export function ipcomp(nextHeader, data, cpi = 2, flags = 0) {
  return join([nextHeader, flags], be16(cpi), deflateRawSync(data));
}

export const protocolOf = (packet) => (packet[0] >> 4 === 4 ? packet[9] : packet[6]);
export const payloadOf = (packet) =>
  Buffer.from(packet.subarray(packet[0] >> 4 === 4 ? 4 * (packet[0] & 15) : 40));
export const tosOf = (packet) =>
  packet[0] >> 4 === 4 ? packet[1] : ((packet[0] << 4) | (packet[1] >> 4)) & 0xff;

/** A big-endian pcap. A frame is its bytes, or its bytes and its length on the wire. */
export function pcap(frames, linkType = 101) {
  const records = frames.map((frame, i) => {
    const [bytes, length] = Array.isArray(frame) ? frame : [frame, frame.length];
    return join(be32(1_700_000_000 + i), be32(123_456), be32(bytes.length), be32(length), bytes);
  });
  return Buffer.concat([join('a1b2c3d4 00020004 00000000 00000000 00040000', be32(linkType)), ...records]);
}
