// The keys of rate, history and roaming, and the flags and variables of every key.
import { chmodSync, readFileSync } from 'node:fs';
import { Command } from 'commander';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { addSettings, readSettings } from '../../src/cli/options.js';
import { socketKindOf } from '../../src/config/config.js';
import { describeConfig } from '../../src/config/describe.js';
import { FLAGS, formatSetting } from '../../src/config/flags.js';
import { readSecretFile } from '../../src/config/secret.js';
import { scratch } from '../support/cli.js';
import { noise } from '../support/data.js';
import { PEER, load, problems, withPeer } from './support.js';

const [KEY, OTHER_KEY] = [1, 2].map((seed) => noise(32, seed).toString('base64'));
const second = (...lines) =>
  [
    '- name: c',
    ...['endpoint: 192.0.2.2', 'allowed_ips: 198.51.100.3', 'carrier: udp', ...lines].map(
      (line) => `  ${line}`,
    ),
  ]
    .map((line) => `  ${line}\n`)
    .join('');
const KEYED = withPeer('carrier: udp', `key: ${KEY}`);

function settings(args, variables = {}) {
  vi.unstubAllEnvs();
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
  return readSettings(addSettings(new Command('run').exitOverride()).parse(args, { from: 'user' }));
}
afterEach(() => vi.unstubAllEnvs());

const VARIABLES = { IPCOMP_ENDPOINT: '192.0.2.2', IPCOMP_ALLOWED_IPS: '198.51.100.2', IPCOMP_PEER_NAME: 'b' };
const fromVariables = (more) => settings([], { ...VARIABLES, ...more });

describe('what stays inside the tunnel', () => {
  const device = (keys) => `interface: { ${keys} }\n${PEER}`;

  test('a list or a single value is read, from a file or a variable, and is written out', () => {
    const { config } = load(device('kill_switch: no, outside: 203.0.113.0/24, dns: [10.1.0.53, "fd00::53"]'));
    expect(config.interface).toMatchObject({
      killSwitch: false,
      outside: [{ address: Uint8Array.of(203, 0, 113, 0), length: 24 }],
      dns: [Uint8Array.of(10, 1, 0, 53), expect.objectContaining({ length: 16 })],
    });
    expect(load(describeConfig(config)).config).toEqual(config);
    const variables = {
      IPCOMP_KILL_SWITCH: 'false',
      IPCOMP_OUTSIDE: '203.0.113.0/24',
      IPCOMP_DNS: '10.1.0.53,fd00::53',
    };
    expect(fromVariables(variables).config.interface).toEqual(config.interface);
  });

  test.each([
    ['dns: [10.0.0.1, 10.0.0.2, 10.0.0.3, 10.0.0.4]', 'interface.dns: there are 4; list at most 3'],
    ['dns: 0.0.0.0', "0.0.0.0 is not one host's address"],
    ['dns: ns.example.net', 'is not an IP address'],
    ['outside: 10.0.0.1/8', 'has host bits set'],
  ])('%s is refused', (keys, message) => expect(problems(device(keys))).toContain(message));

  test('outside holds at most 256 prefixes', () => {
    const outside = (length) => device(`outside: [${Array.from({ length }, (_, i) => `"fd00:${i}::/32"`)}]`);
    expect(problems(outside(256))).toBe('accepted');
    expect(problems(outside(257))).toContain('interface.outside: there are 257; list at most 256');
  });
});

test('the keys are read, and mean the same when written out', () => {
  const { config } = load(
    `state_dir: /var/lib/x\ninterface: { routes: no }\n${withPeer('rate: 1900k', 'overhead: 14', 'history: full', 'hold: 20ms')}`,
  );
  expect(config).toMatchObject({
    stateDir: '/var/lib/x',
    interface: { routes: false },
    peers: [{ rate: 1_900_000, linkOverheadBytes: 14, history: 'full', holdMs: 20 }],
  });
  expect(load(describeConfig(config)).config).toEqual(config);
});

test('a hold may be auto, and is written out as that', () => {
  const { config } = load(withPeer('history: full', 'hold: Auto'));
  expect(config.peers[0].holdMs).toBe('auto');
  expect(load(describeConfig(config)).config).toEqual(config);
});

