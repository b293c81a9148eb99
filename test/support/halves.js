import { PacketFinder } from '#gateway/capture/packets.js';
import { readCapture } from '#gateway/capture/reader.js';
import { DATA } from './data.js';

/** The IP packets of a public capture: the first half to train on, and the second to judge by. */
export async function halvesOf(name) {
  const [finder, packets] = [new PacketFinder(), []];
  const keep = ({ bytes, start, end }) => packets.push(Buffer.from(bytes.subarray(start, end)));
  await readCapture(`${DATA}/captures/${name}.pcap`, {
    frame: (frame) => finder.find(frame) && keep(finder.packet),
  });
  const middle = packets.length >> 1;
  return [packets.slice(0, middle), packets.slice(middle)];
}
