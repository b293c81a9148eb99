import { findDevice } from '../host/device.js';
import { block, findGateways, takeDown } from '../host/kill-switch.js';
import type { CliCommand } from './command.js';
import { addSettings, readSettings } from './options.js';

export function define(command: CliCommand): void {
  addSettings(command)
    .summary('put the kill switch in place, ahead of the gateway')
    .description(
      'Block what the encrypted peers\' allowed_ips cover, until the gateway starts or "ipcomp down" lifts it. The service does this at boot, before the network is up. It needs NET_ADMIN.',
    )
    .option('--lift', 'instead, remove what every stopped gateway has left, and leave running ones alone')
    .examples({ 'early in a boot script': 'ipcomp block -c /etc/ipcomp/gateway.yaml' })
    .action(({ lift }: { lift?: boolean }) => (lift ? liftStopped() : block(readSettings(command).config)));
}

async function liftStopped(): Promise<void> {
  const stopped = findGateways().filter(({ name }) => findDevice(name) === undefined);
  for (const { name } of stopped) await takeDown(name);
  for (const { name } of stopped) console.log(`${name} is down, and blocks nothing.`);
}
