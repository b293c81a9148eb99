/** Finding a running gateway, and asking for its status. */
import { once } from 'node:events';
import { type IncomingHttpHeaders, type IncomingMessage, type RequestOptions, get } from 'node:http';
import { text } from 'node:stream/consumers';
import { Option } from 'commander';
import { DEFAULT_METRICS, type HostPort } from '../config/config.js';
import { listen } from '../config/values.js';
import { cleanVariable } from '../config/variables.js';
import { InputError, codeOf, messageOf } from '../errors.js';
import { LINK_HEADER, SOCKET_HEADER, socketPath } from '../monitor/local-socket.js';
import type { PeerStatus, Status } from '../monitor/status.js';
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

export interface Answer {
  code: number | undefined;
  headers: IncomingHttpHeaders;
  body: string;
  /** The dashboard's link with its token, for root and the gateway's user. */
  link?: string;
}

/** Uses `node:http`, because `fetch` refuses the ports that browsers block. */
async function request(url: string, options: RequestOptions): Promise<Answer> {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  try {
    const [response] = (await once(get(url, { ...options, signal, agent: false }), 'response')) as [
      IncomingMessage,
    ];
    return { code: response.statusCode, headers: response.headers, body: await text(response) };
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

/** A gateway may refuse the name that the user knows it by, and always answers to localhost. */
async function ask(url: string, headers: Record<string, string> = {}): Promise<Answer> {
  const answer = await request(url, { headers });
  return answer.code === 403 ? request(url, { headers: { ...headers, host: 'localhost' } }) : answer;
}

/**
 * Asks for the answer that shows who used how much, and settles for the public one. The only token that it ever sends is
 * the user's IPCOMP_TOKEN, and only where the gateway's Unix socket does not serve this user.
 */
export async function askForUsage(url: string): Promise<Answer> {
  const answer = await ask(url);
  const path = socketPath(answer.headers[SOCKET_HEADER]);
  if (path === undefined) return answer;
  const local = await request(url, { socketPath: path }).catch(() => undefined);
  const link = local?.headers[LINK_HEADER];
  if (local && typeof link === 'string') return { ...local, link };
  const token = cleanVariable(process.env.IPCOMP_TOKEN);
  if (token === undefined) return answer;
  return ask(url, { authorization: `Bearer ${encodeURIComponent(token)}` });
}

export async function fetchStatus(url: string): Promise<Status> {
  return readStatus(url, await ask(url));
}

export function readStatus(url: string, { body }: Answer): Status {
  try {
    const status = JSON.parse(body) as Status;
    // The gateway may still be of a release that has no links.
    for (const peer of status.peers as Partial<PeerStatus>[]) {
      peer.links ??= [];
      peer.only ??= [];
    }
    if (Array.isArray(status.peers)) return status;
  } catch {
    // The body is not JSON, or has no peers.
  }
  throw new Error(`what answers at ${url} is not an ipcomp gateway`);
}

/** Throws the gateway's own reason unless it can carry packets. `url` is its status URL. */
export async function fetchHealth(url: string): Promise<void> {
  const { code, body } = await ask(new URL('/healthz', url).href);
  if (code !== 200) throw new Error(body.trim());
}
