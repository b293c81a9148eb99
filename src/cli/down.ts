import { DEFAULT_INTERFACE } from '../config/config.js';
import { interfaceName } from '../config/values.js';
import { cleanVariable } from '../config/variables.js';
import { InputError } from '../errors.js';
import { findGateways, takeDown } from '../host/kill-switch.js';
import type { CliCommand } from './command.js';
import { configOption, parsedBy, readLocations } from './options.js';

interface Options {
  config?: string;
  interface?: string;
  all?: boolean;
}

export function define(command: CliCommand): void {
  command
    .summary('stop the gateway, and lift its kill switch')
    .description(
      'Stop the gateway if it runs, and leave the host as it was before the first start: with no kill switch, and with its own name servers. What was meant for the tunnel then leaves in the clear. It needs NET_ADMIN.',
    )
    .addOption(configOption("the gateway's configuration file, for its interface.name"))
    .option('--interface <name>', "the gateway's device, on a host that has several", parsedBy(interfaceName))
    .option('--all', 'every gateway on this host')
    .examples({
      'the one gateway on this host': 'sudo ipcomp down',
      'one of several': 'sudo ipcomp down --interface ipcomp1',
    })
    .action(async (options: Options) => {
      const found = findGateways().map(({ name }) => name);
      for (const name of chosen(options, found)) {
        await takeDown(name);
        console.log(
          found.includes(name) ? `${name} is down, and blocks nothing.` : `${name} was down already.`,
        );
      }
    });
}

function chosen({ config, interface: device, all }: Options, found: readonly string[]): readonly string[] {
  const file = cleanVariable(config);
  const named = all ? undefined : (device ?? (file && readLocations(file).interface.name));
  if (named) return [named];
  if (found.length > 1 && !all)
    throw new InputError(
      `this host has the gateways ${found.join(', ')}; name one with --interface, or give --all`,
    );
  return found.length > 0 ? found : [DEFAULT_INTERFACE];
}
