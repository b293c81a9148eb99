// The packets of a capture, as the product reads them, and moved into the tests' own address ranges.
import { readdirSync } from 'node:fs';
import { PacketFinder } from '#gateway/capture/packets.js';
import { readCapture } from '#gateway/capture/reader.js';
import { adjustChecksum } from '#gateway/wire/checksum.js';
import { DATA } from './data.js';
import { be16, bytesOf, join } from './packets.js';

/** What lies behind side 0 and side 1. */
export const RANGES = [
  ['10.1.0.0/16', 'fd00:1::/32'],
  ['10.2.0.0/16', 'fd00:2::/32'],
];

export const trafficNames = () => readdirSync(`${DATA}/traffic`).map((name) => name.replace('.pcap', ''));

/** Each packet of `traffic/NAME.pcap`, with its time and the side that sent it, as `analyze` judges that. */
export async function mappedTraffic(name) {
  const finder = new PacketFinder();
  const hosts = new Map();
  const packets = [];
  const add = (packet, ms) => {
    const { start, version, addressBytes: size, protocol } = packet;
    const bytes = Buffer.from(packet.bytes.subarray(start, packet.end));
    const places = [packet.sourceAt - start, packet.destinationAt - start];
    const [from, to] = places.map((at) => Buffer.from(bytes.subarray(at, at + size)));
    const side = Number(from.compare(to) > 0);
    const sumAt = packet.transportStart - start + { 6: 16, 17: 6, 58: 2 }[protocol];
    const summed = !packet.isLaterFragment && sumAt + 2 <= bytes.length && bytes.readUInt16BE(sumAt) !== 0;
    [from, to].forEach((address, i) => {
      const key = address.toString('hex');
      if (!hosts.has(key)) hosts.set(key, hosts.size + 1);
      const range = bytesOf(RANGES[side ^ i][version === 4 ? 0 : 1].split('/')[0]);
      join(range.subarray(0, -2), be16(hosts.get(key))).copy(bytes, places[i]);
      for (let at = 0; at < size; at += 2) {
        const words = [address.readUInt16BE(at), bytes.readUInt16BE(places[i] + at)];
        if (version === 4) adjustChecksum(bytes, 10, ...words);
        if (summed) adjustChecksum(bytes, sumAt, ...words);
      }
    });
    packets.push({ bytes, ms, side });
  };
  await readCapture(`${DATA}/traffic/${name}.pcap`, { frame: (frame) => finder.each(frame, add) });
  return packets;
}
