import { execFileSync } from 'node:child_process';
import { openSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { FLAGS, variableOf } from '../../src/config/flags.js';
import { ipcomp, scratch } from '../support/cli.js';
import { SHIPPED_CLI } from '../support/lab.js';

// With no command named, it loads them all, so this also shows that every module loads as it is shipped.
test("--version is the package's", () => {
  expect(ipcomp(['--version'], { cli: SHIPPED_CLI }).stdout).toBe(
    `${JSON.parse(readFileSync('package.json', 'utf8')).version}\n`,
  );
});

test.each([
  'run',
  'check',
  'demo',
  'status',
  'probe',
  'xfrm',
  'analyze',
  'decode',
  'train',
  'init',
  'genkey',
  'completion',
])('%s --help has an example', (name) => {
  expect(ipcomp([name, '--help'])).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(new RegExp(`Examples:[^]*ipcomp ${name}`)),
  });
});

test.each([
  [['anlyze'], 'Did you mean analyze?'],
  [['run'], 'there are no settings'],
  [['check', '-c', 'missing.yaml'], 'missing.yaml: no such file'],
  [['check', '-c', 'config/gateway.yaml', '--codec', 'lzs'], '--codec cannot be used with a file'],
  [['analyze', 'package.json'], 'package.json: this is not a pcap'],
  [['analyze', 'src'], 'src: it is a folder'],
  [['xfrm', '-c', 'config/hub.yaml', 'plant'], 'Linux has no LZS'],
  [['xfrm', '-c', 'config/hub.yaml', 'ruoter'], 'did you mean "router"?'],
  [['status', '--metrics', 'false'], 'metrics.listen is off'],
])('%j is bad usage', (args, message) => {
  expect(ipcomp(args)).toEqual({ code: 2, stdout: '', stderr: expect.stringContaining(message) });
});

test('variables stand in for a file, and an empty one is unset', () => {
  const env = {
    IPCOMP_ENDPOINT: '192.0.2.2',
    IPCOMP_ALLOWED_IPS: '10.1.0.0/16, 10.2.0.0/16',
    IPCOMP_CODEC: 'lzs',
    IPCOMP_CPI: '',
  };
  const { stdout } = ipcomp(['check'], { env });
  expect(stdout).toMatch(/allowed_ips: \[ 10.1.0.0\/16, 10.2.0.0\/16 ][^]*send: { cpi: 3, codec: lzs/);
  expect(ipcomp(['check', '-c', scratch()('g.yaml', stdout)]).stdout).toBe(stdout);
});

test('the demo runs in memory, and says so', () => {
  expect(ipcomp(['demo', '--in-memory']).stdout).toMatch(
    /in memory[^]*text +plain tunnel, deflate .* 4\.\d\d\n[^]*random +plain tunnel, lzs .* 0\.99\n/,
  );
});

test('bash completes commands, flags and choices, and leaves files to itself', () => {
  const { stdout: script } = ipcomp(['completion', 'bash']);
  const complete = (line) => {
    const ask = `COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _ipcomp; echo "\${COMPREPLY[*]}"`;
    return execFileSync('bash', ['-c', `${script}\n${ask}`, 'bash', ...line.split(' ')], {
      encoding: 'utf8',
    }).trim();
  };
  const lines = [
    'ipcomp de',
    'ipcomp --v',
    'ipcomp run --rec',
    'ipcomp help sta',
    'ipcomp completion z',
    'ipcomp analyze ',
    'ipcomp run --history ',
    'ipcomp init --carrier ',
    'ipcomp demo --history f',
  ];
  expect(lines.map(complete)).toEqual([
    'demo decode',
    '--version',
    '--receive-cpi --receive-codec',
    'status',
    'zsh',
    '',
    'off headers full',
    'ip udp',
    'full',
  ]);
});

test('output that cannot be written is a failure', () => {
  expect(ipcomp(['--version'], { stdio: ['ignore', openSync('/dev/full', 'w'), 'pipe'] })).toMatchObject({
    code: 1,
    stderr: 'ipcomp: cannot write standard output: the disk is full\n',
  });
});

test('the compose file for a real host passes on every variable', () => {
  const { environment } = parse(readFileSync('deploy/docker-compose.yml', 'utf8')).services.gateway;
  const passed = environment.map((entry) => entry.split('=')[0]).filter((name) => name.startsWith('IPCOMP_'));
  expect(passed.sort()).toEqual(['IPCOMP_CONFIG', ...FLAGS.map(variableOf)].sort());
});
