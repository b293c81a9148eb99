/** The read-only HTTP side: metrics, health, status and the dashboard. */
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { type IncomingMessage, type Server, type ServerResponse, createServer } from 'node:http';
import { createRequire } from 'node:module';
import { codeOf, messageOf } from '../errors.js';
import { formatHostPort } from '../wire/address.js';
import { History } from './history.js';
import { METRICS_CONTENT_TYPE, renderMetrics } from './metrics.js';
import { type Snapshot, statusOf, totalOf } from './status.js';

const SAMPLE_MS = 1000;
const MOST_CONNECTIONS = 64;
const IDLE_MS = 30_000;

const TEXT = 'text/plain; charset=utf-8';
const SCRIPT = 'text/javascript; charset=utf-8';
const STYLE = 'text/css; charset=utf-8';
const HEADERS = {
  'cache-control': 'no-store',
  'content-security-policy': "default-src 'self'; img-src data:",
  'x-content-type-options': 'nosniff',
};

type Route = readonly [type: string, body: (query: URLSearchParams) => Promise<string | Buffer> | string];

const own = (name: string) => () => readFile(new URL(name, import.meta.url));
const uplot = (name: string) => () => readFile(createRequire(import.meta.url).resolve(`uplot/dist/${name}`));

const FILES: Record<string, Route> = {
  '/': ['text/html; charset=utf-8', own('dashboard/index.html')],
  '/dashboard/style.css': [STYLE, own('dashboard/style.css')],
  '/dashboard/main.js': [SCRIPT, own('dashboard/main.js')],
  '/dashboard/chart.js': [SCRIPT, own('dashboard/chart.js')],
  '/dashboard/uplot.js': [SCRIPT, uplot('uPlot.iife.min.js')],
  '/dashboard/uplot.css': [STYLE, uplot('uPlot.min.css')],
  '/words.js': [SCRIPT, own('words.js')],
};

export class Monitor {
  private readonly history = new History();
  private readonly server: Server;
  private readonly routes: Map<string, Route>;
  private timer: NodeJS.Timeout | undefined;

  static async start(
    { host, port }: { host: string; port: number },
    snapshot: () => Promise<Snapshot>,
  ): Promise<Monitor> {
    const where = formatHostPort(host, port);
    const monitor = new Monitor(`http://${where}/`, snapshot);
    try {
      await once(monitor.server.listen(port, host), 'listening');
    } catch (error) {
      const cause = codeOf(error) === 'EADDRINUSE' ? 'the port is in use' : messageOf(error);
      throw new Error(
        `cannot serve metrics on ${where}: ${cause}; set metrics.listen to another address, or to false`,
        { cause: error },
      );
    }
    const sample = (): void =>
      void snapshot().then(({ report }) => monitor.history.add(Date.now(), totalOf(report)));
    monitor.timer = setInterval(sample, SAMPLE_MS);
    sample();
    return monitor;
  }

  private constructor(
    readonly url: string,
    snapshot: () => Promise<Snapshot>,
  ) {
    this.routes = new Map<string, Route>([
      ...Object.entries(FILES),
      ['/healthz', [TEXT, () => snapshot().then(() => 'ok\n')]], // every thread has answered
      ['/metrics', [METRICS_CONTENT_TYPE, () => snapshot().then(renderMetrics)]],
      ['/status', ['application/json', async () => JSON.stringify(statusOf(await snapshot(), Date.now()))]],
      [
        '/dashboard/history',
        ['application/json', (query) => JSON.stringify(this.history.since(Number(query.get('since'))))],
      ],
    ]);
    this.server = createServer((request, response) => void this.answer(request, response));
    this.server.maxConnections = MOST_CONNECTIONS;
    this.server.timeout = IDLE_MS;
  }

  stop(): void {
    clearInterval(this.timer);
    this.server.close();
    this.server.closeAllConnections();
  }

  private async answer({ method, url = '' }: IncomingMessage, response: ServerResponse): Promise<void> {
    const send = (status: number, type: string, body: string | Buffer): void =>
      void response.writeHead(status, { ...HEADERS, allow: 'GET, HEAD', 'content-type': type }).end(body);
    const [path, query] = url.split('?');
    const route = this.routes.get(path);
    if (route === undefined) return send(404, TEXT, 'not found; try /, /status, /metrics or /healthz\n');
    if (method !== 'GET' && method !== 'HEAD') return send(405, TEXT, 'this server is read-only\n');
    try {
      send(200, route[0], await route[1](new URLSearchParams(query)));
    } catch (error) {
      send(500, TEXT, `${messageOf(error)}\n`);
    }
  }
}
