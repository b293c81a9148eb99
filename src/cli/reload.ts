import { once } from 'node:events';
import { messageOf } from '../errors.js';
import type { Gateway } from '../gateway/gateway.js';
import type { Logger } from '../gateway/log.js';
import type { SettingsReader } from './settings-reader.js';

/**
 * Reloads at each SIGHUP, starting with `hangUp`, which may have come already. Reloads run one at a time. However many
 * are asked for during one, one more follows it.
 */
export async function reloadOnHangUp(
  hangUp: Promise<unknown>,
  gateway: Gateway,
  settings: SettingsReader,
  log: Logger,
): Promise<never> {
  for (;;) {
    await hangUp;
    hangUp = once(process, 'SIGHUP');
    await reload(gateway, settings, log);
  }
}

async function reload(gateway: Gateway, settings: SettingsReader, log: Logger): Promise<void> {
  try {
    const { config, warnings } = await settings.read();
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
