/** Finding a running gateway, and asking for its status. */
import { once } from 'node:events';
import { type IncomingMessage, get } from 'node:http';
import { text } from 'node:stream/consumers';
import { Option } from 'commander';
import { DEFAULT_METRICS, type HostPort } from '../config/config.js';
import { listen } from '../config/values.js';
import { cleanVariable } from '../config/variables.js';
import { InputError, codeOf, messageOf } from '../errors.js';
import type { Status } from '../monitor/status.js';
import { formatHostPort, reachableHost } from '../wire/address.js';
import type { CliCommand } from './command.js';
import { configOption, parsedBy, readLocations } from './options.js';

const TIMEOUT_MS = 5000;

export interface StatusAddress {
  config?: string;
  metrics?: HostPort | false;
}

export function addStatusAddress(command: CliCommand): CliCommand {
  const address = parsedBy((given) => {
    const where = cleanVariable(given);
    return where ? listen(where.replace(/^http:\/\/|\/$/g, '')) : undefined;
  });
  return command
    .addOption(configOption("the gateway's configuration file, for its metrics.listen"))
    .addOption(
      new Option('--metrics <address>', 'where the gateway serves HTTP; by default 127.0.0.1:10108')
        .env('IPCOMP_METRICS')
        .argParser(address),
    );
}

export function statusUrl({ config, metrics }: StatusAddress): string {
  const file = cleanVariable(config);
  const where = metrics === false || metrics ? metrics : file ? readLocations(file).metrics : DEFAULT_METRICS;
  if (!where)
    throw new InputError(
      'metrics.listen is off, so the gateway has no status to ask for; set it to 127.0.0.1:10108',
    );
  return `http://${formatHostPort(reachableHost(where.host), where.port)}/status`;
}

/** Uses `node:http`, because `fetch` refuses the ports that browsers block. */
export async function ask(url: string): Promise<{ code: number | undefined; body: string }> {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  try {
    const [response] = (await once(get(url, { signal, agent: false }), 'response')) as [IncomingMessage];
    return { code: response.statusCode, body: await text(response) };
  } catch (error) {
    const cause = signal.aborted
      ? `nothing came in ${TIMEOUT_MS / 1000} s`
      : (codeOf(error) ?? messageOf(error));
    throw new Error(
      `no gateway answers at ${url} (${cause}); start one, or say where it is with -c FILE or --metrics ADDRESS`,
      { cause: error },
    );
  }
}

export async function fetchStatus(url: string): Promise<Status> {
  const { body } = await ask(url);
  try {
    const status = JSON.parse(body) as Status;
    if (Array.isArray(status.peers)) return status;
  } catch {
    // The body is not JSON.
  }
  throw new Error(`what answers at ${url} is not an ipcomp gateway`);
}

/** Throws the gateway's own reason unless it can carry packets. `url` is its status URL. */
export async function fetchHealth(url: string): Promise<void> {
  const { code, body } = await ask(new URL('/healthz', url).href);
  if (code !== 200) throw new Error(body.trim());
}
