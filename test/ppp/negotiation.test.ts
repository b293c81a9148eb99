import { describe, expect, test } from 'vitest';
import { noise, prose, seeded } from '../support/data.js';
import { join, udp } from '../support/packets.js';
import {
  ACK,
  CCP,
  CODE_REJECT,
  ECHO,
  ECHO_REPLY,
  IPCP,
  IPV6CP,
  LCP,
  NAK,
  PROTOCOL_REJECT,
  REJECT,
  REQUEST,
  RESET,
  TERMINATE,
  TERMINATE_ACK,
  facing,
  optionsOf,
  read,
} from '../support/ppp-peer.js';
import { simulation } from '../support/ppp.js';

const HOUR = 3_600_000;
const TEXT = udp(prose(400));
const up = (settings) =>
  facing({ ipv6: false, ...settings })
    .open(LCP, '0506 01020304')
    .open(IPCP);

/** Hands the link each frame that it sends from now on, when called. */
function loop(peer, from = peer.end.sent.length) {
  return () => {
    for (let count = 0; from < peer.end.sent.length; count++) {
      expect(count).toBeLessThan(100);
      peer.end.take(peer.end.sent[from++], peer.now);
      expect(peer.link.lcp.isOpen && peer.link.status.problem).toBeFalsy();
    }
  };
}

describe('a looped line', () => {
  const auth = { require: { method: 'chap', name: 'b', secret: 's' } };
  test.each([{}, { auth }])('is named, and never opens in an hour: %j', (settings) => {
    const peer = facing(settings);
    const reflect = loop(peer, 0);
    reflect();
    peer.wait(HOUR, reflect);
    expect(peer.link.status.problem.kind).toBe('ppp_looped');
    expect(peer.all(LCP, ACK)).toEqual([]);
    expect(peer.all(LCP, REJECT)).toEqual([]);
    expect(peer.wait(20_000).open(LCP).link.status).toEqual({ state: 'negotiating' });
  });

  test('is no longer blamed once it falls silent', () => {
    const peer = facing();
    loop(peer, 0)();
    expect(peer.link.status.problem.kind).toBe('ppp_looped');
    expect(peer.wait(70_000).link.status.problem).toBe(undefined);
  });

  test.each([
    ['plain packets', undefined, false],
    ['Deflate', '1a047800', false],
    ['a method that we do not receive', '1105000103', false],
    ['no magic number', undefined, true],
  ])('is noticed while traffic flows, with %s and no keepalive', (_, method, noMagic) => {
    const peer = facing();
    if (noMagic) peer.answer(LCP, REJECT, optionsOf(peer.last(LCP).data)[1]);
    peer.open(LCP).open(IPCP);
    if (method) peer.open(CCP, method);
    const reflect = loop(peer);
    while (peer.now < 4000) {
      peer.wait(100).end.send(TEXT);
      reflect();
    }
    expect(peer.link.status).toMatchObject({ state: 'down', problem: { kind: 'ppp_looped' } });
  });

  test('is not suspected of ordinary traffic, nor of a peer that copies our magic number', () => {
    const peer = up().wait(10_000);
    const { data, id } = peer.last(LCP, ECHO);
    peer.say(LCP, ECHO_REPLY, data, id);
    peer.end.send(TEXT);
    peer.end.take(join('21', udp(prose(9), { from: '198.51.100.2' })), peer.now);
    expect(peer.link.status.state).toBe('up');
    expect(peer.all(LCP, ECHO).length).toBe(1);
  });
});

