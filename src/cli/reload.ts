import { messageOf } from '../errors.js';
import type { Gateway } from '../gateway/gateway.js';
import type { Logger } from '../gateway/log.js';
import type { SettingsReader } from './settings-reader.js';

/** Reloads run one at a time. However many are asked for during one, one more follows it. */
export class Reloader {
  private isWanted = false;
  private isRunning = false;

  constructor(
    private readonly gateway: Gateway,
    private readonly settings: SettingsReader,
    private readonly log: Logger,
  ) {}

  async request(): Promise<void> {
    this.isWanted = true;
    if (this.isRunning) return;
    this.isRunning = true;
    while (this.isWanted) {
      this.isWanted = false;
      await this.reload();
    }
    this.isRunning = false;
  }

  private async reload(): Promise<void> {
    const { gateway, log } = this;
    try {
      const { config, warnings } = await this.settings.read();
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
}
