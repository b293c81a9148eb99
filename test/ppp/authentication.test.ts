import { createHash } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { noise, prose } from '../support/data.js';
import { join, udp } from '../support/packets.js';
import {
  ACK,
  CCP,
  CHAP,
  IPCP,
  LCP,
  NAK,
  PAP,
  REJECT,
  REQUEST,
  TERMINATE,
  facing,
  optionsOf,
  read,
} from '../support/ppp-peer.js';
import { simulation } from '../support/ppp.js';

const [ASK_PAP, ASK_CHAP] = ['0304c023', '0305c22305'];
const [CHALLENGE, RESPONSE, SUCCESS, FAILURE] = [1, 2, 3, 4];
const SITE = { name: 'site', secret: 'first-secret', allowPap: true };
const OFFICE = { name: 'office', secret: 'zweites Geheimnis, ä', allowPap: true };
const TEXT = udp(prose(400));

const hex = (text) => Buffer.from(text).toString('hex');
const counted = (bytes) => join([Buffer.from(bytes).length], Buffer.from(bytes)).toString('hex');
const md5 = (id, secret, challenge) =>
  createHash('md5')
    .update(join([id], hex(secret), challenge))
    .digest();
const requiring = (method, own) => facing({ auth: { ...own, require: { method, ...OFFICE } } });
const codes = (frames) => frames.map(({ protocol, code }) => [protocol, code]);

function respond(peer, { id, data }, { name, secret } = OFFICE) {
  return peer.say(CHAP, RESPONSE, counted(md5(id, secret, data.slice(2, 34))) + hex(name), id);
}

test.each([
  ['pap', undefined],
  ['chap', undefined],
  ['pap', 'pap'],
  ['chap', 'chap'],
  ['pap', 'chap'],
])('two ends that require %s and %s come up, also when a third of the frames is lost', (first, second) => {
  const a = { auth: { ...SITE, require: { method: first, ...OFFICE } } };
  const b = { auth: { ...OFFICE, require: second && { method: second, ...SITE } } };
  expect(simulation(a, b).run(100).a.link.status.state).toBe('up');
  for (let seed = 1; seed <= 5; seed++) {
    const world = simulation({ ...a, echoMs: 0 }, { ...b, echoMs: 0 }, seed);
    world.faults = { loss: 0.33 };
    world.run(90_000).faults = {};
    world.a.send(TEXT);
    expect(world.run(20).b.delivered).toEqual([TEXT]);
  }
});

describe.each(['pap', 'chap'])('%s', (method) => {
  const verifier = { auth: { require: { method, ...OFFICE } } };

  test.each([
    [{ secret: 'zweites Geheimnis' }, "the peer's secret is wrong"],
    [{ name: 'offic' }, `the peer's name is not "office"`],
  ])('with %j fails, is explained at both ends, slows down, and is mended by a restart', (wrong, cause) => {
    const world = simulation(verifier, { auth: { ...OFFICE, ...wrong } }).run(600_000);
    expect([world.a, world.b].map(({ link }) => link.status.problem.cause)).toEqual(
      [cause, 'the peer refused our name or secret'].map(
        (why) => `${method.toUpperCase()} authentication failed: ${why}`,
      ),
    );
    const attempts = world.b.sent.filter((frame) => [PAP, CHAP].includes(read(frame).protocol));
    expect(world.a.warnings.length).toBe(1);
    expect(attempts.length).toBeLessThan(20);
    expect([...world.a.states, ...world.b.states]).not.toContain('up');
    expect([...world.a.warnings, ...world.b.warnings].join()).not.toContain('Geheimnis');
    world.restart('b', { auth: OFFICE });
    expect(world.run(4000).a.link.status).toMatchObject({ state: 'up', problem: undefined });
  });

  test('nothing but LCP and authentication passes before it succeeds', () => {
    const peer = requiring(method).open(LCP);
    const early = [IPCP, CCP, '8031'].flatMap((protocol) => peer.say(protocol, REQUEST));
    peer.end.take(join('21', TEXT));
    expect(early).toEqual([]);
    expect(peer.all(IPCP)).toEqual([]);
    expect(peer.all(CCP)).toEqual([]);
    expect(peer.end.delivered).toEqual([]);
    expect(peer.end.send(TEXT)).toBe('link_down');
  });

  test.each([
    ['rejects the option', (peer) => peer.answer(LCP, REJECT, method === 'pap' ? ASK_PAP : ASK_CHAP)],
    ['keeps suggesting EAP', (peer) => Array.from({ length: 6 }, () => peer.answer(LCP, NAK, '0304c227'))],
    ['agrees, and then says nothing', (peer) => peer.open(LCP).wait(30_000)],
  ])('a peer that %s is sent away', (_, act) => {
    const peer = requiring(method);
    act(peer);
    expect(peer.all(LCP).at(-1).code).toEqual(TERMINATE);
    expect(peer.all(IPCP)).toEqual([]);
    expect(peer.link.status.problem.cause).toEqual(expect.stringContaining('does not authenticate itself'));
  });

  test('a peer that negotiates again must prove itself again', () => {
    const world = simulation(verifier, { auth: OFFICE }).run(200);
    world.restart('b', { auth: { ...OFFICE, secret: 'another' } });
    world.a.states.length = 0;
    expect(world.run(20_000).a.states).not.toContain('up');
  });
});