describe('what we offer in CCP', () => {
  const [DEFLATE, STAC, MANY] = ['1a047800', '1105000103', '1105000802'];
  const many = { compression: ['lzs', 'deflate'], lzs: { histories: 8, check: 'crc' } };
  const lzs = { compression: ['lzs'] };
  test.each([
    [
      'a rejected Stac option falls back to the default',
      many,
      [REJECT, REJECT, REJECT],
      [MANY, STAC, DEFLATE, ''],
    ],
    ['so does extended mode', { ...lzs, lzs: { check: 'extended' } }, [REJECT], ['1105000104', STAC]],
    [
      'a history with no check is never adopted',
      many,
      ['1105000100', '1105000100'],
      [MANY, STAC, '1105000000'],
    ],
    ['no history with no check is', lzs, ['1105000000'], [STAC, '1105000000']],
    ['a Nak of Deflate that names Stac is followed', {}, ['1105000104'], [DEFLATE, '1105000104']],
    ['and the other way round', many, ['1a044800'], [MANY, '1a044800']],
    ['but not to a method that is not allowed', { compression: ['deflate'] }, [STAC], [DEFLATE, '']],
    ['a Nak that names an unknown method moves on', {}, ['120600000001'], [DEFLATE, STAC]],
    ['so does one that repeats our request', {}, [DEFLATE, STAC], [DEFLATE, STAC, '']],
    ['more histories than we allow are cut down', lzs, ['1105ffff01'], [STAC, '1105000101']],
  ])('%s', (_, settings, answers, offers) => {
    const peer = up(settings);
    for (const each of answers) peer.answer(CCP, ...(each === REJECT ? [REJECT] : [NAK, each]));
    expect(peer.all(CCP, REQUEST).map(({ data }) => data)).toEqual(offers);
  });
});

describe('a protocol that the peer does not want', () => {
  test.each([CCP, IPV6CP])(
    '%s, answered with Terminate-Ack, is not asked for again until the peer asks',
    (protocol) => {
      const peer = up({ ipv6: true });
      peer.answer(protocol, TERMINATE_ACK, '');
      peer.wait(HOUR);
      expect(peer.all(protocol).length).toBe(10);
      expect(peer.link.wakeAt).toEqual(Infinity);
      expect(peer.say(protocol, REQUEST).map(({ code }) => code)).toEqual([REQUEST, ACK]);
    },
  );

  test.each([
    ['silence', () => {}, 30],
    ['an Ack, and no request of its own', (peer) => peer.answer(CCP, ACK), 30],
    ['a Code-Reject', (peer) => peer.say(CCP, CODE_REJECT, '01010004'), 1],
    ['a Protocol-Reject', (peer) => peer.say(LCP, PROTOCOL_REJECT, CCP), 1],
  ])('%s ends the requests', (_, answer, count) => {
    const peer = up();
    answer(peer);
    peer.wait(HOUR, () => answer(peer));
    expect(peer.all(CCP, REQUEST).length).toEqual(count);
    expect(peer.link.wakeAt).toEqual(Infinity);
  });

  test('after a Protocol-Reject of an open CCP, not even a Terminate-Request is sent', () => {
    const peer = up().open(CCP, '1a047800');
    const before = peer.all(CCP);
    peer.say(LCP, PROTOCOL_REJECT, CCP);
    expect(peer.wait(HOUR).all(CCP)).toEqual(before);
    expect(peer.end.send(TEXT)).toBe('plain');
  });

  test('with no IP version left that is a problem, and traffic tries again', () => {
    const peer = up();
    peer.say(IPCP, TERMINATE);
    expect(peer.wait(HOUR).link.status).toMatchObject({
      state: 'negotiating',
      problem: { kind: 'ppp_negotiation' },
    });
    expect(peer.end.send(TEXT)).toBe('link_down');
    expect(peer.wait(0).all(IPCP, REQUEST)).toHaveLength(2);
    expect(peer.open(IPCP).link.status).toEqual({ state: 'up' });
  });

  test('rejected echo requests stop, and the link stays up', () => {
    const peer = up({ echoMs: 1000 });
    peer.say(LCP, CODE_REJECT, '09010008 00000000');
    expect(peer.wait(60_000).link.status.state).toBe('up');
    expect(peer.all(LCP, ECHO).length).toBe(1);
  });

  test.each([
    ['rejected', 0],
    ['ignored', 12],
  ])('where Reset-Requests are %s, CCP is negotiated again', (how, requests) => {
    const peer = up().open(CCP);
    if (how === 'rejected') peer.say(CCP, CODE_REJECT, '0e010004');
    peer.end.take(join('fd 0009 00'));
    peer.wait(100_000);
    expect(peer.all(CCP, RESET)).toHaveLength(requests);
    expect(peer.open(CCP).link.status.receiving.codec).toBe('deflate');
    expect(peer.all(CCP, REQUEST).length).toBeGreaterThan(1);
  });
});

test('a Reject of what we did not ask for is discarded', () => {
  expect(facing().answer(LCP, REJECT, '0506 00000001')).toEqual([]);
});

