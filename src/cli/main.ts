#!/usr/bin/env node
import { InputError, codeOf, fileFault, messageOf } from '../errors.js';
import { VERSION } from '../version.js';
import type { CliCommand } from './command.js';

// SIGHUP would end a gateway that is still loading, so this comes before every slow import. The file is yet to be read.
const asked = process.argv[2];
if (asked === 'run') process.on('SIGHUP', () => {});
const [{ CommanderError }, commands] = await Promise.all([import('commander'), import('./command.js')]);

/** Loaded on demand, so that a gateway does not hold the capture tools in memory. */
const COMMANDS: Record<string, () => Promise<{ define(command: CliCommand): void }>> = {
  init: () => import('./init.js'),
  genkey: () => import('./genkey.js'),
  rotate: () => import('./rotate.js'),
  remove: () => import('./remove.js'),
  run: () => import('./run.js'),
  down: () => import('./down.js'),
  block: () => import('./block.js'),
  dns: () => import('./dns.js'),
  check: () => import('./check.js'),
  demo: () => import('./demo.js'),
  status: () => import('./status.js'),
  usage: () => import('./usage.js'),
  probe: () => import('./probe.js'),
  xfrm: () => import('./xfrm.js'),
  analyze: () => import('./analyze.js'),
  decode: () => import('./decode.js'),
  train: () => import('./train.js'),
  completion: () => import('./completion.js'),
};

// Whoever reads our output may stop early, as `head` does.
const isBrokenPipe = (error: unknown): boolean => codeOf(error) === 'EPIPE';

process.stdout.on('error', (error) => {
  if (isBrokenPipe(error)) process.exit();
  console.error(`ipcomp: cannot write standard output: ${fileFault(error)}`);
  process.exit(1);
});
process.stderr.on('error', () => {}); // with nobody to tell, carry on

const program = new commands.CliCommand('ipcomp')
  .description(
    'An encrypted, compressing tunnel for slow or metered links: IPComp and PPP, with LZS and DEFLATE.',
  )
  .version(VERSION)
  .exitOverride()
  .examples({
    'see it work': 'ipcomp demo',
    'learn what it would save': 'ipcomp analyze traffic.pcap',
    "write both ends' files": 'ipcomp init',
    'run it': 'ipcomp run -c gateway.yaml',
  });

const alone = Object.hasOwn(COMMANDS, asked) && asked !== 'completion'; // which describes all the others
for (const name of alone ? [asked] : Object.keys(COMMANDS)) {
  (await COMMANDS[name]()).define(program.command(name));
}

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : 2;
  } else if (!isBrokenPipe(error)) {
    console.error(error instanceof InputError ? error.message : `ipcomp: ${messageOf(error)}`);
    process.exitCode = error instanceof InputError ? 2 : 1;
  }
}
