/** Finding a running gateway, and asking for its status. */
import { type Command, Option } from 'commander';
import { DEFAULT_METRICS, type HostPort } from '../config/config.js';
import { listen } from '../config/values.js';
import { InputError, codeOf, messageOf } from '../errors.js';
import type { Status } from '../monitor/status.js';
import { formatHostPort } from '../wire/address.js';
import { configOption, parsedBy, readConfig } from './options.js';

const PATIENCE_MS = 5000;
const LOOPBACKS: Record<string, string> = { '0.0.0.0': '127.0.0.1', '::': '::1' };

export interface Whereabouts {
  config?: string;
  metrics?: HostPort | false;
}

export function addWhereabouts(command: Command): Command {
  const address = parsedBy((text) => (text ? listen(text.replace(/^http:\/\/|\/$/g, '')) : undefined));
  return command
    .addOption(configOption("the gateway's configuration file, for its metrics.listen"))
    .addOption(
      new Option('--metrics <address>', 'where the gateway serves HTTP; by default 127.0.0.1:10108')
        .env('IPCOMP_METRICS')
        .argParser(address),
    );
}

export function statusUrl({ config, metrics }: Whereabouts): string {
  const where =
    metrics === false || metrics ? metrics : config ? readConfig(config).metrics : DEFAULT_METRICS;
  if (!where)
    throw new InputError(
      'metrics.listen is off, so the gateway has no status to ask for; set it to 127.0.0.1:10108',
    );
  return `http://${formatHostPort(LOOPBACKS[where.host] ?? where.host, where.port)}/status`;
}

export async function fetchStatus(url: string): Promise<Status> {
  let response;
  try {
    response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
  } catch (error) {
    const cause = codeOf((error as Error).cause) ?? messageOf(error);
    throw new Error(
      `no gateway answers at ${url} (${cause}); start one, or say where it is with -c FILE or --metrics ADDRESS`,
      { cause: error },
    );
  }
  const status = (await response.json().catch(() => undefined)) as Status | undefined;
  if (!Array.isArray(status?.peers)) throw new Error(`what answers at ${url} is not an ipcomp gateway`);
  return status;
}
