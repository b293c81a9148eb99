import { readFileSync, readdirSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { describeConfig } from '../../src/config/describe.js';
import { flagSource } from '../../src/config/flag-source.js';
import { loadConfig } from '../../src/config/load.js';
import { yamlSource } from '../../src/config/yaml-source.js';
import { InputError } from '../../src/errors.js';
import { damaged } from '../support/arbitrary.js';
import { scratch } from '../support/cli.js';
import { PEER, load, problems, withPeer } from './support.js';

test.each(readdirSync('config'))('the example %s is valid, and means the same when written out', (name) => {
  const { config, warnings } = loadConfig(yamlSource(`config/${name}`));
  expect(load(describeConfig(config)).config).toEqual(config);
  expect(warnings).toEqual([]);
});

test('the defaults', () => {
  expect(describeConfig(load(PEER).config)).toBe(readFileSync('test/fixtures/defaults.yaml', 'utf8'));
});

describe('files as people save them', () => {
  const TIDY = withPeer('send: { codec: lzs, cpi: 61441 }', 'receive: [{ cpi: 3, codec: lzs }]');
  const utf16 = (text) => Buffer.from(text, 'utf16le');
  test.each([
    ['a BOM', `\ufeff${TIDY}`],
    ['CRLF', TIDY.replaceAll('\n', '\r\n')],
    ['CR', TIDY.replaceAll('\n', '\r')],
    ['UTF-16', utf16(`\ufeff${TIDY}`)],
    ['big-endian UTF-16', utf16(`\ufeff${TIDY}`).swap16()],
    ['Latin-1 in a comment', Buffer.from(`# Z\xfcrich\n${TIDY}`, 'latin1')],
    ['capitals', TIDY.replaceAll('lzs', 'LZS')],
    ['hexadecimal', TIDY.replace('61441', '0xF001')],
    ['a quoted number', TIDY.replace('cpi: 3', 'cpi: "3"')],
    ['one address, without a list or a length', TIDY.replace('[198.51.100.2/32]', '198.51.100.2')],
    ['a well-known CPI alone', TIDY.replace('[{ cpi: 3, codec: lzs }]', '{ cpi: 3 }')],
    ['empty sections', `interface:\nmetrics:\n${TIDY}`],
  ])('%s', (_, content) => expect(load(content).config).toEqual(load(TIDY).config));

  test('UTF-16 without a BOM is refused, with the remedy', () => {
    expect(problems(utf16(TIDY))).toMatch(/^gateway.yaml:1: .*byte-order mark; .*save it as UTF-8$/);
  });
});

test('all problems are given at once, in the order of the file', () => {
  const content = `interface:\n  mtu: huge\n${withPeer('treshold: 5', 'send: { cpi: 100 }', 'receive:', '  - { cpi: 2, codec: lzs }')}`;
  expect(problems(content).split('\n')).toEqual([
    'gateway.yaml:2: interface.mtu: "huge" is not a whole number; use a whole number from 576 to 65000',
    'gateway.yaml:7: peers[0].treshold: unknown key; did you mean threshold?',
    'gateway.yaml:8: peers[0].send.cpi: 100 is reserved by RFC 3173; use 2, 3, or 256 to 65535',
    'gateway.yaml:10: peers[0].receive[0].cpi: 2 is the well-known CPI of deflate; for lzs use 3, or 256 to 65535',
  ]);
});

test('a bad value does not hide what is missing or repeated', () => {
  const twice = `interface: { mtu: x }\n${withPeer('threshold: x')}  - { name: b, adaptive: x }\n`;
  expect(
    problems(twice)
      .match(/(?<=^\S+ )\S+(?=:)/gm)
      .sort(),
  ).toEqual([
    'interface.mtu',
    'peers[0].threshold',
    'peers[1].adaptive',
    'peers[1].allowed_ips',
    'peers[1].endpoint',
    'peers[1].name',
  ]);
});

const SECOND = '  - name: c\n    endpoint: 192.0.2.3\n    allowed_ips: [198.51.100.3]\n';
test.each([
  ['', ':1: peers: there are none'],
  ['- a\n- b', 'expected a section'],
  [PEER.replace('allowed_ips', 'AllowedIPs'), 'did you mean allowed_ips?'],
  [PEER.replace('    endpoint: 192.0.2.2\n', ''), ':2: peers[0].endpoint: this key is missing'],
  [PEER.replace('name: b\n    ', ''), ':2: peers[0].name: this key is missing'],
  [PEER.replace('2/32', '2/24'), 'use 198.51.100.0/24 for the network, or 198.51.100.2 for the one host'],
  [PEER.replace('/32', '/33'), 'from 0 to 32'],
  [PEER.replace('192.0.2.2', '192.0.2.010'), 'leading zero'],
  [PEER.replace('192.0.2.2', '192.0.2.256'), 'not an address or host name'],
  [PEER.replace('192.0.2.2', '192.0.2.2:500'), 'carrier ip has no ports'],
  [PEER.replace('192.0.2.2', '[2001:db8::2]:500'), ':3: not valid YAML'],
  [PEER.replace('192.0.2.2', 'fe80::1'), 'link-local'],
  [PEER.replace('    endpoint', '\tendpoint'), ':3: the line has a tab in its indentation'],
  [`\`\`\`yaml\n${PEER}`, ':1: the line has a Markdown fence'],
  [PEER.replace('    endpoint', '\u00a0\u00a0\u00a0\u00a0endpoint'), ':3: the line has a no-break space'],
  [PEER.replace('name: b', 'name: \u201cb\u201d'), ':2: the line has a typographic quotation mark'],
  [Buffer.from(PEER.replace('name: b', 'name: Z\xfcrich'), 'latin1'), 'save the file as UTF-8'],
  [withPeer('name: again'), ':5: this key is given twice'],
  [withPeer('codec: lzs'), 'it belongs under send'],
  [withPeer('constructor: 1'), 'unknown key'],
  [withPeer('send: { codec: delfate }'), 'did you mean deflate?'],
  [withPeer('send: { cpi: 0300 }'), 'could be octal or decimal'],
  ...[0, 1, 4, 63, 64, 255].map((cpi) => [
    withPeer(`send: { cpi: ${cpi} }`),
    `${cpi} is reserved by RFC 3173`,
  ]),
  [withPeer('send: { cpi: 65536 }'), 'out of range'],
  [withPeer('receive: [{ cpi: 300 }]'), 'say which codec'],
  [withPeer('receive: [{ cpi: 300, codec: lzs }, { cpi: 300, codec: deflate }]'), '300 is already accepted'],
  [withPeer('send: { dictionary: a.dict, cpi: 300 }'), 'a dictionary needs a private CPI'],
  [withPeer('send: { dictionary: b.dict }'), 'b.dict: no such file'],
  [withPeer('send: { dictionary: gateway.yaml }'), 'gateway.yaml: this is not a dictionary'],
  [withPeer('mode: transport'), 'only traffic for the endpoint'],
  [withPeer('exclude: [{}]'), 'the rule is empty'],
  [withPeer('exclude: [{ protocol: icmp, port: 5 }]'), 'only tcp, udp and sctp have ports'],
  [
    withPeer('carrier: ppp', 'ppp: { mru: 296 }').replace('198.51.100.2/32', 'fd00::2'),
    'ppp.mru: IPv6 needs at least 1280',
  ],
  [withPeer('ppp: { mru: 500 }'), 'needs "carrier: ppp"'],
  [withPeer('carrier: ppp', 'ppp: { lzs: { check: none, histories: 1 } }'), 'RFC 1974 allows only 0'],
  [`workers: 2\n${withPeer('carrier: ppp')}`, 'set "workers: 1"'],
  [`interface: { mtu: 1000, addresses: "2001:db8::1/64" }\n${PEER}`, 'IPv6 needs at least 1280'],
  [`interface: { name: "a b" }\n${PEER}`, 'cannot name an interface'],
  [PEER + SECOND.replace('name: c', 'name: b'), ':5: peers[1].name: the name "b" already belongs'],
  [PEER + SECOND.replace('2.3', '2.2'), ':6: peers[1].endpoint: 192.0.2.2 already belongs'],
  [PEER + SECOND.replace('100.3', '100.2'), ':7: peers[1].allowed_ips[0]: 198.51.100.2/32 already belongs'],
])('problem %#: %j says %j', (content, message) => expect(problems(content)).toContain(message));

test('a dictionary lowers the threshold, takes its CPI from its hash, and is accepted too', () => {
  const [{ threshold, send, receive }] = load(withPeer('send: { dictionary: a.dict }')).config.peers;
  expect(threshold).toBe(20);
  expect(send.cpi).toBeGreaterThanOrEqual(61440);
  expect(receive.map(({ cpi }) => cpi)).toEqual([2, 3, send.cpi]);
});

test('a key that the carrier has no use for is a warning', () => {
  expect(load(withPeer('carrier: ppp', 'threshold: 5')).warnings).toEqual([
    expect.stringContaining(':6: peers[0].threshold: this has no effect'),
  ]);
});

test('any bytes give a configuration or a clear refusal', () => {
  const file = scratch();
  fc.assert(
    fc.property(
      damaged(...readdirSync('config').map((name) => readFileSync(`config/${name}`))),
      (content) => {
        try {
          expect(loadConfig(yamlSource(file('any.yaml', content))).config.peers.length).toBeGreaterThan(0);
        } catch (error) {
          expect(error instanceof InputError).toBe(true);
          expect(error.message).toEqual(expect.stringContaining('any.yaml:'));
        }
      },
    ),
    { numRuns: 500 },
  );
});

describe('flags', () => {
  const fromFlags = (values) => loadConfig(flagSource(new Map(Object.entries(values)))).config;
  const BASE = { endpoint: '192.0.2.2', 'allowed-ips': '198.51.100.2', 'peer-name': 'b' };

  test('stand in for a file, and a CPI that is sent is accepted', () => {
    const file = withPeer(
      'send: { codec: lzs, cpi: 300 }',
      'receive: [{ cpi: 300, codec: lzs }, { cpi: 2 }, { cpi: 3 }]',
    );
    expect(fromFlags({ ...BASE, codec: 'lzs', cpi: '300' })).toEqual({
      ...load(file).config,
      givenAs: 'flags',
    });
  });

  test('a problem names the flag and its variable, once', () => {
    expect(() => fromFlags({ ...BASE, cpi: '100' })).toThrow(/^--cpi \(IPCOMP_CPI\): 100 is reserved[^\n]*$/);
    expect(() => fromFlags({ endpoint: '192.0.2.2' })).toThrow(
      '--allowed-ips (IPCOMP_ALLOWED_IPS): this key is missing',
    );
  });
});
