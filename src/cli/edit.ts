/** Changes to a configuration file that leave the rest of its text as it is, and that a power cut cannot tear. */
import { readFileSync, realpathSync, statSync } from 'node:fs';
import {
  type Pair,
  type Scalar,
  type YAMLMap,
  type YAMLSeq,
  isMap,
  isScalar,
  isSeq,
  parseDocument,
} from 'yaml';
import { loadConfig } from '../config/load.js';
import { quote, refuse } from '../config/values.js';
import { readYamlText, yamlSource } from '../config/yaml-source.js';
import { InputError, codeOf, fileFault, messageOf } from '../errors.js';
import { isStandardInput } from '../files.js';
import { replaceDurably } from '../gateway/durable.js';
import { writeAll } from './init/files.js';
import { inline } from './init/text.js';

type Parsed = { range: [number, number, number] };
type Entry = Pair<Scalar.Parsed, Parsed>;

function entryOf(map: unknown, key: string): Entry | undefined {
  return isMap(map)
    ? (map.items as Entry[]).find((each) => isScalar(each.key) && each.key.value === key)
    : undefined;
}

/** Where a value ends, without the line breaks that a block takes in. */
function endOf(text: string, { range }: Parsed): number {
  return text.slice(0, range[1]).trimEnd().length;
}

const lineStart = (text: string, at: number): number => text.lastIndexOf('\n', at - 1) + 1;
const lineEnd = (text: string, at: number): number => text.indexOf('\n', at) + 1 || text.length;

function findPeer(text: string, name: string): { peers: unknown; peer: YAMLMap & Parsed } {
  const peers = entryOf(parseDocument(text, { schema: 'failsafe' }).contents, 'peers')?.value;
  const peer = (isSeq(peers) ? peers.items : [peers]).find(
    (each) => isMap(each) && String(each.get('name')).trim() === name,
  );
  if (peer === undefined)
    refuse(`the peer ${quote(name)} is not written out under peers; change the file by hand`);
  return { peers, peer: peer as YAMLMap & Parsed };
}

export function withKeyFiles(text: string, name: string, files: readonly string[]): string {
  const { peer } = findPeer(text, name);
  const entry = entryOf(peer, 'key_file') ?? entryOf(peer, 'key');
  if (!entry?.value) return refuse(`the key of ${quote(name)} comes from an anchor; write it under the peer`);
  const setting = `key_file: ${inline(files).slice(...(files.length === 1 ? [1, -1] : []))}`;
  return text.slice(0, entry.key.range[0]) + setting + text.slice(endOf(text, entry.value));
}

/** In a block, the peer's lines go, with the comments that are indented under it. */
export function withoutPeer(text: string, name: string): string {
  const { peers, peer } = findPeer(text, name);
  const { items, flow } = peers as YAMLSeq<Parsed>;
  const [at, end] = [items.indexOf(peer), endOf(text, peer)];
  if (flow && at > 0) return text.slice(0, endOf(text, items[at - 1])) + text.slice(end);
  if (flow) return text.slice(0, peer.range[0]) + text.slice(items[1].range[0]);
  const dash = [...text.slice(0, peer.range[0]).matchAll(/^( *)-\s/gm)].at(-1) as RegExpExecArray;
  const rest = text.slice(lineEnd(text, end)).replace(new RegExp(`^( {${dash[1].length + 1},}#.*\n)*`), '');
  const before = text.slice(0, dash.index);
  return (
    (/^(\n|$)/.test(rest) ? before.replace(/\n\n$/, '\n') : before) +
    (at === 0 ? rest.replace(/^\n/, '') : rest)
  );
}

/** Adds an item to a list at the top level, which is made with `comment` if there is none. */
export function withItem(text: string, key: string, item: unknown, comment: string): string {
  const { contents } = parseDocument(text, { schema: 'failsafe' });
  const entry = entryOf(contents, key);
  const list = entry?.value;
  if (isSeq(list) && !list.flow) {
    const end = lineEnd(text, endOf(text, list));
    const indent = ' '.repeat(list.range[0] - lineStart(text, list.range[0]));
    return `${text.slice(0, end).trimEnd()}\n${indent}- ${inline(item)}\n${text.slice(end)}`;
  }
  if (entry && list) {
    const items = [(list as unknown as Scalar).toJSON() || [], item].flat();
    return `${text.slice(0, entry.key.range[0])}${key}: ${inline(items)}${text.slice(endOf(text, list))}`;
  }
  const end = endOf(text, contents as Parsed);
  if ((contents as YAMLMap).flow)
    return `${text.slice(0, end - 1).replace(/,?\s*$/, '')}, ${key}: ${inline([item])}${text.slice(end - 1)}`;
  const after = lineEnd(text, end);
  return `${text.slice(0, after).trimEnd()}\n\n# ${comment}\n${key}:\n  - ${inline(item)}\n${text.slice(after)}`;
}

/** The file that `-c` names, for a command that changes it. */
export function fileToEdit(file: string | undefined): string {
  if (file === undefined || isStandardInput(file))
    refuse("give the gateway's configuration file, with -c FILE");
  return file;
}

/** Writes a file that the gateway of this configuration has to read. */
export async function writeBeside(config: string, path: string, text: string): Promise<void> {
  const { uid, gid } = statSync(config);
  const owner = process.getuid?.() === 0 ? { uid, gid, mode: 0o600 } : undefined;
  await replaceDurably(path, text, owner).catch((error) => refuse(`${path}: ${fileFault(error)}`));
}

/** The file keeps its line ends, its owner and its mode. */
export async function editConfig(file: string, change: (text: string) => string): Promise<void> {
  const text = change(readYamlText(file));
  try {
    loadConfig(yamlSource(file, text));
  } catch (error) {
    refuse(`${file} was left as it is, since the result would not be valid:\n${messageOf(error)}`);
  }
  const path = realpathSync(file);
  try {
    await replaceDurably(
      path,
      readFileSync(path).includes('\r\n') ? text.replaceAll('\n', '\r\n') : text,
      statSync(path),
    );
  } catch (error) {
    // A file that is mounted into a container, or is another user's, can only be written in place.
    if (!['EBUSY', 'EPERM'].includes(codeOf(error) ?? ''))
      throw new InputError(`${file}: ${fileFault(error)}`);
    writeAll([], { path, text });
  }
}
