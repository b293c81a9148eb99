import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import type { Config } from '../config/config.js';
import { configOf } from '../config/defaults.js';
import { topKeys } from '../config/keys.js';
import { refuse } from '../config/values.js';
import { yamlSource } from '../config/yaml-source.js';
import { InputError } from '../errors.js';
import { findDevice } from '../host/device.js';
import { blockedPrefixes } from '../host/kill-switch.js';
import { readNameServers, readText, setNameServers } from '../host/name-servers.js';
import type { CliCommand } from './command.js';
import { addSettings, configFile, parsedBy, readSettings } from './options.js';

const START_WAIT_MS = 30_000;
const POLL_MS = 50;

const processId = (text: string): string =>
  /^\d+$/.test(text) ? text : refuse("give the number of the gateway's process");

export function define(command: CliCommand): void {
  addSettings(command)
    .summary("set the host's name servers, for a gateway that may not")
    .description(
      "Make interface.dns the host's name servers while the tunnel is set up, and otherwise give the host back its own. A gateway that runs as root does this itself, and so does the service. It needs root.",
    )
    .option(
      '--wait-for <pid>',
      'first wait until the gateway with this process id has made its device',
      parsedBy(processId),
    )
    .examples({ 'beside a gateway that runs as another user': 'sudo ipcomp dns -c /etc/ipcomp/gateway.yaml' })
    .action(async ({ waitFor }: { waitFor?: string }) => {
      const file = configFile(command);
      const { name, dns } = file ? readInterface(file) : readSettings(command).config.interface;
      if (waitFor && dns.length > 0) await deviceMade(name, waitFor);
      await follow(name, dns);
    });
}

/** The file may belong to the gateway's user, so root opens none of the files that it names. */
function readInterface(file: string): Config['interface'] {
  const { data } = z.object({ interface: topKeys.interface }).safeParse(yamlSource(file).entries);
  if (data) return configOf(data, 'file').interface;
  throw new InputError(`${file}: the section "interface" is not valid; "ipcomp check" says why`);
}

/** Also ends when the process does. */
async function deviceMade(name: string, pid: string): Promise<void> {
  const deadline = performance.now() + START_WAIT_MS;
  while (!findDevice(name) && existsSync(`/proc/${pid}`) && performance.now() < deadline)
    await sleep(POLL_MS);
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
