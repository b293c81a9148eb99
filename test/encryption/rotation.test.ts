// Replacing a key, between a site `a` and its hub `b`.
import { describe, expect, test } from 'vitest';
import { VERSION } from '../../src/version.js';
import { scratch } from '../support/cli.js';
import { noise } from '../support/data.js';
import { keyOf, kindOf } from '../support/encryption.js';
import { configFrom, twoSites } from '../support/network.js';
import { udp } from '../support/packets.js';
import { INNER } from '../support/sites.js';

const BACK = { from: INNER[4].to, to: INNER[4].from };

function pair(options) {
  const file = scratch();
  const [OLD, NEW, WRONG] = ['old', 'new', 'wrong'].map((name) => file(`${name} key`, keyOf(name)));
  const peer = { carrier: 'udp', encrypt: true, history: 'full', key_file: OLD };
  return Object.assign(twoSites({ peer, b: { endpoint: undefined }, ...options }), { OLD, NEW, WRONG, file });
}

/** Sends a packet each way every 20 ms. Returns how many have not arrived a second later. */
function lostIn(net, ms, each = () => {}) {
  net.forget();
  for (let at = 0; at < ms; at += 20) {
    each(at);
    net.a.send(udp(noise(50, at)));
    net.b.send(udp(noise(50, at), BACK));
    net.wait(20);
  }
  net.wait(1000);
  return ms / 10 - net.a.delivered.length - net.b.delivered.length;
}

function placeInUse({ peer, net }) {
  const { key_id: id, key_ids: ids } = peer.session.status(net.now);
  return ids.indexOf(id);
}
const kinds = ({ problems }) => problems.map(({ kind }) => kind).filter((kind) => kind !== 'not_saving');

describe.each(['a', 'b'])('when %s has the new key first', (name) => {
  const ends = (net) => (name === 'a' ? [net.a, net.b] : [net.b, net.a]);

  test('no packet is lost, and the old key is refused at the end', () => {
    const net = pair();
    const [first, second] = ends(net);
    const steps = {
      1000: () => first.change({ key_file: [net.NEW, net.OLD] }),
      4000: () => {
        expect([placeInUse(first), ...kinds(first), ...kinds(second)]).toEqual([1]);
        second.change({ key_file: [net.NEW, net.OLD] });
      },
      5000: () => {
        expect([first, second].map(placeInUse)).toEqual([0, 0]);
        first.change({ key_file: net.NEW });
      },
      6000: () => second.change({ key_file: net.NEW }),
    };
    expect(lostIn(net, 8000, (at) => steps[at]?.())).toBe(0);
    expect(net.a.status.history.active).toBe(true);

    net.a.entries.peers[0].key_file = net.OLD;
    net.a.start();
    expect(lostIn(net, 2000)).toBe(200);
  });

  test('a wrong copy is named, and the old key goes on through a restart of either end', () => {
    const net = pair();
    const [first, second] = ends(net);
    first.change({ key_file: [net.NEW, net.OLD] });
    second.change({ key_file: [net.WRONG, net.OLD] });
    expect(lostIn(net, 2000)).toBe(0);
    for (const end of [first, second]) {
      end.start();
      lostIn(net, 2000);
      expect(lostIn(net, 1000)).toBe(0);
      expect([first, second].map(kinds)).toEqual([['new_key_mismatch'], ['new_key_mismatch']]);
    }
    second.change({ key_file: [net.NEW, net.OLD] });
    expect(lostIn(net, 1000)).toBe(0);
    expect(placeInUse(first)).toBe(0);
  });

  test.each([0, 1, 2, 3].flatMap((step) => ['a', 'b'].map((end) => [step, end])))(
    'a power cut after step %i, at %s, strands nobody',
    (last, end) => {
      const net = pair();
      for (let step = 0; step <= last; step++) {
        ends(net)[step % 2].change({ key_file: step < 2 ? [net.NEW, net.OLD] : net.NEW });
        net.wait(step < last ? 1000 : 60);
      }
      net[end].start();
      lostIn(net, 3000);
      expect(lostIn(net, 1000)).toBe(0);
    },
  );
});

test('an idle pair moves to the new key under loss, and then sends no more handshakes', () => {
  const net = pair();
  net.fate = () => (net.random() < 0.2 ? [] : [300]);
  for (const end of [net.a, net.b]) end.change({ key_file: [net.NEW, net.OLD] });
  net.wait(60_000);
  expect([net.a, net.b].map(placeInUse)).toEqual([0, 0]);
  net.fate = () => [300];
  expect(
    net
      .forget()
      .wait(600_000)
      .wire.map(({ bytes }) => kindOf(bytes)),
  ).not.toContain('initiation');
});

test('one file of two that cannot be used is left out; two, or one alone, are an error', () => {
  const { a, OLD, file } = pair();
  const keysWith = (files) =>
    configFrom({ ...a.entries, peers: [{ ...a.entries.peers[0], key_file: files }] }).peers[0].keyFiles;
  const [cut, missing] = [file('cut', keyOf('new').slice(0, 20)), file('missing')];
  for (const files of [[cut, OLD], [missing, OLD], [OLD, OLD], [OLD]]) expect(keysWith(files)).toEqual([OLD]);
  for (const files of [[cut, missing], missing]) expect(() => keysWith(files)).toThrow('cannot be read');
  expect(() => keysWith([OLD, OLD, OLD])).toThrow('at most 2');
});

test("each end knows the other's release, whichever made the handshake", () => {
  const net = pair();
  const versions = () => [net.a, net.b].map(({ peer }) => peer.session.peerVersion);
  expect(versions()).toEqual([VERSION, VERSION]);
  const { route } = net.b.peer.path;
  const { worker, peer } = net.b.start();
  worker.run(() => (peer.link.moveTo(route), worker.timers.update(peer)));
  expect(peer.session.peerVersion).toBeUndefined();
  net.wait(1000);
  expect(versions()).toEqual([VERSION, VERSION]);
});
