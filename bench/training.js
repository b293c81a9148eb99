import { sentBytes, train } from '#gateway/capture/training.js';
import { MAX_DICTIONARY_BYTES } from '#gateway/codec/dictionary.js';
import { halvesOf } from '../test/support/halves.js';
import { printTable } from './figures.js';

export async function training() {
  const rows = [];
  for (const name of ['modbus', 'DnsPackets', 'smb2', 'sip', '4KHttpRequests']) {
    const [earlier, later] = await halvesOf(name);
    const { dictionary } = train([earlier], MAX_DICTIONARY_BYTES);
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