test.each(['0305c22380', '0305c22381', '0304c227', '0304c223', '0308c12700000001', '0302'])(
  'a demand for %s gets a Nak that offers CHAP',
  (demand) => {
    const peer = facing({ auth: SITE });
    expect(peer.say(LCP, REQUEST, demand)).toMatchObject([{ code: NAK, data: ASK_CHAP }]);
    for (let i = 0; i < 5; i++) peer.say(LCP, REQUEST, demand);
    expect(peer.link.status.problem.cause).toContain('not supported');
  },
);

test('CHAP may stand in for PAP, and PAP never for CHAP', () => {
  for (const [method, suggested] of [
    ['pap', ASK_CHAP],
    ['chap', ASK_PAP],
  ]) {
    const peer = requiring(method);
    expect(optionsOf(peer.answer(LCP, NAK, suggested)[0].data)).toContain(ASK_CHAP);
    expect(respond(peer, peer.open(LCP).last(CHAP))[0].code).toBe(SUCCESS);
  }
});

describe('unless PAP is allowed', () => {
  const auth = { name: SITE.name, secret: SITE.secret };
  const asksForKey = { kind: 'ppp_authentication', remedy: expect.stringContaining('ppp.auth.allow_pap') };

  test('a peer that asks for it is offered CHAP, and comes up by that with no warning', () => {
    const { a, b } = simulation({ auth }, { auth: { require: { method: 'pap', ...SITE } } }).run(200);
    expect(a.link.status.state).toBe('up');
    expect(b.link.status.state).toBe('up');
    expect(a.warnings).toEqual([]);
    expect(a.sent.map((frame) => read(frame).protocol)).toContain(CHAP);
    expect(Buffer.concat(a.sent).includes(SITE.secret)).toBe(false);
  });

  test.each([
    ['keeps asking', (peer) => Array.from({ length: 12 }, () => peer.say(LCP, REQUEST, ASK_PAP))],
    ['hangs up at once', (peer) => peer.say(LCP, TERMINATE)],
    ['opens the link without, and hangs up', (peer) => peer.open(LCP).say(LCP, TERMINATE)],
    ['opens the link without, and carries nothing', (peer) => peer.open(LCP).wait(40_000)],
  ])('a peer that %s gets no secret, and the problem names the key', (_, insist) => {
    const peer = facing({ auth });
    expect(peer.say(LCP, REQUEST, ASK_PAP)).toMatchObject([{ code: NAK, data: ASK_CHAP }]);
    insist(peer);
    expect([peer.all(PAP), peer.link.status.problem]).toMatchObject([[], asksForKey]);
  });

  test.each([
    ['nothing', '', ASK_PAP],
    ['CHAP', ASK_CHAP, ASK_PAP],
    ['CHAP', ASK_CHAP, ASK_PAP + ASK_CHAP],
    ['CHAP', ASK_CHAP, ASK_CHAP + ASK_PAP],
  ])('a peer that asked for %s cannot negotiate again for it: %#', (_, first, second) => {
    const peer = facing({ auth }).open(LCP, first);
    expect(peer.say(LCP, REQUEST, second).at(-1)).toMatchObject({ code: NAK, data: ASK_CHAP });
    peer.answer(LCP, ACK, peer.all(LCP).findLast(({ code }) => code === REQUEST).data);
    expect(peer.wait(10_000).all(PAP)).toEqual([]);
  });
});

