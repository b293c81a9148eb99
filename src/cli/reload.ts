/** Reads the settings of a running gateway, and reloads them, without holding its packets up. */
import { once } from 'node:events';
import { statSync } from 'node:fs';
import { DefaultDeserializer } from 'node:v8';
import { Worker } from 'node:worker_threads';
import type { PeerConfig } from '../config/config.js';
import type { Loaded } from '../config/load.js';
import { InputError, messageOf } from '../errors.js';
import { isStandardInput } from '../files.js';
import type { Gateway } from '../gateway/gateway.js';
import type { Logger } from '../gateway/log.js';
import { type Steps, inSlices } from '../slices.js';
import { type Settings, loadSettings } from './options.js';

/** Up to this size a file is parsed in a few milliseconds, which is less than it takes to start a thread. */
const SMALL_FILE_BYTES = 8 << 10;

/** What settings-thread.ts answers: why the file is refused; or a `Loaded` with no peers, their number, and each of them. */
export type Answer = { refusal: string } | { serialized: Uint8Array };

/** Node's own gives views of its input, so one peer's key would keep the whole of a reload's answer in memory. */
class CopyingDeserializer extends DefaultDeserializer {
  _readHostObject(): Uint8Array {
    const { _readHostObject: read } = DefaultDeserializer.prototype as CopyingDeserializer;
    const view = read.call(this);
    return Buffer.isBuffer(view) ? Buffer.from(view) : view.slice();
  }
}

function* deserialize(bytes: Uint8Array): Steps<Loaded> {
  const reader = new CopyingDeserializer(bytes);
  reader.readHeader();
  const loaded = reader.readValue() as Loaded;
  const peers: PeerConfig[] = [];
  for (let left = reader.readUint32(); left > 0; left--) {
    peers.push(reader.readValue() as PeerConfig);
    yield;
  }
  return { ...loaded, config: { ...loaded.config, peers } };
}

function isLarge(file: string | undefined): boolean {
  try {
    return file !== undefined && !isStandardInput(file) && statSync(file).size > SMALL_FILE_BYTES;
  } catch {
    return false; // reading it says what is wrong
  }
}

/** A large file is parsed on a thread of its own, which takes the parser's garbage with it when it ends. */
export async function loadAside(settings: Settings): Promise<Loaded> {
  if (!isLarge(settings.file)) return loadSettings(settings);
  const thread = new Worker(new URL('./settings-thread.js', import.meta.url), { workerData: settings });
  const [[answer]] = (await Promise.all([once(thread, 'message'), once(thread, 'exit')])) as [
    [Answer],
    unknown,
  ];
  if ('refusal' in answer) throw new InputError(answer.refusal);
  return inSlices(deserialize(answer.serialized));
}

/** Reloads run one at a time. However many are asked for during one, one more follows it. */
export class Reloader {
  private isWanted = false;
  private isRunning = false;

  constructor(
    private readonly gateway: Gateway,
    private readonly settings: Settings,
    private readonly log: Logger,
  ) {}

  async request(): Promise<void> {
    this.isWanted = true;
    if (this.isRunning) return;
    this.isRunning = true;
    while (this.isWanted) {
      this.isWanted = false;
      await this.reload();
    }
    this.isRunning = false;
  }

  private async reload(): Promise<void> {
    const { gateway, log } = this;
    try {
      const { config, warnings } = await loadAside(this.settings);
      for (const warning of warnings) log.warn(warning);
      for (const key of await gateway.reload(config))
        log.warn(`the change to ${key} needs a restart; the old value stays until then`);
      gateway.reloadError = undefined;
      log.info({ peers: config.peers.length }, 'reloaded the configuration');
    } catch (error) {
      const lines = messageOf(error).split('\n');
      gateway.reloadError = lines[0];
      for (const line of lines) log.error(line);
      log.error('the reload failed, so the old settings stay');
    }
  }
}
