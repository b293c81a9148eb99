import { block } from '../host/kill-switch.js';
import type { CliCommand } from './command.js';
import { addSettings, readSettings } from './options.js';

export function define(command: CliCommand): void {
  addSettings(command)
    .summary('put the kill switch in place, ahead of the gateway')
    .description(
      'Block what the encrypted peers\' allowed_ips cover, until the gateway starts or "ipcomp down" lifts it. The service does this at boot, before the network is up. It needs NET_ADMIN.',
    )
    .examples({ 'early in a boot script': 'ipcomp block -c /etc/ipcomp/gateway.yaml' })
    .action(() => block(readSettings(command).config));
}