describe('on the wire', () => {
  test('a PAP request is repeated with a new identifier, and a late Ack counts', () => {
    const peer = facing({ auth: SITE }).open(LCP, ASK_PAP).wait(3000);
    const data = counted('site') + counted('first-secret');
    expect(peer.all(PAP)).toMatchObject([1, 2].map((id) => ({ code: REQUEST, id, data })));
    expect(peer.say(PAP, ACK, '00', 9)).toEqual([]);
    expect(codes(peer.say(PAP, ACK, '00', 1))).toContainEqual([IPCP, REQUEST]);
  });

  test('each challenge is new, a late response counts, and its repeat gets the same answer', () => {
    const peer = requiring('chap', SITE).open(LCP).wait(3000);
    const [first, second] = peer.all(CHAP);
    expect(first.id === second.id).toBe(false);
    expect(first.data === second.data).toBe(false);
    expect(first.data.slice(34)).toEqual(hex('site'));
    expect(respond(peer, { ...first, id: 9 })).toEqual([]);
    expect(codes(respond(peer, first))).toContainEqual([IPCP, REQUEST]);
    expect(codes(respond(peer, first, SITE))).toEqual([[CHAP, SUCCESS]]);
  });

  test('a later challenge is answered, and a Failure then ends the link', () => {
    const peer = facing({ auth: SITE }).open(LCP, ASK_CHAP);
    expect(peer.say(CHAP, SUCCESS, '', 7)).toEqual([]); // before any challenge
    for (const [id, verdict, state] of [
      [7, SUCCESS, 'up'],
      [8, FAILURE, 'down'],
    ]) {
      const challenge = noise(id * 3);
      expect(peer.say(CHAP, CHALLENGE, counted(challenge) + hex('office'), id)).toMatchObject([
        { code: RESPONSE, id, data: counted(md5(id, SITE.secret, challenge)) + hex('site') },
      ]);
      peer.say(CHAP, verdict, '', id);
      if (state === 'up') peer.open(IPCP);
      expect(peer.link.status.state).toBe(state);
    }
  });

  test('a Terminate-Request stands in for a lost verdict', () => {
    const peer = facing({ auth: SITE }).open(LCP, ASK_PAP);
    peer.say(LCP, TERMINATE);
    expect(peer.link.status.problem.cause).toContain('refused our name or secret');
  });

  test('with one secret for both directions, the peer cannot borrow our proof', () => {
    const mirror = requiring('chap', OFFICE).open(LCP, ASK_CHAP);
    const { id, data } = mirror.last(CHAP);
    expect(mirror.say(CHAP, CHALLENGE, data, id)).toEqual([]);

    const peer = requiring('chap', OFFICE).open(LCP, ASK_PAP).wait(5000);
    expect(peer.all(PAP)).toEqual([]);
    expect(codes(respond(peer, peer.last(CHAP)))).toEqual([
      [CHAP, SUCCESS],
      [PAP, REQUEST],
    ]);
  });

  test.each(['', '06', counted('office'), `${counted('office')}20 00`])(
    'the PAP request "%s" is a bad frame',
    (data) => {
      const peer = requiring('pap').open(LCP);
      expect(peer.say(PAP, REQUEST, data)).toEqual([]);
      expect(peer.end.verdicts).toEqual(new Set(['bad_frame']));
    },
  );
});
