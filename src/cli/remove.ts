import { quote, refuse } from '../config/values.js';
import { formatIdentifier } from '../session/encrypted/messages.js';
import { callerIdOf } from '../session/removed.js';
import { formatPrefix } from '../wire/address.js';
import type { CliCommand } from './command.js';
import { editConfig, fileToEdit, withItem, withoutPeer } from './edit.js';
import { reloadSteps } from './init/steps.js';
import { indent } from './init/text.js';
import { configFile, configOption, peerNamed, readConfig } from './options.js';

const COMMENT =
  'Sites that were removed. Their calls are refused by name, and "ipcomp init" gives their addresses to no other.';

export function define(command: CliCommand): void {
  command
    .summary("take a site out of the hub's file")
    .description(
      'Take a site out of the hub\'s file, and list it under "removed". Once the hub is reloaded, the site is refused, and named if it calls. Its addresses are not given to another site. Its totals and its key file stay.',
    )
    .argument('<site>', 'the name of the peer')
    .addOption(configOption("the hub's configuration file"))
    .examples({ 'shut a stolen site out': 'sudo ipcomp remove -c /etc/ipcomp/hub.yaml truck' })
    .action(async (name: string) => {
      const file = fileToEdit(configFile(command));
      const { peers } = readConfig(file);
      const { keys, keyFiles, encrypt, allowedIps } = peerNamed(peers, name);
      if (peers.length === 1)
        refuse(
          `${quote(name)} is the only peer, and a gateway needs one; stop the gateway with "ipcomp down"`,
        );
      const entry = {
        name,
        key_ids: keys.map((key) => formatIdentifier(callerIdOf(key, encrypt))),
        allowed_ips: allowedIps.map(formatPrefix),
      };
      await editConfig(file, (text) => withItem(withoutPeer(text, name), 'removed', entry, COMMENT));
      const kept =
        keyFiles.length > 0
          ? `\nIts key stays in ${keyFiles.join(' and ')}; delete that once you are sure.\n`
          : '';
      process.stdout.write(
        `Removed ${name} from ${file}. It is shut out once you:\n${indent(reloadSteps(file), 2)}${kept}`,
      );
    });
}
