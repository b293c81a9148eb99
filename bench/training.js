import { PacketFinder } from '../dist/capture/packets.js';
import { readCapture } from '../dist/capture/reader.js';
import { sentBytes, train } from '../dist/capture/training.js';
import { MAX_DICTIONARY_BYTES } from '../dist/codec/dictionary.js';
import { DATA } from '../test/support/data.js';
import { printTable } from './figures.js';

export async function training() {
  const rows = [];
  for (const name of ['modbus', 'DnsPackets', 'smb2', 'sip', '4KHttpRequests']) {
    const [finder, packets] = [new PacketFinder(), []];
    const keep = ({ bytes, start, end }) => packets.push(Uint8Array.from(bytes.subarray(start, end)));
    await readCapture(`${DATA}/captures/${name}.pcap`, {
      frame: (frame) => finder.find(frame) && keep(finder.packet),
    });
    const later = packets.splice(packets.length >> 1);
    const { dictionary } = train([packets], MAX_DICTIONARY_BYTES);
    const bytes = later.reduce((total, { length }) => total + length, 0);
    const ratios = ['deflate', 'lzs'].flatMap((codec) =>
      [undefined, dictionary].map((each) => (bytes / sentBytes(later, codec, each)).toFixed(2)),
    );
    rows.push([name, Math.round(bytes / later.length), ...ratios]);
  }
  printTable(
    'Payload ratio on the second half of a capture',
    ['capture', 'mean bytes', 'DEFLATE', 'with a dictionary', 'LZS', 'with a dictionary'],
    rows,
  );
}
