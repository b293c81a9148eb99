// Removing a site, keeping sites apart, and the changes that commands make to a configuration's text.
import { readFileSync, statSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { withItem, withKeyFiles, withoutPeer } from '../../src/cli/edit.js';
import { yamlSource } from '../../src/config/yaml-source.js';
import { formatIdentifier } from '../../src/session/encrypted/messages.js';
import { callerIdOf } from '../../src/session/removed.js';
import { ipcomp, scratch } from '../support/cli.js';
import { noise } from '../support/data.js';
import { keyOf } from '../support/encryption.js';
import { Network } from '../support/network.js';
import { udp } from '../support/packets.js';

const NAMES = ['one', 'two', 'three'];

/** A hub with three sites. `own` gives the hub's keys for each. */
function fleet(own = () => ({}), encrypt = true) {
  const net = new Network();
  const shared = (name) => ({ carrier: 'udp', key: keyOf(name), encrypt });
  const peers = NAMES.map((name, i) => ({
    name,
    allowed_ips: [`10.8.0.${i + 2}`],
    ...shared(name),
    ...own(name),
  }));
  net.hub = net.add('203.0.113.2', { interface: { addresses: ['10.8.0.1/24'] }, peers });
  net.sites = NAMES.map((name, i) =>
    net.add(`192.0.2.${i + 1}`, {
      interface: { addresses: [`10.8.0.${i + 2}/24`] },
      peers: [{ name: 'hub', endpoint: '203.0.113.2', allowed_ips: ['10.0.0.0/8'], ...shared(name) }],
    }),
  );
  return net.wait(2000).forget();
}

test('nothing passes between two sites that both have isolate, and the sender is told', () => {
  const net = fleet((name) => ({ isolate: name !== 'three' }));
  const [toTwo, ...others] = ['10.8.0.3', '10.8.0.4', '10.8.0.1', '10.1.0.9'].map((to) =>
    udp(noise(20), { from: '10.8.0.2', to }),
  );
  const fromThree = udp(noise(20), { from: '10.8.0.4', to: '10.8.0.2' });
  net.sites[0].send(toTwo, ...others);
  net.sites[2].send(fromThree);
  expect(net.wait(1000).hub.delivered).toEqual([...others, fromThree]);
  expect(net.hub.drops).toEqual(['isolated']);
  expect(net.sites[0].delivered.map((packet) => [packet[9], packet[20], packet[21]])).toEqual([[1, 3, 13]]);
});

test.each([true, false])(
  'a removed site that calls is named, and gets no answer to it; encrypt: %s',
  (encrypt) => {
    const net = fleet(undefined, encrypt);
    const { entries } = net.hub;
    const id = formatIdentifier(callerIdOf(Buffer.from(keyOf('one'), 'base64'), encrypt));
    const removed = [{ name: 'one', key_ids: [id] }];
    net.hub.reload({ ...entries, peers: entries.peers.slice(1), removed });
    net.sites[0].start();
    expect(net.wait(120_000).hub.problems).toMatchObject([
      { kind: 'removed_site', cause: 'one, which was removed, calls from 192.0.2.1, and is refused' },
    ]);

    net.hub.reload({ ...entries, removed });
    net
      .wait(60_000)
      .forget()
      .sites[0].send(udp(noise(20), { from: '10.8.0.2', to: '10.8.0.1' }));
    expect(net.wait(1000).hub.delivered).toHaveLength(1);
    expect(net.hub.problems).toEqual([]);
  },
);

describe.each([
  [
    'a block',
    '# top\npeers:\n  - name: a # first\n    key_file: a.key # its key\n    allowed_ips:\n      - 10.0.0.1\n    # of a\n\n  # before b\n  - name: b\n    key_file:\n      - b.key\n      - c.key\n    encrypt: true\n\n  -\n    name: c\n    key: abc\nworkers: 1 # last\n',
  ],
  [
    'a block with no indent, or last line break',
    'workers: 1\npeers:\n- {name: a, key_file: a.key}\n- name: b\n  key_file: [b.key, c.key]\n- name: "c"\n  key: abc',
  ],
  [
    'JSON',
    '{"peers": [{"name": "a", "key_file": "a.key"},\n {"name": "b", "key_file": ["b.key"]}, {"name": "c", "key": "abc"}], "workers": 1}\n',
  ],
])('in %s', (_, text) => {
  const before = parse(text);

  test.each(['a', 'b', 'c'])('only %s is removed, or has its keys changed', (name) => {
    expect(parse(withoutPeer(text, name))).toEqual({
      ...before,
      peers: before.peers.filter((peer) => peer.name !== name),
    });
    for (const files of [['x, y.key'], ['new #1.key', 'old.key']]) {
      const changed = (peer) =>
        peer.name === name
          ? { ...peer, key: undefined, key_file: files.length > 1 ? files : files[0] }
          : peer;
      expect(parse(withKeyFiles(text, name, files))).toEqual({ ...before, peers: before.peers.map(changed) });
    }
  });

  test('a list is made, and grows', () => {
    const items = [{ name: 'a: #', key_ids: ['0a'] }, { name: 'b' }, { name: 'c' }];
    const after = items.reduce((each, item) => withItem(each, 'removed', item, 'Why.'), text);
    expect(parse(after)).toEqual({ ...before, removed: items });
  });
});

test("remove keeps the file's comments, line ends and mode, and the next site gets another address", () => {
  const file = scratch();
  const run = (...args) => ipcomp(args, { cwd: file('') });
  run('init', '--hub-endpoint', 'hub.example.net', '--site', 'vessel');
  const one = readFileSync(file('hub.yaml'), 'utf8');
  run('init', '--add-to', 'hub.yaml', '--site', 'truck');
  file('hub.yaml', readFileSync(file('hub.yaml'), 'utf8').replaceAll('\n', '\r\n'));
  const { mode } = statSync(file('hub.yaml'));

  expect(run('remove', '-c', 'hub.yaml', 'truck')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('reload ipcomp@hub'),
  });
  expect(
    readFileSync(file('hub.yaml'), 'utf8').startsWith(`${one}\n# Sites that`.replaceAll('\n', '\r\n')),
  ).toBe(true);
  expect(statSync(file('hub.yaml')).mode).toBe(mode);
  run('init', '--add-to', 'hub.yaml', '--site', 'van');
  expect(parse(readFileSync(file('hub.yaml'), 'utf8'))).toMatchObject({
    peers: [{ isolate: true }, { name: 'van', allowed_ips: ['10.108.0.4/32'], isolate: true }],
    removed: [{ name: 'truck', allowed_ips: ['10.108.0.3/32'] }],
  });
  expect(readFileSync(file('van.yaml'), 'utf8')).not.toContain('isolate');
});

test("a hub's file may hold 12,000 sites as init writes them, but not a million brackets", () => {
  const file = scratch();
  ipcomp(['init', '--hub-endpoint', '192.0.2.1', '--site-networks', '10.2.0.0/24'], { cwd: file('') });
  const [head, site] = readFileSync(file('hub.yaml'), 'utf8').split(/(?<=^peers:\n)/m);
  // The fence is found after the size has been judged, and before the slow parse.
  const read = (text) => () => yamlSource(file('large.yaml', `${text}\n\`\`\`\n`));
  expect(read(head + `${site}\n`.repeat(12_000))).toThrow('a Markdown fence');
  expect(read(`a: ["#", ${'[]'.repeat(500_000)}]`)).toThrow('words and lines');
});