test("echoes with a stranger's magic number do not keep the link up", () => {
  const states = ['01020304', '0a0b0c0d'].map((magic) => {
    const peer = up({ echoMs: 1000 });
    return peer.wait(6000, () => peer.say(LCP, ECHO, magic)).link.status.state;
  });
  expect(states).toEqual(['up', 'down']);
});

test.each([
  ['we terminate', (world) => world.a.link.lcp.terminate()],
  ['the peer terminates', (world) => world.b.link.lcp.terminate()],
  ['the line is lost', (world) => world.a.link.stop()],
  ['the peer falls silent', (world) => (world.faults = { loss: 1 })],
])('the link is not said to be up while it is torn down: %s', (_, end) => {
  const world = simulation().run(200);
  world.a.states.length = 0;
  end(world);
  expect(new Set(world.run(5000).a.states)).toEqual(new Set(['down']));
});

describe('our address', () => {
  const asking = () => facing({ localAddress: undefined }).open(LCP);

  test('is asked for, and held for as long as IPCP is open', () => {
    const peer = asking();
    peer.answer(IPCP, NAK, '0306 c6336407');
    expect(peer.all(IPCP, REQUEST).map(({ data }) => data)).toEqual(['030600000000', '0306c6336407']);
    expect(peer.link.status.address).toBeUndefined();
    expect(join(peer.open(IPCP).link.status.address)).toEqual(join('c6336407'));
    peer.say(LCP, TERMINATE);
    expect(peer.link.status.address).toBeUndefined();
  });

  test.each([
    [ACK, '030600000000'],
    [REJECT, '030600000000'],
    [NAK, '030600000000'],
    [NAK, '03067f000001'],
    [NAK, '0306e0000001'],
    [NAK, '0306ffffffff'],
  ])('is done without, after answer %i with %s', (code, data) => {
    const peer = asking();
    peer.answer(IPCP, code, data);
    expect(peer.open(IPCP).link.status).toEqual({ state: 'up' });
  });

  test('is never taken in place of a configured one', () => {
    const peer = facing().open(LCP);
    peer.answer(IPCP, NAK, '0306 c6336407');
    expect(peer.open(IPCP).link.status).toEqual({ state: 'up' });
    expect(peer.end.warnings).toEqual([expect.stringContaining('wants our address to be 198.51.100.7')]);
  });
});

