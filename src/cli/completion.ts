/** Shell completion, written out from the commands' own definitions. */
import { Argument, type Command, type Option } from 'commander';
import { HISTORY_MODES } from '../channel/policy.js';
import { AUTH_METHODS } from '../channel/ppp/settings.js';
import { CODEC_NAMES, LEVELS } from '../codec/coder.js';
import { CARRIERS, LOG_LEVELS, MODES, USAGE_HOSTS } from '../config/config.js';
import type { CliCommand } from './command.js';

const SHELLS = { bash, zsh, fish };

export function define(command: CliCommand): void {
  command
    .summary('print a script that completes commands and flags')
    .description('Print a script that has the shell complete commands, flags, their values and file names.')
    .addArgument(new Argument('<shell>', 'whose script to print').choices(Object.keys(SHELLS)))
    .examples({
      'in ~/.bashrc': 'source <(ipcomp completion bash)',
      'in ~/.zshrc, after compinit': 'source <(ipcomp completion zsh)',
      'in ~/.config/fish/config.fish': 'ipcomp completion fish | source',
    })
    .action((shell: keyof typeof SHELLS) => console.log(SHELLS[shell](command.parent as Command)));
}

const optionsOf = (command: Command): Option[] => command.createHelp().visibleOptions(command);
const flagsOf = (command: Command): string[] => optionsOf(command).flatMap(({ long }) => long ?? []);
const choicesOf = (command: Command): string[] =>
  command.registeredArguments.flatMap(({ argChoices }) => argChoices ?? []);

/** The values to offer for a flag, by its name; or by its command's and its own, where a command takes fewer. */
const VALUES: Record<string, readonly string[]> = {
  carrier: CARRIERS,
  'init carrier': ['ip', 'udp'],
  mode: MODES,
  history: HISTORY_MODES,
  codec: [...CODEC_NAMES, 'none'],
  'receive-codec': CODEC_NAMES,
  level: [...LEVELS, 'auto'],
  rate: ['auto'],
  uplink: ['auto'],
  downlink: ['auto'],
  period: ['last'],
  'quota-then': ['warn', 'stop'],
  'usage-hosts': USAGE_HOSTS,
  'auth-require': ['none', ...AUTH_METHODS],
  'log-level': LOG_LEVELS,
};

function valuesOf(command: Command, option: Option): string {
  const name = option.name();
  if (option.flags.endsWith('[boolean]')) return 'true false';
  return (option.argChoices ?? VALUES[`${command.name()} ${name}`] ?? VALUES[name] ?? []).join(' ');
}

/** The arms of a `case` on the command and the word before, which set `choices`. */
function valueArms(program: Command): string {
  const arms = program.commands.flatMap((command) =>
    optionsOf(command)
      .filter((option) => valuesOf(command, option))
      .map((option) => `    '${command.name()} ${option.long}') choices='${valuesOf(command, option)}' ;;`),
  );
  return arms.join('\n');
}

/** The arms of a `case` on the command's name, which set `flags` and `choices`. Bash and zsh read them alike. */
function arms(program: Command): string {
  const arm = (pattern: string, command: Command, choices: string[]): string =>
    `    ${pattern}) flags='${flagsOf(command).join(' ')}' choices='${choices.join(' ')}' ;;`;
  const names = program.commands.map((command) => command.name());
  return [
    arm("'' | help", program, names),
    ...program.commands.map((command) => arm(command.name(), command, choicesOf(command))),
  ].join('\n');
}

function bash(program: Command): string {
  return `_ipcomp() {
  local command= flags= choices= word=\${COMP_WORDS[COMP_CWORD]}
  [ "$COMP_CWORD" -eq 1 ] || command=\${COMP_WORDS[1]}
  case $command in
${arms(program)}
  esac
  case "$command \${COMP_WORDS[COMP_CWORD - 1]}" in
${valueArms(program)}
  esac
  [[ $word != -* ]] || choices=$flags
  COMPREPLY=($(compgen -W "$choices" -- "$word"))
}
complete -o default -F _ipcomp ipcomp`;
}

function zsh(program: Command): string {
  return `_ipcomp() {
  local command= flags= choices=
  (( CURRENT == 2 )) || command=$words[2]
  case $command in
${arms(program)}
  esac
  case "$command $words[CURRENT-1]" in
${valueArms(program)}
  esac
  [[ $PREFIX != -* ]] || choices=$flags
  if [[ -n $choices ]]; then compadd -- \${=choices}; else _files; fi
}
compdef _ipcomp ipcomp`;
}

function fish(program: Command): string {
  const quoted = (text: string): string => `'${text.replace(/['\\]/g, '\\$&')}'`;
  const lines = program.commands.flatMap((command) => {
    const within = `-n '__fish_seen_subcommand_from ${command.name()}'`;
    return [
      `-f -n __fish_use_subcommand -a ${command.name()} -d ${quoted(command.summary())}`,
      ...choicesOf(command).map((choice) => `${within} -f -a ${choice}`),
      ...optionsOf(command).map(
        (option) =>
          `${within} -l ${option.name()}${valuesOf(command, option) ? ` -f -a '${valuesOf(command, option)}'` : ''}${option.required ? ' -r' : ''} -d ${quoted(option.description)}`,
      ),
    ];
  });
  return lines.map((line) => `complete -c ipcomp ${line}`).join('\n');
}
