import { once } from 'node:events';
import { isatty } from 'node:tty';
import { setFlagsFromString } from 'node:v8';
import type { Config } from '../config/config.js';
import { Gateway } from '../gateway/gateway.js';
import { type Logger, createLogger } from '../gateway/log.js';
import { reportReady } from '../gateway/readiness.js';
import { optionalAddon } from '../native/addon.js';
import type { CliCommand } from './command.js';
import { addSettings, settingsOf } from './options.js';
import { reloadOnHangUp } from './reload.js';
import { SettingsReader } from './settings-reader.js';

const LINGER_MS = 200;
/** V8 would let garbage grow to three times what is live, which at a large hub is hundreds of megabytes. */
const HEAP_GROWTH_PERCENT = 25;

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
    .action(() => run(new SettingsReader(settingsOf(command))));
}

/** What the signals ask for. Each is kept until the gateway is up, and can act on it. */
class Signals {
  readonly ending = new Promise<Ending>((resolve) => {
    process.on('SIGTERM', () => resolve({ lift: false }));
    // A supervisor may send SIGINT too, and means a restart by it.
    process.on('SIGINT', () => resolve({ lift: [0, 1, 2].some(isatty) }));
  });
  readonly hangUp = once(process, 'SIGHUP');
}

async function run(settings: SettingsReader): Promise<void> {
  setFlagsFromString(`--heap-growing-percent=${HEAP_GROWTH_PERCENT}`);
  const loading = settings.read();
  // Nothing is awaited before this, so a SIGHUP that came while the file was read is still to be delivered.
  const signals = new Signals();
  const { config, warnings } = await loading;
  const log = await createLogger(config.logLevel);
  for (const warning of warnings) log.warn(warning);
  await serve(config, settings, log, signals).finally(async () => {
    await log.destination.flush();
    // This fires only if something keeps the process alive: a reload's thread, or a look-up, which cannot be cancelled.
    setTimeout(() => optionalAddon?.exitNow(Number(process.exitCode ?? 0)), LINGER_MS).unref();
  });
}

async function serve(config: Config, settings: SettingsReader, log: Logger, signals: Signals): Promise<void> {
  const gateway = await Gateway.start(config, log);
  void reloadOnHangUp(signals.hangUp, gateway, settings, log);
  reportReady(log);
  const { lift, failure } = await Promise.race<Ending>([
    signals.ending,
    gateway.takenDown.then(() => ({ lift: true })),
    gateway.failure.then((message) => ({ lift: false, failure: message })),
  ]);
  await gateway.stop({ lift });
  if (failure) throw new Error(failure);
  log.info('the gateway has stopped');
}
