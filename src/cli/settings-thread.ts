/** The entry of the thread that parses a large file for settings-reader.ts. */
import { createHash } from 'node:crypto';
import { DefaultSerializer, serialize } from 'node:v8';
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { InputError } from '../errors.js';
import { loadSettings } from './options.js';
import type { Answer, Request } from './settings-reader.js';

const port = parentPort as MessagePort;
const request = workerData as Request;

try {
  const { config, warnings } = loadSettings(request.settings);
  const digests = config.peers.map((peer) => createHash('sha256').update(serialize(peer)).digest('base64'));
  const known = new Set(request.known);
  const writer = new DefaultSerializer();
  writer.writeHeader();
  writer.writeValue({ config: { ...config, peers: [] }, warnings });
  writer.writeValue(digests);
  for (const [i, peer] of config.peers.entries()) if (!known.has(digests[i])) writer.writeValue(peer);
  const serialized = new Uint8Array(writer.releaseBuffer());
  port.postMessage({ serialized } satisfies Answer, [serialized.buffer]);
} catch (error) {
  if (!(error instanceof InputError)) throw error;
  port.postMessage({ refusal: error.message } satisfies Answer);
}
