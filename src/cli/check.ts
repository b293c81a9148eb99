import type { Command } from 'commander';
import { describeConfig } from '../config/describe.js';
import { addSettings, readSettings } from './options.js';
import { examples } from './terminal.js';

export function define(command: Command): void {
  addSettings(command)
    .summary('validate a configuration')
    .description(
      'Validate a configuration, and print it with every default filled in. It needs no privileges.',
    )
    .addHelpText(
      'after',
      examples(
        ['ipcomp check -c gateway.yaml', 'before a start or a reload'],
        [
          'ipcomp check --endpoint 192.0.2.2 --allowed-ips 198.51.100.2 > gateway.yaml',
          'turn flags into a file',
        ],
      ),
    )
    .action(() => {
      const { config, warnings } = readSettings(command);
      for (const warning of warnings) console.error(warning);
      process.stdout.write(describeConfig(config));
    });
}
