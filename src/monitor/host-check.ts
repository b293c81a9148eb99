/**
 * The defence against DNS rebinding. A web page can point its own name at this server and then read it, but its requests
 * carry that name as their `Host`. So a request must have a name that no stranger controls, or must not be a browser's.
 */
import { readFileSync } from 'node:fs';
import type { IncomingHttpHeaders } from 'node:http';
import { isIP } from 'node:net';
import { hostname } from 'node:os';

/** Only the local network can answer for these, and it can reach a server that is not on loopback without a browser. */
const LOCAL_NAME = /^[^.]+$|\.(local|internal|home\.arpa)$/;
const MONITORING_PATHS = ['/metrics', '/healthz'];

export interface Listener {
  readonly isLoopback: boolean;
  readonly names: readonly string[];
}

const normal = (name: string): string => name.toLowerCase().replace(/\.$/, '');

/** The host's name, in full and short, and its other names in /etc/hosts. DNS is not asked, as it is not trusted. */
export function ownNames(): string[] {
  const own = normal(hostname());
  const [short] = own.split('.');
  const aliases = hostsFile()
    .split('\n')
    .map((line) => line.replace(/#.*/, '').trim().split(/\s+/).slice(1).map(normal))
    .filter((names) => names.includes(own));
  return [own, short, ...aliases.flat()];
}

function hostsFile(): string {
  try {
    return readFileSync('/etc/hosts', 'utf8');
  } catch {
    return '';
  }
}

/** A page can add headers, and change `User-Agent`. It cannot remove `Accept-Language` or choose `Accept-Encoding`. */
function mayBeBrowser(headers: IncomingHttpHeaders): boolean {
  return (
    'accept-language' in headers ||
    (headers['accept-encoding'] ?? 'gzip') !== 'gzip' ||
    /^Mozilla\//.test(headers['user-agent'] ?? '')
  );
}

export function acceptsHost(listener: Listener, path: string, headers: IncomingHttpHeaders): boolean {
  if (headers.host === undefined) return true; // HTTP/1.0, which a load balancer's check may use, and no browser does
  // The port is not checked, since a forward changes it.
  const [, bracketed, plain = ''] = /^(?:\[(.*)\]|([^:]*))(?::\d*)?$/.exec(headers.host) ?? [];
  const name = normal(bracketed ?? plain);
  if (isIP(name) || /(^|\.)localhost$/.test(name) || listener.names.map(normal).includes(name)) return true;
  if (!listener.isLoopback && LOCAL_NAME.test(name)) return true;
  // A monitor may know the gateway by any name. Through a forward to loopback, it must say that it is scraping.
  const isScrape =
    'x-prometheus-scrape-timeout-seconds' in headers || /^Prometheus\//.test(headers['user-agent'] ?? '');
  return MONITORING_PATHS.includes(path) && !mayBeBrowser(headers) && (isScrape || !listener.isLoopback);
}
