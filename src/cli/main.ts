#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { InputError, codeOf, messageOf } from '../errors.js';
import { VERSION } from '../version.js';
import { examples } from './terminal.js';

/** Loaded on demand, so that a gateway does not hold the capture tools in memory. */
const COMMANDS: Record<string, () => Promise<{ define(command: Command): void }>> = {
  run: () => import('./run.js'),
  check: () => import('./check.js'),
  demo: () => import('./demo.js'),
  status: () => import('./status.js'),
  probe: () => import('./probe.js'),
  xfrm: () => import('./xfrm.js'),
  analyze: () => import('./analyze.js'),
  decode: () => import('./decode.js'),
  train: () => import('./train.js'),
};

// Whoever reads our output may stop early, as `head` does.
process.stdout.on('error', (error) => process.exit(codeOf(error) === 'EPIPE' ? 0 : 1));

const program = new Command('ipcomp')
  .description('A compressing tunnel for slow or metered links: IPComp and PPP, with LZS and DEFLATE.')
  .version(VERSION)
  .exitOverride()
  .addHelpText(
    'after',
    examples(
      ['ipcomp demo', 'see it work'],
      ['ipcomp analyze traffic.pcap', 'learn what it would save'],
      ['ipcomp run -c gateway.yaml', 'run it'],
    ),
  );

const asked = process.argv[2];
for (const name of Object.hasOwn(COMMANDS, asked) ? [asked] : Object.keys(COMMANDS)) {
  (await COMMANDS[name]()).define(program.command(name));
}

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : 2;
  } else {
    console.error(error instanceof InputError ? error.message : `ipcomp: ${messageOf(error)}`);
    process.exitCode = error instanceof InputError ? 2 : 1;
  }
}
