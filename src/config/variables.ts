/** Reads settings from environment variables, allowing for the quirks of env files. */
import { suggest } from '../suggest.js';
import { FLAGS, variableOf } from './flags.js';
import { quote } from './values.js';

type Environment = Record<string, string | undefined>;

/** What an editor on Windows puts before a file's first name. */
const BOM = '\ufeff';

/**
 * `docker --env-file` keeps a value's quotes and a Windows line end, where a shell would not. Compose passes
 * an unset variable as an empty one, so that counts as not given.
 */
export function cleanVariable(text: string | undefined): string | undefined {
  const unquoted = text?.trim().replace(/^(["'])(.*)\1$/s, '$2');
  return unquoted?.trim() || undefined;
}

/** The values by flag name. */
export function readVariables(environment: Environment): Map<string, string> {
  return new Map(
    FLAGS.flatMap((flag) => {
      const value = cleanVariable(environment[variableOf(flag)] ?? environment[BOM + variableOf(flag)]);
      return value === undefined ? [] : [[flag.name, value]];
    }),
  );
}

const KNOWN = ['config', ...FLAGS.map(({ name }) => name)].map((name) =>
  variableOf({ name }).replace('IPCOMP_', ''),
);

/** Read by other commands and by the tests, or set by Kubernetes and Docker for a service named ipcomp. */
const NOT_SETTINGS = /^(TOKEN$|TEST_|BENCH_|(\w+_)?SERVICE_(HOST|PORT)|(\w+_)?PORT_\d+_)/;

/** Returns only warnings, as an orchestrator may add variables. No value is shown: it may be a secret. */
export function unknownVariableWarnings(environment: Environment): string[] {
  return Object.entries(environment).flatMap(([name, value]) => {
    const [, prefix, rest] = /^(\W*[a-z]+[_-]?)(.*)$/is.exec(name.replace(BOM, '')) ?? [];
    if (prefix === undefined || !suggest(prefix.replace(/^\W+/, ''), ['ipcomp'])) return [];
    if (prefix === 'IPCOMP_' && (KNOWN.includes(rest) || NOT_SETTINGS.test(rest))) return [];
    if (cleanVariable(value) === undefined || /^(tcp|udp):\/\//.test(value ?? '')) return [];
    const meant = suggest(rest, KNOWN);
    if (prefix !== 'IPCOMP_' && meant === undefined) return [];
    const remedy = meant ? `did you mean IPCOMP_${meant}?` : '"ipcomp run --help" lists the variables';
    return [`${/^\w+$/.test(name) ? name : quote(name)}: unknown variable, which is ignored; ${remedy}`];
  });
}