test.each([
  [`workers: 2\n${withPeer('rate: 2mbit')}`, /rate: .*set "workers: 1"/],
  [`workers: 2\n${withPeer('history: full')}`, /history: .*set "workers: 1"/],
  [withPeer('history: full', 'carrier: ppp'), /needs carrier ip or udp/],
  [withPeer('history: full', 'mode: transport'), /history needs tunnel mode/],
  [withPeer('hold: 20ms'), /hold needs history/],
  [withPeer('hold: auto'), /hold needs history/],
  [withPeer('history: full', 'hold: atuo'), /is not a hold; write auto, a time such as 20ms, or 0/],
  [withPeer(`key: ${KEY}`), /a key needs carrier udp/],
  [KEYED + second(`key: ${KEY}`), /this key already belongs to the peer "b"/],
  [KEYED + second(), /192.0.2.2 over UDP already belongs/],
])('rule %#', (content, message) => expect(problems(content)).toMatch(message));

describe('a key', () => {
  test('lets peers share an address, or have none', () => {
    expect(load(KEYED + second(`key: ${OTHER_KEY}`)).config.peers).toHaveLength(2);
    const [peer] = load(KEYED.replace(/.*endpoint.*\n/, '')).config.peers;
    expect(peer.endpoint).toBe(undefined);
    expect(socketKindOf(peer)).toBe('udp');
    expect(Buffer.from(peer.key)).toEqual(noise(32, 1));
  });

  test.each([
    ...[
      `key: ${KEY.slice(2)}`,
      `key_file: ${KEY}`,
      `key:${KEY}`,
      `  key:${KEY}`,
      `key: "${KEY}`,
      `key: *${KEY}`,
      `key: |${KEY}`,
      `key: !${KEY}`,
      `key: "a" ${KEY}`,
      `${KEY}: a`,
      `send: { key:${KEY} }`,
      `rate: ${KEY}`,
    ].map((line) => withPeer('carrier: udp', line)),
    `[Interface]\nPrivateKey = ${KEY}\n`,
    `${KEY}\n`,
  ])('is in no message: %#', (content) => {
    const message = problems(content);
    expect(message.startsWith('gateway.yaml:')).toBe(true);
    expect(message.includes(KEY.slice(4, 14))).toBe(false);
  });

  test('is not written out, nor taken as a flag', () => {
    const written = describeConfig(load(KEYED).config);
    expect(written.includes(KEY)).toBe(false);
    expect(problems(written)).toEqual(expect.stringContaining('put the secret back'));
    expect(() => settings([`--key=${KEY}`])).toThrow(/^--key: .*use --key-file, or IPCOMP_KEY$/);
  });

  test.each([`${KEY}\n`, `\ufeff${KEY}\r\n\r\n`, Buffer.from(`\ufeff${KEY}\r\n`, 'utf16le')])(
    'is read from a file: %#',
    (content) => {
      const file = scratch()('key', content);
      const [open, closed] = [0o644, 0o640].map(
        (mode) => (chmodSync(file, mode), load(withPeer('carrier: udp', `key_file: ${file}`))),
      );
      expect(open.warnings).toEqual([expect.stringContaining('other users can read')]);
      expect(closed.warnings).toEqual([]);
      expect(Buffer.from(closed.config.peers[0].key)).toEqual(noise(32, 1));
    },
  );

  test('in a configuration that others can read gets a warning', () => {
    const file = scratch()('g.yaml', KEYED);
    chmodSync(file, 0o644);
    expect(settings(['-c', file]).warnings).toEqual([expect.stringContaining('chmod 600')]);
  });
});

test.each([
  [Buffer.from('Z\xfcrich\n', 'latin1'), 'not valid UTF-8'],
  ['\x1b[32msesame\x1b[0m', 'a control character'],
  ['open\nsesame\n', 'more than one short line'],
  ['\n', 'is empty'],
])('a secret that its file would change unseen is refused: %#', (content, message) => {
  expect(() => readSecretFile(scratch()('secret', content), String)).toThrow(message);
});

