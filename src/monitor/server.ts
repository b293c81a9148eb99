/** The read-only HTTP side: metrics, health, status and the dashboard. */
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { type IncomingMessage, type Server, type ServerResponse, createServer } from 'node:http';
import { createRequire } from 'node:module';
import type { Socket } from 'node:net';
import { codeOf, messageOf } from '../errors.js';
import { formatHostPort, reachableHost } from '../wire/address.js';
import { METRICS_CONTENT_TYPE, renderMetrics } from './metrics.js';
import { type Snapshot, statusOf } from './snapshot.js';
import { Throttle } from './throttle.js';

const MAX_CONNECTIONS = 64;
const MAX_PIPELINED = 8;
const IDLE_MS = 30_000;

const TEXT = 'text/plain; charset=utf-8';
const SCRIPT = 'text/javascript; charset=utf-8';
const STYLE = 'text/css; charset=utf-8';
const HEADERS = {
  'cache-control': 'no-store',
  'content-security-policy': "default-src 'self'; img-src data:",
  'x-content-type-options': 'nosniff',
};

type Route = readonly [type: string, body: (query: URLSearchParams) => Promise<string | Buffer>];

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

/** Returns the reason why the gateway cannot carry packets, if there is one. */
type HealthCheck = () => Promise<string | undefined>;

class Unhealthy extends Error {}

export class Monitor {
  private readonly server: Server;
  private readonly throttle = new Throttle<Buffer>();
  /** The responses pending on each connection. The connection that has been idle longest comes first. */
  private readonly connections = new Map<Socket, number>();
  private readonly routes: Map<string, Route>;

  static async start(
    { host, port }: { host: string; port: number },
    snapshot: () => Promise<Snapshot>,
    checkHealth: HealthCheck,
  ): Promise<Monitor> {
    const where = formatHostPort(host, port);
    const url = `http://${formatHostPort(reachableHost(host), port)}/`;
    const monitor = new Monitor(url, snapshot, checkHealth);
    try {
      await once(monitor.server.listen(port, host), 'listening');
    } catch (error) {
      const cause = codeOf(error) === 'EADDRINUSE' ? 'the port is in use' : messageOf(error);
      throw new Error(
        `cannot serve metrics on ${where}: ${cause}; set metrics.listen to another address, or to false`,
        { cause: error },
      );
    }
    return monitor;
  }

  private constructor(
    readonly url: string,
    snapshot: () => Promise<Snapshot>,
    checkHealth: HealthCheck,
  ) {
    const health = async (): Promise<string> => {
      await snapshot(); // every thread has answered
      const reason = await checkHealth();
      if (reason) throw new Unhealthy(reason);
      return 'ok\n';
    };
    const history = async (query: URLSearchParams): Promise<string> =>
      JSON.stringify((await snapshot()).samplesSince(Number(query.get('since'))));
    this.routes = new Map<string, Route>([
      ...Object.entries(FILES),
      ['/healthz', [TEXT, health]],
      ['/metrics', [METRICS_CONTENT_TYPE, () => snapshot().then(renderMetrics)]],
      ['/status', ['application/json', async () => JSON.stringify(statusOf(await snapshot(), Date.now()))]],
      ['/dashboard/history', ['application/json', history]],
    ]);
    this.server = createServer((request, response) => {
      if (this.trackRequest(request.socket, response)) void this.answer(request, response);
    });
    this.server.on('connection', (socket) => this.admit(socket));
    this.server.on('error', () => {}); // a connection that could not be accepted
    this.server.timeout = IDLE_MS;
  }

  stop(): void {
    this.server.close();
    this.server.closeAllConnections();
  }

  /** Adds a connection, evicting the idlest if full, so that idle ones cannot keep a health check out. */
  private admit(socket: Socket): void {
    const { connections } = this;
    const [idlest] = connections.keys();
    if (connections.size >= MAX_CONNECTIONS) connections.delete(idlest.destroy());
    connections.set(socket, 0);
    socket.on('close', () => connections.delete(socket));
  }

  /** Counts a pending response. Returns false, and ends the connection, if too many are pipelined. */
  private trackRequest(socket: Socket, response: ServerResponse): boolean {
    const { connections } = this;
    const pending = connections.get(socket) ?? MAX_PIPELINED;
    connections.delete(socket);
    if (pending >= MAX_PIPELINED) {
      socket.destroy();
      return false;
    }
    connections.set(socket, pending + 1);
    response.on('finish', () => {
      const left = connections.get(socket);
      if (left) connections.set(socket, left - 1);
    });
    return true;
  }

  private async answer({ method, url = '' }: IncomingMessage, response: ServerResponse): Promise<void> {
    const send = (status: number, type: string, body: string | Buffer): void =>
      void response.writeHead(status, { ...HEADERS, allow: 'GET, HEAD', 'content-type': type }).end(body);
    const [path, query] = url.split('?');
    const route = this.routes.get(path);
    if (route === undefined) return send(404, TEXT, 'not found; try /, /status, /metrics or /healthz\n');
    if (method !== 'GET' && method !== 'HEAD') return send(405, TEXT, 'this server is read-only\n');
    try {
      const make = async (): Promise<Buffer> => Buffer.from(await route[1](new URLSearchParams(query)));
      send(200, route[0], await this.throttle.take(url, make));
    } catch (error) {
      send(error instanceof Unhealthy ? 503 : 500, TEXT, `${messageOf(error)}\n`);
    }
  }
}
