/** WireGuard's peers have no names, so people and their tools put them in comments. */
import { parse } from 'node:path';
import { HIDDEN, type Section } from './sections.js';

/** Leaves room for a number, within the 64 characters of a name. */
const MAX_NAME_LENGTH = 48;
const MAX_COMMENT_LENGTH = 200;
/** A longer comment is a remark, and no name. */
const MAX_WORDS = 4;

const LABELLED = [
  /^begin(?:_peer)?\s+(.+)/i, // PiVPN, and Nyr's wireguard-install
  /^(?:friendly|client|peer)?[_ ]?name\s*[:=]\s*(.+)/i, // wireguard-ui, and the Prometheus exporter
  /^(?:client|peer|site)\s*[:=]\s*(.+?)(?:\s\([\da-f-]+\))?$/i, // wg-easy, which adds an id
  /^client\s+(\S*\p{L}\S*)$/iu, // angristan's wireguard-install
];
/** The end of a block, a heading, a remark on a setting, or some other field. */
const NO_NAME = /^end(?:_peer)?\b|\send$|^(?:clients|peers)$|\b(?:keys?|ips|endpoint|keepalive)\b|[:=]/i;
/** What is left of a key that was cut short. */
const KEY_PART = /(?=\S*[A-Z])(?=\S*[a-z])[A-Za-z\d+/]{24}/;

/** The text as a name that is safe in a path, a unit's name and a shell; undefined if nothing is left of it. */
function safeName(text: string | undefined): string | undefined {
  if (text === undefined || text.includes(HIDDEN) || KEY_PART.test(text)) return undefined;
  const words = text
    .normalize('NFKD')
    .replace(/[\p{M}'’]/gu, '')
    .match(/\w+(?:\.\w+)*/g);
  return words?.join('-').slice(0, MAX_NAME_LENGTH).replace(/[.-]$/, '');
}

export function nameInComments({
  comments: { above, heading, below, trailing },
}: Section): string | undefined {
  const texts = [...heading, ...below, ...above.toReversed(), ...trailing]
    .filter((text) => text.length <= MAX_COMMENT_LENGTH)
    .map((text) => text.replace(/^[\s#=*-]+|[\s#=*-]+$/g, ''));
  const labelled = LABELLED.flatMap((pattern) => texts.map((text) => pattern.exec(text)?.[1]));
  const plain = texts.filter((text) => !NO_NAME.test(text) && text.split(/\s+/).length <= MAX_WORDS);
  return [...labelled, ...plain].map(safeName).find(Boolean);
}

/** Install scripts name a client's file after the client. A device's name, such as wg0, says nothing. */
export function nameOfFile(file: string): string | undefined {
  return safeName(parse(file).name.replace(/^wg\d*(-client-|$)|^stdin$/, ''));
}

/** Returns a function that numbers a name if it is taken. Some file systems ignore case. */
export function distinctNames(taken: readonly string[]): (name: string) => string {
  const used = new Set(taken.map((name) => name.toLowerCase()));
  return (name) => {
    let free = name;
    for (let n = 2; used.has(free.toLowerCase()); n++) free = `${name}-${n}`;
    used.add(free.toLowerCase());
    return free;
  };
}
