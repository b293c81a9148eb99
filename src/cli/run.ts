import { isatty } from 'node:tty';
import type { Config } from '../config/config.js';
import type { Loaded } from '../config/load.js';
import { messageOf } from '../errors.js';
import { Gateway } from '../gateway/gateway.js';
import { type Logger, createLogger } from '../gateway/log.js';
import { optionalAddon } from '../native/addon.js';
import type { CliCommand } from './command.js';
import { addSettings, readSettings } from './options.js';

const LINGER_MS = 200;

interface Ending {
  /** Whether the kill switch goes with the gateway. */
  readonly lift: boolean;
  readonly failure?: string;
}

export function define(command: CliCommand): void {
  addSettings(command)
    .summary('run the gateway')
    .description(
      'Run the gateway until SIGTERM or SIGINT. SIGHUP reloads the file. It needs NET_ADMIN and NET_RAW. An encrypted tunnel leaves its kill switch in place, unless Ctrl-C or "ipcomp down" stops it.',
    )
    .examples({
      'from a file': 'ipcomp run -c /etc/ipcomp/gateway.yaml',
      'one peer, from flags':
        'ipcomp run --addresses 198.51.100.1/24 --endpoint 192.0.2.2 --allowed-ips 198.51.100.2',
    })
    .action(() => run(() => readSettings(command)));
}

async function run(read: () => Loaded): Promise<void> {
  const { config, warnings } = read();
  const log = await createLogger(config.logLevel);
  for (const warning of warnings) log.warn(warning);
  await serve(config, read, log).finally(async () => {
    await log.destination.flush();
    // This fires only if something keeps the process alive: a look-up, which cannot be cancelled.
    setTimeout(() => optionalAddon?.exitNow(Number(process.exitCode ?? 0)), LINGER_MS).unref();
  });
}

async function serve(config: Config, read: () => Loaded, log: Logger): Promise<void> {
  // The handlers come first, so that a signal during the start still ends in a clean stop.
  const signalled = new Promise<Ending>((resolve) => {
    process.on('SIGTERM', () => resolve({ lift: false }));
    // A supervisor may send SIGINT too, and means a restart by it.
    process.on('SIGINT', () => resolve({ lift: [0, 1, 2].some(isatty) }));
  });
  const starting = Gateway.start(config, log);
  process.on('SIGHUP', () => {
    void starting.then((gateway) => reload(gateway, read, log)).catch(() => {}); // a failed start is thrown below
  });

  const gateway = await starting;
  const { lift, failure } = await Promise.race<Ending>([
    signalled,
    gateway.takenDown.then(() => ({ lift: true })),
    gateway.failure.then((message) => ({ lift: false, failure: message })),
  ]);
  await gateway.stop({ lift });
  if (failure) throw new Error(failure);
  log.info('the gateway has stopped');
}

async function reload(gateway: Gateway, read: () => Loaded, log: Logger): Promise<void> {
  try {
    const { config, warnings } = read();
    for (const warning of warnings) log.warn(warning);
    for (const key of await gateway.reload(config))
      log.warn(`the change to ${key} needs a restart; the old value stays until then`);
    gateway.reloadError = undefined;
    log.info({ peers: config.peers.length }, 'reloaded the configuration');
  } catch (error) {
    const lines = messageOf(error).split('\n');
    gateway.reloadError = lines[0];
    for (const line of lines) log.error(line);
    log.error('the reload failed, so the old settings stay');
  }
}
