// The packets of a capture, as the product reads them, and moved into the tests' own address ranges.
import { readdirSync } from 'node:fs';
import { PacketFinder } from '#gateway/capture/packets.js';
import { readCapture } from '#gateway/capture/reader.js';
import { adjustChecksum } from '#gateway/wire/checksum.js';
import { Packet } from '#gateway/wire/packet.js';
import { DATA } from './data.js';
import { be16, bytesOf, join } from './packets.js';

/** What lies behind side 0 and side 1. */
export const RANGES = [
  ['10.1.0.0/16', 'fd00:1::/32'],
  ['10.2.0.0/16', 'fd00:2::/32'],
];

export const trafficNames = () => readdirSync(`${DATA}/traffic`).map((name) => name.replace('.pcap', ''));

/** Returns a copy of an IP packet with other addresses, and checksums that are as right as they were. */
export function readdress(original, from, to) {
  const [bytes, packet] = [Buffer.from(original), new Packet()];
  packet.parse(bytes, 0, bytes.length);
  const sumAt = packet.transportStart + { 6: 16, 17: 6, 58: 2 }[packet.protocol];
  const summed = !packet.isLaterFragment && sumAt + 2 <= bytes.length && bytes.readUInt16BE(sumAt) !== 0;
  const addresses = join(...[from, to].map((each) => (typeof each === 'string' ? bytesOf(each) : each)));
  for (let at = 0; at < addresses.length; at += 2) {
    const words = [bytes.readUInt16BE(packet.sourceAt + at), addresses.readUInt16BE(at)];
    if (packet.version === 4) adjustChecksum(bytes, 10, ...words);
    if (summed) adjustChecksum(bytes, sumAt, ...words);
  }
  addresses.copy(bytes, packet.sourceAt);
  return bytes;
}

/** Each packet of `traffic/NAME.pcap`, with its time and the side that sent it, as `analyze` judges that. */
export async function mappedTraffic(name) {
  const finder = new PacketFinder();
  const hosts = new Map();
  const packets = [];
  const add = ({ bytes, start, end, version, addressBytes, sourceAt, destinationAt }, ms) => {
    const ends = [sourceAt, destinationAt].map((at) => Buffer.from(bytes.subarray(at, at + addressBytes)));
    const side = Number(Buffer.compare(...ends) > 0);
    const mapped = ends.map((address, i) => {
      const key = address.toString('hex');
      if (!hosts.has(key)) hosts.set(key, hosts.size + 1);
      const range = bytesOf(RANGES[side ^ i][version === 4 ? 0 : 1].split('/')[0]);
      return join(range.subarray(0, -2), be16(hosts.get(key)));
    });
    packets.push({ bytes: readdress(bytes.subarray(start, end), ...mapped), ms, side });
  };
  await readCapture(`${DATA}/traffic/${name}.pcap`, { frame: (frame) => finder.each(frame, add) });
  return packets;
}
