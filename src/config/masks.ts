/** IPv4 masks, as routers print them after an address. */

const QUAD = /^\d{1,3}(\.\d{1,3}){3}$/;

function bitsOf(text: string): string {
  const bytes = QUAD.test(text) ? text.split('.').map(Number) : [];
  return bytes.some((byte) => byte > 255)
    ? ''
    : bytes.map((byte) => byte.toString(2).padStart(8, '0')).join('');
}

/** The prefix length that a netmask stands for, or the wildcard mask of an access list. */
export function maskLength(address: string, mask: string): number | undefined {
  if (mask === '0.0.0.0') return address === '0.0.0.0' ? 0 : 32; // a default route, or one host of an access list
  if (address === '0.0.0.0' && mask === '255.255.255.255') return 0; // "any" in an access list
  const [, ones, zeros] = /^(?:(1+)0*|(0{8,})1+)$/.exec(bitsOf(mask)) ?? [];
  return (ones ?? zeros)?.length;
}

/** Splits a list at commas and spaces, but keeps an address with the mask or length that follows it. */
export function splitList(text: string): string[] {
  const items: string[] = [];
  for (const part of text.split(',')) {
    let last = '';
    for (const word of part.match(/\S+/g) ?? []) {
      const afterAddress = QUAD.test(last);
      if (afterAddress && /^(net)?mask$/i.test(word)) continue;
      const isMask = afterAddress && (maskLength(last, word) !== undefined || word.startsWith('255.'));
      const isLength = /^\/\d+$/.test(word) && /^[^/]+$/.test(last);
      if (isMask || isLength) items.pop();
      items.push((last = isMask ? `${last}/${word}` : isLength ? last + word : word));
    }
  }
  return items;
}
