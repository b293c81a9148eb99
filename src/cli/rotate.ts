/**
 * Replaces a peer's key in steps, none of which can cut the peer off. Each end first holds both keys. The old one is
 * dropped only when the running gateway says that packets have come under the new one.
 */
import { existsSync, rmSync } from 'node:fs';
import { basename, dirname, join, relative, resolve } from 'node:path';
import { Option } from 'commander';
import { dayOf } from '../billing/period.js';
import type { PeerConfig } from '../config/config.js';
import { readSecretFile } from '../config/secret.js';
import { quote, refuse, sharedKey } from '../config/values.js';
import { withFileErrors } from '../errors.js';
import { formatIdentifier, identifierOf } from '../session/encrypted/messages.js';
import type { CliCommand } from './command.js';
import { editConfig, fileToEdit, withKeyFiles, writeBeside } from './edit.js';
import { generateKey } from './genkey.js';
import { quoted, reloadSteps } from './init/steps.js';
import { indent } from './init/text.js';
import { configFile, peerNamed, readConfig } from './options.js';
import { type StatusAddress, addStatusAddress, fetchStatus, statusUrl } from './status-client.js';

type Options = StatusAddress & { keyFile?: string; finish?: boolean };

interface Job {
  readonly file: string;
  readonly peer: PeerConfig;
  readonly options: Options;
}

export function define(command: CliCommand): void {
  addStatusAddress(command)
    .summary("replace a peer's key, with no visit and no loss")
    .description(
      'Replace the key of an encrypted peer. Run it at one end, and it says what to do next. Both ends hold the old key beside the new one until that has carried traffic, so a wrong copy or a power cut strands nobody.',
    )
    .argument('[peer]', 'whose key; needed if there are several')
    .option('--key-file <file>', 'take the new key that the other end made; - for standard input')
    .addOption(
      new Option('--finish', 'drop the old key, if the new one has carried traffic').conflicts('keyFile'),
    )
    .examples({
      'begin, at the hub': 'sudo ipcomp rotate -c /etc/ipcomp/hub.yaml vessel',
      'at the site': 'sudo ipcomp rotate -c /etc/ipcomp/vessel.yaml --key-file vessel-2026-03-09.key',
      'then at each': 'sudo ipcomp rotate -c /etc/ipcomp/hub.yaml vessel --finish',
    })
    .action(async (name: string | undefined, options: Options) => {
      const file = fileToEdit(configFile(command));
      const { peers } = readConfig(file);
      if (name === undefined && peers.length > 1) refuse(`${file} has ${peers.length} peers; name one`);
      const peer = name === undefined ? peers[0] : peerNamed(peers, name);
      if (!peer.encrypt)
        refuse(
          `${quote(peer.name)} is not encrypted, so its traffic goes on while you change its key at each end`,
        );
      const step = options.finish ? finish : options.keyFile ? receive : begin;
      process.stdout.write(await step({ file, peer, options }));
    });
}

async function begin(job: Job): Promise<string> {
  const { file, peer } = job;
  const isUnderWay = peer.keys.length > 1;
  if (isUnderWay && (await keyInUse(job).catch(() => undefined)) === 0)
    return `The new key has carried traffic. ${finishSteps(job)}`;
  const path = isUnderWay ? peer.keyFiles[0] : await addKey(job, generateKey());
  const done = isUnderWay
    ? `${path} is the new key, and has carried nothing yet.`
    : `Wrote the new key to ${path}, and added it to ${file}.`;
  return `${done} The old one goes on working.

1. Here:
${indent(reloadSteps(file), 3)}
2. Copy ${basename(path)} to ${peer.name}, by a private way such as the tunnel itself, and there run this and reload:
   sudo ipcomp rotate -c FILE --key-file ${quoted(basename(path))}

3. ${finishSteps(job)}`;
}

async function receive(job: Job): Promise<string> {
  const { file, peer, options } = job;
  const key = withFileErrors('--key-file', () => readSecretFile(options.keyFile as string, sharedKey).value);
  const place = peer.keys.findIndex((each) => Buffer.compare(each, key) === 0);
  if (place === peer.keys.length - 1)
    refuse('--key-file: that is the key which this end already has; give the new one');
  // A wrong copy is replaced, but never a key that the other end may have come to depend on.
  if (place < 0 && peer.keys.length > 1 && (await keyInUse(job)) !== 1)
    refuse(
      `${quote(peer.name)} already has two keys, and the older is not in use; run this with --finish first`,
    );
  const path = place === 0 ? peer.keyFiles[0] : await addKey(job, `${Buffer.from(key).toString('base64')}\n`);
  return `The new key is in ${path}, and ${file} names it. The old one goes on working.

1. Here:
${indent(reloadSteps(file), 3)}
2. ${finishSteps(job)}`;
}

async function finish(job: Job): Promise<string> {
  const { file, peer } = job;
  if (peer.keys.length === 1) return `${peer.name} has one key, so there is none to drop.\n`;
  if ((await keyInUse(job)) !== 0)
    throw new Error(
      `the new key has carried no traffic, so the old one stays; see that both ends have been reloaded, and that "ipcomp status" lists no problem`,
    );
  const [newer, older] = peer.keyFiles;
  await setKeyFiles(job, [newer]);
  withFileErrors(older, () => rmSync(older));
  return `Dropped the old key, and deleted ${older}. It is refused once you:\n${indent(reloadSteps(file), 2)}`;
}

function finishSteps({ file, peer }: Job): string {
  return `To drop the old key, run this and reload, and do the same at the other end:
   sudo ipcomp rotate -c ${quoted(file)} ${quoted(peer.name)} --finish
`;
}

/** Its place among the peer's keys, or -1. Throws if no gateway answers. */
async function keyInUse({ peer, options }: Job): Promise<number> {
  const { peers } = await fetchStatus(statusUrl(options));
  const id = peers.find(({ name }) => name === peer.name)?.encryption?.key_id;
  return peer.keys.findIndex((key) => formatIdentifier(identifierOf(key)) === id);
}

/** Puts the key before the peer's oldest. Its file is on the disk before the configuration names it. Returns its path. */
async function addKey(job: Job, text: string): Promise<string> {
  const { file, peer } = job;
  const stem = peer.name.replace(/[^\w-]+/g, '-');
  const write = async (name: string, key: string): Promise<string> => {
    let path = join(dirname(file), `${name}.key`);
    for (let i = 2; existsSync(path); i++) path = join(dirname(file), `${name}-${i}.key`);
    await writeBeside(file, path, key);
    return path;
  };
  // A key that was written in the configuration itself moves to a file.
  const older =
    peer.keyFiles.at(-1) ?? (await write(stem, `${Buffer.from(peer.keys[0]).toString('base64')}\n`));
  const newer = await write(`${stem}-${dayOf(Date.now())}`, text);
  await setKeyFiles(job, [newer, older]);
  return newer;
}

async function setKeyFiles({ file, peer }: Job, paths: readonly string[]): Promise<void> {
  const names = paths.map((path) =>
    relative(dirname(file), path).startsWith('..') ? resolve(path) : relative(dirname(file), path),
  );
  await editConfig(file, (text) => withKeyFiles(text, peer.name, names));
}
