/**
 * Readers for single values, from a file, a flag or the environment. All arrive as text, so `3` and `"3"`
 * are the same. Each throws an InputError that gives the cause and the remedy.
 */
import { Address4, Address6 } from 'ip-address';
import { InputError } from '../errors.js';
import { either, suggest } from '../suggest.js';
import { type Prefix, formatAddress, formatPrefix, networkOf } from '../wire/address.js';
import { PROTOCOL_NUMBERS } from '../wire/protocol.js';
import { DEFAULT_METRICS, type EndpointConfig, type HostPort } from './endpoint.js';
import { maskLength, splitList } from './masks.js';
import { weaknessOf } from './weak-key.js';

export type Reader<Value> = (text: string) => Value;

export function refuse(message: string): never {
  throw new InputError(message);
}

/** Matches a shared key, or text that may be a secret. A broken line can put one where a value belongs. */
const SECRET = /[\w+/-]{43}=|(?<=(?:key|secret)\s?[:=]).+/gis;

/** Quotes a user's text for a message: shortened, with control characters escaped and secrets removed. */
export function quote(text: string): string {
  const shown = text.slice(0, 128).replace(SECRET, '...');
  const escape = (character: string): string => `\\u{${character.codePointAt(0)?.toString(16)}}`;
  const short = shown.length > 60 ? `${shown.slice(0, 60)}...` : shown;
  return JSON.stringify(short).replace(/[\p{Cc}\p{Cf}]/gu, escape);
}

const valueWarnings = new WeakMap<object, string>();

/** Marks a value that is allowed but may not be what was meant. Loading reports it as a warning. */
function withWarning<Value extends object>(value: Value, warning: string): Value {
  valueWarnings.set(value, warning);
  return value;
}

export const warningFor = (value: object): string | undefined => valueWarnings.get(value);

export function integer(min: number, max: number): Reader<number> {
  return (text) => {
    if (/^0\d+$/.test(text))
      refuse(`${text.slice(0, 20)} could be octal or decimal; leave out the leading zero`);
    const remedy = `use a whole number from ${min} to ${max}`;
    if (!/^(\d+|0x[0-9a-f]+)$/i.test(text)) refuse(`${quote(text)} is not a whole number; ${remedy}`);
    return Number(text) >= min && Number(text) <= max
      ? Number(text)
      : refuse(`${text.slice(0, 20)} is out of range; ${remedy}`);
  };
}

export function oneOf<const Choice extends string>(choices: readonly Choice[]): Reader<Choice> {
  return (text) => {
    const meant = suggest(text, choices);
    if (meant === text.toLowerCase()) return meant as Choice;
    return refuse(
      `${quote(text)} is not known; ${meant ? `did you mean ${meant}?` : `use ${either(choices)}`}`,
    );
  };
}

export const isOff = (text: string): boolean => /^(false|no|off|none|disabled?)$/i.test(text);
export const isOn = (text: string): boolean => /^(true|yes|on|enabled?)$/i.test(text);

export function boolean(text: string): boolean {
  if (isOn(text) || text === '1') return true;
  return isOff(text) || text === '0'
    ? false
    : refuse(`${quote(text)} is not true or false; use one of those`);
}

/** Longer than any address, and than any host name. */
const MAX_HOST_LENGTH = 255;

function tryAddress(text: string): Uint8Array | undefined {
  if (text.length > MAX_HOST_LENGTH || /[/%]/.test(text)) return undefined;
  if (/^[\d.]+$/.test(text) && /(^|\.)0\d/.test(text)) {
    refuse(`${text} has a leading zero, which some programs read as octal; leave it out`);
  }
  if (Address4.isValid(text)) return Uint8Array.from(new Address4(text).toArray());
  if (!Address6.isValid(text)) return undefined;
  return Uint8Array.from(Buffer.from(new Address6(text).canonicalForm().replaceAll(':', ''), 'hex'));
}

export function address(text: string): Uint8Array {
  return (
    tryAddress(text) ?? refuse(`${quote(text)} is not an IP address; write it like 192.0.2.1 or 2001:db8::1`)
  );
}

/** Whether the address is unspecified, multicast or broadcast. */
function isNoHost(bytes: Uint8Array): boolean {
  return bytes.every((byte) => byte === 0) || (bytes.length === 4 ? bytes[0] >= 224 : bytes[0] === 0xff);
}

export function nameServer(text: string): Uint8Array {
  const bytes = address(text);
  return isNoHost(bytes) ? refuse(`${text} is not one host's address; give the name server's`) : bytes;
}

/** An address with a prefix length or a mask. Without one it is a single host. */
export function addressWithLength(text: string): Prefix {
  const [whole, ...others] = splitList(text);
  if (whole === undefined || others.length > 0)
    refuse(`${quote(text)} is not one address; part the items of a list with commas`);
  const [host, given, ...rest] = whole.split('/');
  const bytes = address(host);
  const bits = bytes.length * 8;
  if (given === undefined) return singleHost(host, bytes);
  if (bits === 32 && given.includes('.') && rest.length === 0) {
    const length =
      maskLength(host, given) ??
      refuse(`${quote(given)} is not a netmask; write a prefix length, like ${host}/24`);
    return { address: bytes, length };
  }
  if (rest.length > 0 || !/^\d+$/.test(given) || Number(given) > bits) {
    refuse(`${quote(text)} has a bad prefix length; after the slash, put a number from 0 to ${bits}`);
  }
  return { address: bytes, length: Number(given) };
}

