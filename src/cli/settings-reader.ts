/**
 * Reads a running gateway's settings without holding its packets up. A large file is parsed on a thread of its own,
 * which takes the parser's garbage with it when it ends, and hands over only the peers that have changed.
 */
import { once } from 'node:events';
import { statSync } from 'node:fs';
import { DefaultDeserializer } from 'node:v8';
import { Worker } from 'node:worker_threads';
import type { PeerConfig } from '../config/config.js';
import type { Loaded } from '../config/load.js';
import { InputError } from '../errors.js';
import { isStandardInput } from '../files.js';
import { optionalAddon } from '../native/addon.js';
import { type Steps, inSlices, mapEach } from '../slices.js';
import { type Settings, loadSettings } from './options.js';

/** Up to this size a file is parsed in a few milliseconds, which is less than it takes to start a thread. */
const SMALL_FILE_BYTES = 8 << 10;

/** What settings-thread.ts is given. */
export interface Request {
  readonly settings: Settings;
  /** The digests of the peers that need not be handed over. */
  readonly known: readonly string[];
}

/** Why the file is refused; or in V8's format, a `Loaded` with no peers, each peer's digest, and each peer that is not known. */
export type Answer = { refusal: string } | { serialized: Uint8Array };

/** Node's own gives views of its input, so one peer's key would keep a whole answer in memory. */
class CopyingDeserializer extends DefaultDeserializer {
  _readHostObject(): Uint8Array {
    const view = (DefaultDeserializer.prototype as CopyingDeserializer)._readHostObject.call(this);
    return Buffer.isBuffer(view) ? Buffer.from(view) : view.slice();
  }
}

export class SettingsReader {
  /** Those of the thread's last answer, by their digests. */
  private peers = new Map<string, PeerConfig>();

  constructor(private readonly settings: Settings) {}

  /** Only one call may be under way. */
  async read(): Promise<Loaded> {
    const { settings } = this;
    if (!isLarge(settings.file)) return loadSettings(settings);
    const workerData: Request = { settings, known: [...this.peers.keys()] };
    const thread = new Worker(new URL('./settings-thread.js', import.meta.url), { workerData });
    const [message] = await Promise.all([once(thread, 'message'), once(thread, 'exit')]);
    optionalAddon?.releaseFreeMemory();
    const answer = message[0] as Answer;
    if ('refusal' in answer) throw new InputError(answer.refusal);
    return inSlices(this.deserialize(answer.serialized));
  }

  private *deserialize(bytes: Uint8Array): Steps<Loaded> {
    const reader = new CopyingDeserializer(bytes);
    reader.readHeader();
    const loaded = reader.readValue() as Loaded;
    const byDigest = new Map<string, PeerConfig>();
    const peers = yield* mapEach(reader.readValue() as string[], (digest) => {
      const peer = this.peers.get(digest) ?? (reader.readValue() as PeerConfig);
      byDigest.set(digest, peer);
      return peer;
    });
    this.peers = byDigest;
    return { ...loaded, config: { ...loaded.config, peers } };
  }
}

function isLarge(file: string | undefined): boolean {
  try {
    return file !== undefined && !isStandardInput(file) && statSync(file).size > SMALL_FILE_BYTES;
  } catch {
    return false; // reading it says what is wrong
  }
}
