/** The read-only HTTP side: metrics, health, status and the dashboard. */
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { type IncomingMessage, type Server, type ServerResponse, createServer } from 'node:http';
import { createRequire } from 'node:module';
import { type AddressInfo, type Socket, createServer as createSocketServer } from 'node:net';
import { Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { createGzip } from 'node:zlib';
import { codeOf, messageOf } from '../errors.js';
import type { Log } from '../health/log-limiter.js';
import { inSlices } from '../slices.js';
import { formatHostPort, reachableHost } from '../wire/address.js';
import { Access } from './access.js';
import { acceptsHost, ownNames } from './host-check.js';
import { feed } from './live-feed.js';
import { LINK_HEADER, SOCKET_HEADER, socketPath } from './local-socket.js';
import { LongText, WRITTEN, fillIn } from './long-text.js';
import { METRICS_CONTENT_TYPE, renderMetrics } from './metrics.js';
import { parsePeriod } from '../billing/period.js';
import { type Snapshot, statusOf } from './snapshot.js';
import { Throttle } from './throttle.js';
import { TOO_MANY_DASHBOARDS } from './words.js';

const MAX_CONNECTIONS = 64;
const FEED = '/dashboard/feed';
const MAX_FEEDS = 8;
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

const UNKNOWN_HOST =
  "the request's Host is not a name of this gateway, so it may come from a web page by DNS rebinding; use the gateway's address or localhost, or add the name to metrics.names";
const NO_TOKEN =
  'who used how much is for root and the gateway\'s user; run "sudo ipcomp usage" on its host, or send its token as "Authorization: Bearer TOKEN"';

/** `showsUsage` says whether the client may see which hosts used how much. */
type Body = (query: URLSearchParams, showsUsage: boolean) => Promise<string | Buffer | Buffer[]>;
type Route = readonly [type: string, body: Body];

const own = (name: string) => () => readFile(new URL(name, import.meta.url));
const uplot = (name: string) => () => readFile(createRequire(import.meta.url).resolve(`uplot/dist/${name}`));

/** The dashboard's own scripts. The browser loads each by its path in this folder. */
const PAGE_MODULES = ['main', 'chart', 'peers', 'links', 'feed', 'month', 'page', 'draw', 'groups'];
const SCRIPTS = [...PAGE_MODULES.map((name) => `dashboard/${name}.js`), 'patch.js', 'words.js'];

const FILES: Record<string, Route> = {
  '/': ['text/html; charset=utf-8', own('dashboard/index.html')],
  '/dashboard/style.css': [STYLE, own('dashboard/style.css')],
  '/dashboard/uplot.js': [SCRIPT, uplot('uPlot.iife.min.js')],
  '/dashboard/uplot.css': [STYLE, uplot('uPlot.min.css')],
  ...Object.fromEntries(SCRIPTS.map((path) => [`/${path}`, [SCRIPT, own(path)]])),
};

/** What the server needs of the gateway. */
export interface Served {
  readonly snapshot: () => Promise<Snapshot>;
  /** Returns the reason why the gateway cannot carry packets, if there is one. */
  readonly checkHealth: () => Promise<string | undefined>;
  /** The names that the configuration gives the server. */
  readonly names: () => readonly string[];
  /** The id of the user at the other end of a Unix socket. */
  readonly userOf: (socket: Socket) => number;
  readonly log: Log;
}

class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export class Monitor {
  readonly access = new Access();
  private readonly server: Server;
  private readonly localServer = createSocketServer({ allowHalfOpen: true });
  private readonly ownNames = ownNames();
  private isLoopback = true;
  private readonly throttle = new Throttle<Buffer[]>();
  /** The responses pending on each connection. The connection that has been idle longest comes first. */
  private readonly connections = new Map<Socket, number>();
  private feeds = 0;
  private readonly routes: Map<string, Route>;

  static async start({ host, port }: { host: string; port: number }, gateway: Served): Promise<Monitor> {
    const where = formatHostPort(host, port);
    const url = `http://${formatHostPort(reachableHost(host), port)}/`;
    const monitor = new Monitor(url, gateway);
    monitor.ownNames.push(host);
    try {
      await once(monitor.server.listen(port, host), 'listening');
    } catch (error) {
      const cause = codeOf(error) === 'EADDRINUSE' ? 'the port is in use' : messageOf(error);
      throw new Error(
        `cannot serve metrics on ${where}: ${cause}; set metrics.listen to another address, or to false`,
        { cause: error },
      );
    }
    monitor.isLoopback = /^(::ffff:)?127\.|^::1$/.test((monitor.server.address() as AddressInfo).address);
    await once(monitor.localServer.listen(socketPath(monitor.access.socketName)), 'listening').catch(
      (error) =>
        gateway.log(
          'warn',
          {},
          `cannot open an abstract Unix socket (${codeOf(error)}), so "ipcomp usage" needs IPCOMP_TOKEN; allow the gateway such sockets, and use Node 20.8 or later`,
        ),
    );
    return monitor;
  }

  private constructor(
    readonly url: string,
    private readonly gateway: Served,
  ) {
    const { snapshot, checkHealth } = gateway;
    const health = async (): Promise<string> => {
      await snapshot(); // every thread has answered
      const reason = await checkHealth();
      if (reason) throw new Refusal(503, reason);
      return 'ok\n';
    };
    const status: Body = async (_, showsUsage) => {
      const peers = new LongText();
      const rest = await inSlices(
        statusOf(await snapshot(), Date.now(), showsUsage, (peer) => peers.addMember(JSON.stringify(peer))),
      );
      return fillIn(JSON.stringify({ ...rest, peers: WRITTEN }), '[]', peers);
    };
    const usage: Body = async (query, showsUsage) => {
      if (!showsUsage) throw new Refusal(401, NO_TOKEN);
      const [period, peer] = [query.get('period') ?? undefined, query.get('peer') ?? undefined];
      if (period !== undefined && period !== 'last' && parsePeriod(period) === undefined)
        throw new Refusal(400, 'period must be a month, such as 2026-03, or last');
      const report = await inSlices((await snapshot()).usage({ period, peer }));
      if (report === undefined)
        throw new Refusal(409, 'this gateway keeps no totals; set state_dir, and reload it');
      return JSON.stringify(report);
    };
    this.routes = new Map<string, Route>([
      ...Object.entries(FILES),
      ['/healthz', [TEXT, health]],
      ['/metrics', [METRICS_CONTENT_TYPE, async () => inSlices(renderMetrics(await snapshot()))]],
      ['/status', ['application/json', status]],
      ['/usage', ['application/json', usage]],
    ]);
    this.server = createServer((request, response) => {
      if (this.trackRequest(request.socket, response)) void this.answer(request, response);
    });
    this.server.on('connection', (socket) => this.admit(socket));
    this.localServer.on('connection', (socket) => {
      this.access.identify(socket, gateway.userOf(socket));
      this.server.emit('connection', socket);
    });
    for (const each of [this.server, this.localServer]) each.on('error', () => {}); // a connection that could not be accepted
    this.server.timeout = IDLE_MS;
  }

  /** The dashboard's address with its token, which is in the fragment, so that no log or Referer gets it. */
  get link(): string {
    return `${this.url}#token=${this.access.linkToken}`;
  }

  stop(): void {
    this.localServer.close();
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

  private async answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { method, url = '', headers, socket } = request;
    const begin = (status: number, type: string, more: object = {}): ServerResponse =>
      response.writeHead(status, { ...HEADERS, allow: 'GET, HEAD', 'content-type': type, ...more });
    const refuse = (status: number, text: string): void =>
      void begin(status, TEXT, status === 401 ? { 'www-authenticate': 'Bearer' } : {}).end(`${text}\n`);
    const [path, query] = url.split('?');
    const showsUsage = this.access.allows(request);
    const listener = { isLoopback: this.isLoopback, names: [...this.ownNames, ...this.gateway.names()] };
    if (!showsUsage && !acceptsHost(listener, path, headers)) {
      await nextTurn(); // a client that pipelines too many requests is cut off before anything is written to it
      return refuse(403, UNKNOWN_HOST);
    }
    response.setHeader(SOCKET_HEADER, this.access.socketName);
    if (this.access.isOwner(socket)) response.setHeader(LINK_HEADER, this.link);
    const route = this.routes.get(path);
    const compress = /\bgzip\b(?!;\s*q=0(?![.\d]*[1-9]))/.test(headers['accept-encoding'] ?? '');
    const encoding = { vary: 'accept-encoding', ...(compress && { 'content-encoding': 'gzip' }) };
    if (route === undefined && path !== FEED)
      return refuse(404, 'not found; try /, /status, /usage, /metrics or /healthz');
    if (method !== 'GET' && method !== 'HEAD') return refuse(405, 'this server is read-only');
    if (route === undefined)
      return this.feeds < MAX_FEEDS
        ? this.feed(begin(200, 'text/event-stream', encoding), compress, showsUsage)
        : refuse(503, TOO_MANY_DASHBOARDS);
    try {
      const make = async (): Promise<Buffer[]> => {
        const body = await route[1](new URLSearchParams(query), showsUsage);
        const pieces = Array.isArray(body) ? body : [Buffer.from(body)];
        return compress ? (Readable.from(pieces).pipe(createGzip()).toArray() as Promise<Buffer[]>) : pieces;
      };
      const body = await this.throttle.take(`${compress} ${showsUsage} ${url}`, make);
      // The page's own files change only with the release, so a browser that has them is not sent them again.
      const etag =
        Object.hasOwn(FILES, path) &&
        `"${createHash('sha256').update(Buffer.concat(body)).digest('base64url').slice(0, 16)}"`;
      const caching = etag ? { etag, 'cache-control': 'no-cache' } : {};
      if (etag && headers['if-none-match'] === etag) begin(304, route[0], caching).end();
      else Readable.from(body).pipe(begin(200, route[0], { ...encoding, ...caching }));
    } catch (error) {
      refuse(error instanceof Refusal ? error.status : 500, messageOf(error));
    }
  }

  private async feed(response: ServerResponse, compress: boolean, showsUsage: boolean): Promise<void> {
    if (response.req.method === 'HEAD') return void response.end();
    this.feeds++;
    response.on('close', () => this.feeds--);
    await feed(response, this.gateway.snapshot, compress, showsUsage).catch(() => response.destroy());
  }
}
