import { defaultCpi } from '../channel/policy.js';
import type { Config, PeerConfig } from '../config/config.js';
import { describeConfig } from '../config/describe.js';
import { quote } from '../config/values.js';
import { InputError, messageOf } from '../errors.js';
import { checkTimeZone } from '../gateway/time-zone.js';
import type { Finding } from '../health/finding.js';
import { checkHost } from '../host/checks.js';
import { planHost } from '../host/plan/plan.js';
import { situationAtRest } from '../host/plan/situation.js';
import { surveyHost } from '../host/survey.js';
import { atOnce } from '../slices.js';
import { HISTORY_CPI } from '../wire/ipcomp.js';
import type { CliCommand } from './command.js';
import { addSettings, configFile, readSettings } from './options.js';
import { foreseeUpgrade } from './upgrade.js';

export function define(command: CliCommand): void {
  addSettings(command)
    .summary('validate a configuration')
    .description(
      'Validate a configuration, say what on this host would hinder it, and print it with every default filled in. It needs no privileges.',
    )
    .argument('[file]', 'the configuration file, as with -c')
    .option(
      '--upgrade',
      'in place of printing it, say what changes if this version takes over from the running gateway, and exit with 1 if the tunnel may be lost; needs NET_ADMIN',
    )
    .examples({
      'before a start or a reload': 'ipcomp check gateway.yaml',
      'before a restart into a new version': 'sudo ipcomp check --upgrade gateway.yaml',
      'turn flags into a file': 'ipcomp check --endpoint 192.0.2.2 --allowed-ips 198.51.100.2 > gateway.yaml',
    })
    .action(async (file: string | undefined, { upgrade }: { upgrade?: boolean }) => {
      const flagged = command.getOptionValueSource('config') === 'cli' ? configFile(command) : undefined;
      if (file && flagged && file !== flagged)
        throw new InputError(`there are two files, ${file} and ${flagged}; check one at a time`);
      const { config, warnings } = readSettings(command, file);
      for (const warning of warnings) console.error(warning);
      for (const finding of checkTimeZone(Date.now())) report('on this host', finding);
      if (upgrade) return checkUpgrade(config);
      for (const finding of await findings(config)) report('on this host', finding);
      for (const note of config.peers.flatMap(cpiNote)) console.error(note);
      process.stdout.write(describeConfig(config));
    });
}

function report(heading: string, { peer, cause, remedy }: Finding): void {
  console.error(`${heading}: ${peer ? `peer ${quote(peer)}: ` : ''}${cause}; ${remedy}`);
}

async function checkUpgrade(config: Config): Promise<void> {
  const { obstacles, notes } = await foreseeUpgrade(config);
  for (const finding of notes) report('after the upgrade', finding);
  for (const finding of obstacles) report('the upgrade may cut the tunnel', finding);
  if (obstacles.length > 0) process.exitCode = 1;
}

/** Says which CPI is in use, where one that was set by hand mostly is not. */
function cpiNote({ name, history, send }: PeerConfig): string[] {
  if (history === 'off' || send === undefined || send.cpi === defaultCpi(send.codec, send.dictionary))
    return [];
  return [
    `note: peer ${quote(name)} is sent CPI ${HISTORY_CPI} while history is active, and CPI ${send.cpi} only while it is not; "ipcomp probe" tests both`,
  ];
}

/** Checks this host. A file is often checked on one host and run on another, so no finding is an error. */
async function findings(config: Config): Promise<Finding[]> {
  if (process.platform !== 'linux') return [];
  try {
    const host = await surveyHost(config.interface.name, config);
    return [...checkHost(config, host), ...atOnce(planHost(situationAtRest(config, host))).problems];
  } catch (error) {
    return [
      { kind: 'not_checked', cause: messageOf(error), remedy: 'check again where the gateway will run' },
    ];
  }
}
