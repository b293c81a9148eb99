/** Identifies a file by its magic number. */
import { parserFor } from './formats.js';

export const SNIFF_BYTES = 4;

const unpack = (tool: string): string =>
  `it is compressed with ${tool}; pipe it in: ${tool} -dc FILE | ipcomp COMMAND -`;
const convert = (tool: string): string => `it is from ${tool}; convert it: editcap -F pcapng FILE NEW`;

/** Remedies for the formats that we do not read, by magic number in hexadecimal. */
const REMEDIES: Record<string, string> = {
  '28b52ffd': unpack('zstd'),
  fd377a58: unpack('xz'),
  '04224d18': unpack('lz4'),
  '425a68': unpack('bzip2'),
  '504b0304': 'it is a zip archive; unpack it first',
  '736e6f6f': convert('snoop'),
  '474d4255': convert('Network Monitor'),
  '58435000': convert('Sniffer'),
  '7f766572': convert('OmniPeek'),
};

export function isGzip(head: Buffer): boolean {
  return head[0] === 0x1f && head[1] === 0x8b;
}

function remedyOf(head: Buffer): string | undefined {
  const hex = head.toString('hex', 0, SNIFF_BYTES);
  return Object.entries(REMEDIES).find(([magic]) => hex.startsWith(magic))?.[1];
}

/** What to do about a file that is neither pcap nor pcapng. */
export function remedyFor(head: Buffer): string {
  if (head[0] === 0xff && head[1] === 0xfe)
    return 'it is UTF-16 text, as the ">" of PowerShell makes; capture with "-w FILE"';
  return remedyOf(head) ?? 'make one with "tcpdump -w FILE"';
}

/** Whether the file starts like a capture, or like an archive that may hold one. */
export function mayBeCapture(head: Buffer): boolean {
  return (
    head.length >= SNIFF_BYTES &&
    (isGzip(head) || remedyOf(head) !== undefined || parserFor(head) !== undefined)
  );
}
