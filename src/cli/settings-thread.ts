/** The entry of the thread that parses a large file for reload.ts. */
import { DefaultSerializer } from 'node:v8';
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { InputError } from '../errors.js';
import { type Settings, loadSettings } from './options.js';
import type { Answer } from './reload.js';

const port = parentPort as MessagePort;

try {
  const { config, warnings } = loadSettings(workerData as Settings);
  // The peers are written one by one, so that they can be read so.
  const writer = new DefaultSerializer();
  writer.writeHeader();
  writer.writeValue({ config: { ...config, peers: [] }, warnings });
  writer.writeUint32(config.peers.length);
  for (const peer of config.peers) writer.writeValue(peer);
  const serialized = new Uint8Array(writer.releaseBuffer());
  port.postMessage({ serialized } satisfies Answer, [serialized.buffer]);
} catch (error) {
  if (!(error instanceof InputError)) throw error;
  port.postMessage({ refusal: error.message } satisfies Answer);
}
