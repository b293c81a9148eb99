import { findDevice } from '../host/device.js';
import { blockedPrefixes } from '../host/kill-switch.js';
import { setNameServers } from '../host/name-servers.js';
import type { CliCommand } from './command.js';
import { addSettings, readSettings } from './options.js';

export function define(command: CliCommand): void {
  addSettings(command)
    .summary("set the host's name servers, for a gateway that may not")
    .description(
      "Make interface.dns the host's name servers while the tunnel is set up, and otherwise give the host back its own. A gateway that runs as root does this itself. It needs root.",
    )
    .examples({ 'beside a gateway that runs as another user': 'sudo ipcomp dns -c /etc/ipcomp/gateway.yaml' })
    .action(async () => {
      const { name, dns } = readSettings(command).config.interface;
      const hasDevice = findDevice(name) !== undefined;
      const isSetUp = hasDevice || (await blockedPrefixes(name)).length > 0;
      await setNameServers(name, isSetUp ? dns : [], hasDevice);
    });
}
