import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { z } from 'zod';
import type { Config } from '../config/config.js';
import { configOf } from '../config/defaults.js';
import { topKeys } from '../config/keys.js';
import { yamlSource } from '../config/yaml-source.js';
import { InputError } from '../errors.js';
import { findDevice } from '../host/device.js';
import { blockedPrefixes } from '../host/kill-switch.js';
import { readNameServers, readText, setNameServers } from '../host/name-servers.js';
import type { CliCommand } from './command.js';
import { addSettings, configFile, readSettings } from './options.js';

export function define(command: CliCommand): void {
  addSettings(command)
    .summary("set the host's name servers, for a gateway that may not")
    .description(
      "Make interface.dns the host's name servers while the tunnel is set up, and otherwise give the host back its own. A gateway that runs as root does this itself, and so does the service. It needs root.",
    )
    .examples({ 'beside a gateway that runs as another user': 'sudo ipcomp dns -c /etc/ipcomp/gateway.yaml' })
    .action(async () => {
      const file = configFile(command);
      const { name, dns } = file ? readInterface(file) : readSettings(command).config.interface;
      await follow(name, dns);
    });
}

/** The file may belong to the gateway's user, so root opens none of the files that it names. */
function readInterface(file: string): Config['interface'] {
  const { data } = z.object({ interface: topKeys.interface }).safeParse(yamlSource(file).entries);
  if (data) return configOf(data, 'file').interface;
  throw new InputError(`${file}: the section "interface" is not valid; "ipcomp check" says why`);
}

async function follow(name: string, dns: readonly Uint8Array[]): Promise<void> {
  const device = findDevice(name);
  const isWanted = dns.length > 0 && (device !== undefined || (await blockedPrefixes(name)).length > 0);
  // systemd-resolved does not say who gave a device its servers. This file does, so that an administrator's own stay.
  const receipt = `/run/ipcomp-dns-${name}`;
  const isOurs = device !== undefined && readText(receipt) === String(device.index);
  await setNameServers(name, isWanted ? dns : [], isWanted ? device !== undefined : isOurs);
  if (isWanted && device && readNameServers().isResolved) writeFileSync(receipt, String(device.index));
  else if (existsSync(receipt)) rmSync(receipt, { force: true });
}