function singleHost(text: string, bytes: Uint8Array): Prefix {
  const host = { address: bytes, length: bytes.length * 8 };
  if (bytes.every((byte) => byte === 0))
    refuse(`${text} alone is no host; write ${text}/0 for every address`);
  if (bytes.length === 4 && (bytes[0] === 0 || (bytes[0] === 255 && bytes[3] !== 255)))
    refuse(`${text} is a mask, not a host; write its address with a prefix length, like 203.0.113.0/24`);
  if (!/(\.0|::)$/.test(text)) return host;
  const length = bytes.length === 4 ? 24 : 64;
  return withWarning(
    host,
    `${text} is taken as one host; add a length, like /${length} for a network or /${host.length} for the host`,
  );
}

export function network(text: string): Prefix {
  const given = addressWithLength(text);
  const whole = formatPrefix(networkOf(given));
  if (whole === formatPrefix(given)) return given;
  return refuse(
    `${formatPrefix(given)} has host bits set; use ${whole} for the network, or ${formatAddress(given.address)} for the one host`,
  );
}

const MIN_MTU = 576;
/** Leaves room for the outer headers in one IP packet. */
export const MAX_MTU = 65000;

export function mtu(text: string): number | 'auto' {
  if (!/^\p{L}/u.test(text) || !suggest(text, ['auto'])) return integer(MIN_MTU, MAX_MTU)(text);
  return oneOf(['auto'])(text);
}

export const port = integer(1, 65535);

export function portRange(text: string): readonly [number, number] {
  const [, first, last = first] =
    /^([^-]+)(?:-([^-]+))?$/.exec(text) ?? refuse(`${quote(text)} is not a port or range`);
  if (port(first) > port(last)) refuse(`${text} runs backwards; write ${last}-${first}`);
  return [port(first), port(last)];
}

export function protocol(text: string): number {
  return /^\d/.test(text)
    ? integer(0, 255)(text)
    : PROTOCOL_NUMBERS[oneOf(Object.keys(PROTOCOL_NUMBERS))(text)];
}

/** Three numbers and a dot start a mistyped address, unless a domain follows. */
const HOST_NAME = /^(?![\d.]+$|(\d+\.){3}[^.]*$|[\dOol]+(\.[\dOol]+){3}$)(\w[\w-]{0,62}\.)*\w[\w-]{0,62}\.?$/;

/** An address or a name, perhaps with a port; the port is 0 if there is none. */
export function endpoint(text: string): EndpointConfig {
  const [, host = text, portText] = /^\[(.*)\](?::(.*))?$/.exec(text) ?? /^([^:]*):([^:]*)$/.exec(text) ?? [];
  const bytes = tryAddress(host);
  if (bytes === undefined && (host.length > MAX_HOST_LENGTH || !HOST_NAME.test(host))) {
    refuse(
      `${quote(text)} is not an address or host name; write it like 192.0.2.2, gw.example.net or "[2001:db8::2]:10108"`,
    );
  }
  return { host, address: bytes, port: portText === undefined ? 0 : port(portText) };
}

export function peerEndpoint(text: string): EndpointConfig {
  if (isOn(text) || isOff(text) || /^(auto|any|dynamic|\(none\))$/i.test(text))
    refuse(
      `${quote(text)} is not a host; give the peer's address, or if it has no fixed one, leave this out and give it a key`,
    );
  const result = endpoint(text);
  const bytes = result.address;
  if (bytes && isNoHost(bytes)) {
    refuse(`${text} is not one host's address; give the address that the peer's packets come from`);
  }
  if (bytes?.length === 16 && Buffer.from(bytes).toString('hex').startsWith('ffff'.padStart(24, '0'))) {
    refuse(`${text} is an IPv4 address in IPv6 form; write ${formatAddress(bytes.subarray(12))}`);
  }
  if (bytes?.length === 16 && bytes[0] === 0xfe && bytes[1] >> 6 === 0b10) {
    refuse(`${text} is link-local; use a global or unique local address`);
  }
  return result;
}

/** Where to serve HTTP. A port alone means loopback; with a colon before it, every address. */
export function listen(text: string): HostPort | false {
  if (isOff(text) || text === '0') return false;
  if (isOn(text) || /^(1|auto|default)$/i.test(text)) return DEFAULT_METRICS;
  if (/^\d+$/.test(text)) return { ...DEFAULT_METRICS, port: port(text) };
  const { host, port: given } = endpoint(
    text.startsWith(':') && !text.startsWith('::') ? `0.0.0.0${text}` : text,
  );
  return { host, port: given || DEFAULT_METRICS.port };
}

export function interfaceName(text: string): string {
  if (/^\w[\w.-]{0,14}$/.test(text)) return text;
  return refuse(
    `${quote(text)} cannot name an interface; use up to 15 letters, digits, dots, dashes and underscores`,
  );
}

export function peerName(text: string): string {
  if (text.includes('\ufffd')) refuse(`${quote(text)} is not valid UTF-8; save the file as UTF-8`);
  return text.length <= 128 && !/\p{Cc}/u.test(text)
    ? text
    : refuse('use up to 128 characters, and no control characters');
}

/** A key of 32 random bytes in base64. The text is a secret, so it is not quoted. */
export function sharedKey(text: string): Uint8Array {
  if (!/^[\w+/-]{43}=?$/.test(text))
    refuse('this is not 32 bytes in base64, which take 44 characters; "ipcomp genkey" makes a key');
  const key = Uint8Array.from(Buffer.from(text, 'base64'));
  const weakness = weaknessOf(key);
  return weakness
    ? refuse(`this key is not random: ${weakness}; make one with "ipcomp genkey", and give it to both ends`)
    : key;
}