describe('a scripted peer that Naks, rejects or ignores options at random', () => {
  const WISHES = {
    [LCP]: [
      '01040240',
      '010405dc',
      '020600000000',
      '0305c22381',
      '0408c02500000064',
      '050601020304',
      '050600000000',
      '0702',
      '0802',
    ],
    [IPCP]: ['0206002d0f01', '0206002d0000', '02040037', '030600000000', '0306c6336402', '810600000000'],
    [IPV6CP]: ['010a0000000000000000', '010a0102030405060708'],
    [CCP]: ['1a047800', '1a040800', '1105000103', '1105000100', '1105000904', '11060001030f', '120600000001'],
  };

  /** Plays until the link has no timer left, or for ten minutes. A `stubborn` peer never gives an Ack. */
  function play(seed, stubborn) {
    const random = seeded(seed);
    const pick = (items) => items[Math.floor(random() * items.length)];
    const some = (items, share) => items.filter(() => random() < share);
    const peer = facing({
      vanJacobson: true,
      mru: pick([1500, 1400]),
      compression: pick([['deflate', 'lzs'], ['lzs', 'deflate'], ['lzs'], []]),
      lzs: { histories: pick([1, 8]), check: pick(['sequence', 'crc']) },
      auth: pick([undefined, { name: 'a', secret: 's' }]),
      ...pick([{}, { localAddress: undefined }]),
    });
    const malice = pick([0.2, 0.5, 0.8]);
    const wishes = {};
    const granted = {};
    const acked = {};
    const ask = (protocol) => peer.say(protocol, REQUEST, wishes[protocol].join(''));
    const otherValue = (each) => each.slice(0, 4) + noise(each.length / 2 - 2, random()).toString('hex');

    function takeRequest({ protocol, id, data }) {
      const fussy = stubborn.includes(protocol) || random() < malice;
      const disliked = some(optionsOf(data), 0.5);
      const move = fussy ? pick(['nak', 'nak', 'suggest', 'reject', 'ignore', 'stopped']) : 'ack';
      if (move === 'ack') peer.say(protocol, ACK, (acked[protocol] = data), id);
      if (move === 'nak') peer.say(protocol, NAK, disliked.map(otherValue).join(''), id);
      if (move === 'suggest') peer.say(protocol, NAK, some(WISHES[protocol], 0.3).join(''), id);
      if (move === 'reject') peer.say(protocol, REJECT, disliked.join(''), id);
      if (move === 'stopped') peer.say(protocol, TERMINATE_ACK, '', id);
      if (wishes[protocol]) return;
      const chosen = new Map(some(WISHES[protocol], 0.5).map((each) => [each.slice(0, 2), each]));
      wishes[protocol] = [...chosen.values()];
      ask(protocol);
    }

    // It may ignore a Nak and ask for the same again. It heeds a Reject.
    function takeRefusal({ protocol, code, data }) {
      if (code === REJECT || random() > malice) {
        const types = optionsOf(data).map((each) => each.slice(0, 2));
        wishes[protocol] = wishes[protocol].filter((each) => !types.includes(each.slice(0, 2)));
      }
      ask(protocol);
    }

    let next = 0;
    function react() {
      while (next < peer.end.sent.length && next < 2000) {
        const frame = read(peer.end.sent[next++]);
        if (frame.code === REQUEST) takeRequest(frame);
        if (frame.code === ACK) granted[frame.protocol] = frame.data;
        if (frame.code === NAK || frame.code === REJECT) takeRefusal(frame);
      }
    }
    react();
    // Its own restart timer, and a fresh start whenever ours has made one.
    let asked = 0;
    peer.wait(600_000, () => {
      const requests = peer.all(LCP, REQUEST).length;
      if (peer.link.lcp.state !== 'ack-sent' && requests > asked && !peer.link.lcp.isOpen) ask(LCP);
      asked = requests;
      react();
    });
    return { peer, acked, granted };
  }

  test('always leaves the link settled, in a bounded number of frames', () => {
    const outcomes = { up: 0, negotiating: 0 };
    for (let seed = 1; seed <= 500; seed++) {
      const { peer, acked, granted } = play(seed, [[], [CCP], [IPCP, IPV6CP]][seed % 3]);
      const { state, sending, receiving, problem } = peer.link.status;
      const context = `seed ${seed}`;
      expect(peer.link.wakeAt, context).toBe(Infinity);
      expect(peer.end.sent.length, context).toBeLessThan(200);
      expect(problem?.kind, context).toBe(state === 'up' ? undefined : 'ppp_negotiation');
      if (receiving)
        expect(acked[CCP], context).toMatch(/^(1a04[1-7]800|1105(000000|000[0-8]0[1-3]|000104))$/);
      if (sending) expect(granted[CCP].slice(0, 2), context).toBe(sending.codec === 'lzs' ? '11' : '1a');
      outcomes[state]++;
    }
    expect(Math.min(...Object.values(outcomes))).toBeGreaterThan(100);
  });

  test('and if it never lets LCP open, is asked at a bounded rate', () => {
    for (let seed = 1; seed <= 30; seed++) {
      const { peer } = play(seed, [LCP]);
      expect(peer.link.status.state, `seed ${seed}`).toBe('down');
      expect(peer.end.sent.length, `seed ${seed}`).toBeLessThan(1000);
    }
  });

  test('one that repeats a rejected request at once cannot keep us answering', () => {
    const peer = facing();
    const answers = Array.from({ length: 1000 }, () => peer.say(LCP, REQUEST, '6302')).flat();
    expect(answers.length).toBe(29);
    expect(peer.link.status.problem.kind).toBe('ppp_negotiation');
  });
});

test.each([
  ['another address each time', (i) => `0306 0a0b0c${i.toString(16).padStart(2, '0')}`],
  ['no address', () => '0306 00000000'],
  ['only name servers', () => '8106 0a0b0c0d'],
])('IPCP waits for a modem that sends 100 Naks with %s', (_, nak) => {
  const peer = facing({ ipv6: false, localAddress: undefined }).open(LCP, '0506 01020304');
  for (let i = 1; i < 100; i++) peer.wait(1000).answer(IPCP, NAK, nak(i));
  peer.answer(IPCP, NAK, '0306 64400007');
  expect([...peer.open(IPCP).link.status.address]).toEqual([100, 64, 0, 7]);
});