describe('flags and variables', () => {
  test('a repeated list adds up, and any other repeat is named', () => {
    const { config, warnings } = settings(
      '--endpoint h --allowed-ips 10.0.0.1 --allowed-ips 10.0.0.2 --codec none --codec lzs'.split(' '),
    );
    expect(config.givenAs).toBe('flags');
    expect(config.peers[0].allowedIps.length).toBe(2);
    expect(config.peers[0].send.codec).toBe('lzs');
    expect(warnings).toEqual(['--codec is given more than once; only the last, "lzs", counts']);
    expect(() => settings(['--endpoint', 'a', '--endpoint', 'b'])).toThrow('flags describe one peer');
    expect(() => settings(['-c', 'a', '-c', 'b'])).toThrow('-c is given twice');
  });

  test.each([(text) => `${text}\r`, (text) => `"${text}"`, (text) => `'${text}'\r`, (text) => ` ${text} `])(
    'an env file may wrap each value: %#',
    (wrap) => {
      const tidy = {
        ...VARIABLES,
        IPCOMP_CPI: '300',
        IPCOMP_CODEC: 'lzs',
        IPCOMP_CARRIER: 'udp',
        IPCOMP_KEY: KEY,
      };
      const given = { ...tidy, IPCOMP_ALLOWED_IPS: '["198.51.100.2"]', IPCOMP_RATE: '', IPCOMP_CONFIG: '' };
      const loaded = settings(
        [],
        Object.fromEntries(Object.entries(given).map(([name, text]) => [name, wrap(text)])),
      );
      expect(loaded).toEqual(settings([], tidy));
      expect(loaded.config.givenAs).toBe('variables');
      expect(loaded.config.peers[0].receive[0]).toEqual({ cpi: 300, codec: 'lzs' });
    },
  );

  test.each([
    [
      { IPCOMP_CPI: '300', IPCOMP_RECEIVE_CPI: '400', IPCOMP_RECEIVE_CODEC: 'lzs' },
      '400 lzs, 2 deflate, 3 lzs',
    ],
    [
      { IPCOMP_CPI: '300', IPCOMP_CODEC: 'lzs', IPCOMP_RECEIVE_CODEC: 'deflate' },
      '300 deflate, 2 deflate, 3 lzs',
    ],
    [{ IPCOMP_CPI: '2', IPCOMP_RECEIVE_CODEC: 'lzs' }, '3 lzs, 2 deflate'],
    [{ IPCOMP_RECEIVE_CODEC: 'none' }, '2 deflate, 3 lzs'],
  ])('%j accepts %s', (variables, accepted) => {
    const [{ receive }] = fromVariables(variables).config.peers;
    expect(receive.map(({ cpi, codec }) => `${cpi} ${codec}`).join(', ')).toBe(accepted);
  });

  test("a misspelt variable is a warning, and an orchestrator's is not", () => {
    const strays = {
      IPCOMP_LEVLE: 'best',
      ipcomp_level: 'best',
      IPCMOP_LEVEL: 'best',
      'IPCOMP_LEVEL ': 'best',
    };
    const theirs = { IPCOMP_SERVICE_HOST: 'h', IPCOMP_PORT: 'tcp://h:1', IPCOMP_PORT_1_TCP_PROTO: 'tcp' };
    expect(fromVariables({ ...strays, ...theirs }).warnings).toEqual(
      Array(4).fill(expect.stringContaining('did you mean IPCOMP_LEVEL?')),
    );
    expect(() => settings([], { IPCOMP_ENDPIONT: 'h' })).toThrow('did you mean IPCOMP_ENDPOINT?');
  });

  test("an env file's byte-order mark does not hide its first variable", () => {
    expect(fromVariables({ '\ufeffIPCOMP_LEVEL': 'best' })).toEqual(fromVariables({ IPCOMP_LEVEL: 'best' }));
  });

  test('beside a file, only the state folder counts', () => {
    const [plain, own] = [PEER, `state_dir: /own\n${PEER}`].map((content) => scratch()('g.yaml', content));
    const variables = { IPCOMP_STATE_DIR: '/variable', IPCOMP_LEVEL: 'best' };
    const loaded = [
      ['-c', plain],
      ['-c', own],
      ['-c', own, '--state-dir', '/flag'],
    ].map((args) => settings(args, variables));
    expect(loaded.map(({ config }) => config.stateDir)).toEqual(['/variable', '/own', '/flag']);
    expect(loaded[0].warnings).toEqual([
      expect.stringContaining('IPCOMP_LEVEL: this has no effect beside a file'),
    ]);
  });

  test('a remedy is worded as the settings were given', () => {
    expect(['file', 'flags', 'variables'].map((way) => formatSetting(way, 'receive.cpi', 400))).toEqual([
      'receive.cpi: 400',
      '--receive-cpi 400',
      'IPCOMP_RECEIVE_CPI=400',
    ]);
    expect(formatSetting('flags', 'key')).toBe('IPCOMP_KEY');
    expect(formatSetting('flags', 'adaptive', false)).toBe('adaptive: false (in a configuration file)');
  });

  test('the key of each is in the reference', () => {
    const page = readFileSync('docs/configuration.md', 'utf8');
    const keys = FLAGS.map(({ key }) => key.replace('peers.0.', '').replace(/^(receive|ppp)\..*/, '$1'));
    expect(keys.filter((key) => !page.includes(`\`${key}\``))).toEqual([]);
  });
});
