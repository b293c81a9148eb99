// One peer's counters, second by second, on a simulated clock.
import { describe, expect, test } from 'vitest';
import { flagSource } from '../../src/config/flag-source.js';
import { loadConfig } from '../../src/config/load.js';
import { factsOf } from '../../src/gateway/peer-watches.js';
import { explainDrop, explainSymptom } from '../../src/health/peers.js';
import { Liveness } from '../../src/path/liveness.js';
import { Digest } from '../../src/monitor/digest.js';
import { PeerWatch } from '../../src/health/peer-watch.js';
import { Problems } from '../../src/monitor/problems.js';
import { Counters } from '../../src/stats/counters.js';
import { serviceOf } from '../../src/stats/services.js';
import { Verdict } from '../../src/stats/verdict.js';
import { HISTORY_CPI } from '../../src/wire/ipcomp.js';

const service = (protocol, port = -1) => serviceOf({ protocol, sourcePort: port, destinationPort: port });
const [TCP, PING, CALL, LOG, CHECK] = [
  service(6, 80),
  service(1),
  service(17, 5004),
  service(17, 514),
  service(17, 33434),
];

/** `answers` are the checks that the peer answers. With `forwards` its answers show only in the counters. */
class Scene {
  answers = ['compressed', 'plain'];
  forwards = false;
  refused = false;
  transport = false;
  liveness = new Liveness();
  checks = 0;
  watch = new PeerWatch();
  counters = new Counters();
  peer = this.counters.keep(['b'])[0];

  role = { calls: false, probes: false };
  roundTripMs = 0;
  sent = [];

  get isRefused() {
    return this.refused;
  }

  sendCheck(kind) {
    this.sent.push(kind);
  }

  count(way, what, inner = 100, wire = inner / 2, outcome = Verdict.compressed) {
    const { liveness, counters } = this;
    counters.count(this.peer, way, outcome, what, inner, wire);
    if (way === 'tx') return liveness.sentInner(what, inner, !this.transport, counters.now);
    liveness.receivedInner(what, counters.now);
    liveness.heard(counters.now);
  }

  keepalive(way) {
    this.counters.countOverhead(this.peer[way], 29);
    if (way === 'rx') this.liveness.heard(this.counters.now);
    else this.liveness.sent(29, this.counters.now);
  }

  drop(way, reason, packets = 1) {
    this.peer[way].verdicts[Verdict[reason]] += packets;
  }

  /** Returns the symptoms after each second, as one word. */
  run(seconds, each = () => {}) {
    const { liveness, counters } = this;
    return Array.from({ length: seconds }, (_, second) => {
      each(second);
      counters.now += 1000;
      if (counters.now >= liveness.wakeAt) liveness.tick(this, counters.now);
      this.watch.tick(this.peer);
      for (const check of this.sent.splice(0)) {
        this.checks++;
        this.count('tx', CHECK, 60);
        if (!this.answers.includes(check)) continue;
        if (!this.transport) this.count('rx', PING);
        if (!this.forwards) liveness.tunnel.answered(check);
      }
      return this.watch.symptoms(liveness).join();
    });
  }

  /** Traffic, to be given to `run`. */
  oneWay = (what, bytes) => () => this.count('tx', what, bytes);
  bothWays = (what) => () => (this.count('tx', what), this.count('rx', what));
  retries = (second) => [0, 1, 3, 6, 13, 26, 52].includes(second) && this.count('tx', TCP);
}

const scene = (fields) => Object.assign(new Scene(), fields);
const seen = (symptoms) => [...new Set(symptoms)].filter(Boolean);

describe('a dead peer is known within 12 s, and for as long as it lasts', () => {
  test.each([
    ['a stalled TCP', (s) => [s.bothWays(TCP), s.retries]],
    ['pings, never answered', (s) => [undefined, s.oneWay(PING)]],
    [
      'pings, while its keepalives still come',
      (s) => [undefined, () => (s.count('tx', PING), s.keepalive('rx'))],
    ],
    [
      'a one-way trickle that history no longer acknowledges',
      (s) => [undefined, () => ((s.liveness.acknowledgements = 'overdue'), s.count('tx', LOG))],
    ],
    ['a call over UDP', (s) => [s.bothWays(CALL), s.oneWay(CALL)]],
    ['a one-way flow, after an answered check', (s) => [s.oneWay(LOG, 5000), s.oneWay(LOG, 5000)]],
    [
      'a one-way trickle that draws ICMP errors',
      (s) => [undefined, () => ((s.refused = true), s.count('tx', LOG))],
    ],
  ])('under %s', (_, traffic) => {
    for (const forwards of [false, true]) {
      const s = scene({ forwards });
      const [alive, dead] = traffic(s);
      expect(seen(s.run(8, alive))).toEqual([]);
      s.answers = [];
      expect(new Set(s.run(50, dead).slice(11))).toEqual(new Set(['peer_silent']));
      s.answers = ['compressed', 'plain'];
      expect(s.run(7).at(-1)).toBe(''); // though nothing else is sent
    }
  });

  test('until it has been sent nothing for a minute; then the checks stop too', () => {
    const s = scene({ answers: [] });
    s.run(15, s.oneWay(PING));
    expect(s.run(60).slice(-2)).toEqual(['peer_silent', '']);
    const { checks } = s;
    expect(seen(s.run(1000))).toEqual([]);
    expect(s.checks).toEqual(checks);
  });
});

describe('there is no problem', () => {
  test.each([
    ['an idle peer', () => {}],
    ['keepalives alone', (s) => s.keepalive('tx')],
    [
      'a one-way flow that history acknowledges',
      (s) => ((s.liveness.acknowledgements = 'arriving'), s.count('tx', LOG, 5000), s.keepalive('rx')),
    ],
    ['steady talk', (s) => s.bothWays(TCP)()],
    ['the last acknowledgement', (s, t) => (t < 5 ? s.bothWays(TCP)() : t === 5 && s.count('tx', TCP))],
    [
      'a poll over a slow link',
      (s, t) => (t % 30 === 0 || t % 30 === 4 ? s.count('tx', TCP) : t % 30 === 3 && s.count('rx', TCP)),
    ],
    ['a one-way trickle after a transfer', (s, t) => (t < 5 ? s.bothWays(TCP)() : s.count('tx', LOG, 20))],
  ])('and no check, with %s', (_, traffic) => {
    const s = scene({ answers: [] });
    expect(seen(s.run(900, (second) => traffic(s, second)))).toEqual([]);
    expect(s.checks).toBe(0);
  });

  test.each([
    ['that answers checks', {}],
    ['that forwards them', { forwards: true }],
    ['whose firewall drops them', { answers: [] }],
  ])('with a one-way flow to a peer %s, and checks stay rare', (_, fields) => {
    const s = scene(fields);
    const symptoms = s.run(1000, (second) => {
      s.count('tx', LOG, 1000);
      if (second % 60 === 21) s.keepalive('rx');
    });
    expect(seen(symptoms)).toEqual([]);
    expect(s.checks).toBeLessThan(fields.answers ? 11 : 51);
  });

  test('with pings to a dead host behind a live peer, and the checks grow rare', () => {
    const s = scene();
    expect(seen(s.run(3600, s.oneWay(PING)))).toEqual([]);
    expect(s.checks).toBeLessThan(50);
  });

  test('in transport mode, where the answers come plain and unseen', () => {
    const s = scene({ transport: true, answers: [] });
    expect(seen(s.run(300, s.oneWay(TCP, 5000)))).toEqual([]);
  });
});

test('a peer that answers only plain checks is told from a dead one, and its death is seen too', () => {
  const s = scene({ answers: ['plain'] });
  expect(new Set(s.run(30, s.retries).slice(11))).toEqual(new Set(['compressed_unanswered']));
  s.answers = [];
  expect(s.run(15, s.oneWay(PING)).at(-1)).toBe('peer_silent');
});

test('a host that refuses compressed packets, and seldom has an answer to spare, is a problem throughout', () => {
  const s = scene({ transport: true, refused: true });
  const symptoms = s.run(
    90,
    (second) => ((s.answers = second % 4 === 1 ? ['plain'] : []), s.count('tx', PING)),
  );
  expect(symptoms.slice(11)).not.toContain('');
});

describe('drops', () => {
  test('a refused CPI is a problem at once, through the pauses of TCP, until a compressed packet comes', () => {
    const s = scene();
    const symptoms = s.run(
      40,
      (second) => [0, 1, 3, 6, 13, 26].includes(second) && s.drop('rx', 'unknown_cpi'),
    );
    expect(new Set(symptoms)).toEqual(new Set(['unknown_cpi']));
    expect(s.run(1, s.bothWays(TCP))).toEqual(['']);
  });

  test('plain packets that cross beside them do not end it; a reload does, and so does quiet', () => {
    const s = scene();
    const both = () => (s.drop('rx', 'wrong_mode'), s.count('rx', PING, 84, 84, Verdict.plain));
    expect(new Set(s.run(20, both))).toEqual(new Set(['wrong_mode']));
    s.watch.reconfigured();
    expect(s.run(1)).toEqual(['']);
    s.run(1, both);
    expect(s.run(30).slice(-2)).toEqual(['wrong_mode', '']);
  });

  test("a peer's offers of history are none", () => {
    const s = scene();
    s.peer.rx.cpi = HISTORY_CPI;
    expect(seen(s.run(5, () => s.drop('rx', 'unknown_cpi')))).toEqual([]);
  });

  test.each(['corrupt', 'forbidden_source', 'queue_full', 'congestion'])(
    '%s among good packets is none',
    (reason) => {
      const s = scene();
      expect(seen(s.run(60, () => (s.drop('rx', reason), s.count('rx', TCP), s.count('rx', TCP))))).toEqual(
        [],
      );
    },
  );
});

describe('remedies', () => {
  const remedy = (symptom, { watch }, givenAs, flags = {}) => {
    const given = new Map(Object.entries({ endpoint: '192.0.2.2', 'allowed-ips': '10.0.0.2', ...flags }));
    const { cause, remedy } = explainSymptom(
      symptom,
      factsOf(loadConfig(flagSource(given)).config.peers[0], watch, false, givenAs),
    );
    return `${cause}; ${remedy}`;
  };

  test.each([
    ['file', '{ cpi: 401, codec: deflate }'],
    ['flags', '--receive-cpi 401'],
    ['variables', 'IPCOMP_RECEIVE_CPI=401'],
  ])('name the CPI, and are worded for %s', (givenAs, words) => {
    const s = scene();
    s.run(2, (second) => ((s.peer.rx.cpi = second ? HISTORY_CPI : 401), s.drop('rx', 'unknown_cpi')));
    expect(remedy('unknown_cpi', s, givenAs)).toMatch(new RegExp(`sends CPI 401.*${words}`));
  });

  test.each([
    [3, /add "(- )?{ cpi: 3, codec: lzs }" to this/],
    [4, /reserved by RFC 3173/],
    [4097, /codec: deflate }" or "(- )?{ cpi: 4097, codec: lzs }", whichever it sends/],
    [61441, /whichever it sends.*with its dictionary/],
  ])('for CPI %i, the problem and the line about the drop guess no codec', (cpi, words) => {
    const s = scene();
    s.run(1, () => ((s.peer.rx.cpi = cpi), s.drop('rx', 'unknown_cpi')));
    expect(remedy('unknown_cpi', s, 'file')).toMatch(words);
    expect(explainDrop('unknown_cpi', '', cpi)).toMatch(words);
  });

  test.each([
    [80, {}, /25% more.*IPCOMP_HISTORY=full/],
    [80, { history: 'full' }, /IPCOMP_HOLD=auto/],
    [1400, {}, /1\.4% more.*encrypted.*IPCOMP_HISTORY=headers/],
    [1400, { codec: 'none' }, /IPCOMP_CODEC=deflate/],
  ])('a tunnel that costs more, with packets of %i bytes and %j', (size, flags, words) => {
    const s = scene();
    const symptoms = s.run(30, () => {
      for (let i = 0; i < 100; i++) s.count('rx', LOG, size, size + 20, Verdict.plain);
    });
    expect(symptoms[5]).toBe('');
    expect(symptoms.at(-1)).toBe('not_saving');
    expect(remedy('not_saving', s, 'variables', flags)).toMatch(words);
    expect(s.run(1, () => s.count('rx', TCP, 1e6))).toEqual(['']);
  });

  test('one reading a minute, which costs more in keepalives than it carries', () => {
    const s = scene();
    const symptoms = s.run(600, (second) => {
      if (second % 60 === 0) s.count('tx', LOG, 120, 148, Verdict.plain);
      if (second % 25 === 0) for (const way of ['tx', 'rx']) s.keepalive(way);
    });
    expect(symptoms[100]).toBe('');
    expect(symptoms[240]).toBe('not_saving');
    expect(symptoms.at(-1)).toBe('not_saving');
    expect(remedy('not_saving', s, 'flags', { carrier: 'udp' })).toMatch(/keepalives, so raise --keepalive/);
  });
});

test('the log notes each start and end once, and is not flooded', () => {
  const lines = [];
  const problems = new Problems((level, _, message) => lines.push(`${level} ${message}`));
  const finding = (cause, peer) => ({ kind: 'k', peer, cause, remedy: 'mend it' });
  problems.update([finding('one'), finding('two')], 0);
  problems.update([finding('one, reworded'), finding('two')], 1000);
  expect(problems.list[0]).toEqual({ ...finding('one, reworded', null), since: '1970-01-01T00:00:00.000Z' });
  problems.update([finding('two')], 5000);
  expect(problems.list).toHaveLength(1);
  expect(lines).toEqual([
    'warn problem: one; mend it',
    'warn problem: two; mend it',
    'info problem ended after 5 seconds: one, reworded',
  ]);
  problems.update(
    Array.from({ length: 1000 }, (_, i) => finding('x', `peer ${i}`)),
    6000,
  );
  expect(problems.list.length).toBe(1000);
  expect(lines.length).toBe(25);
});

test('the ratio is logged soon, then every five minutes, and never for an idle link', () => {
  const lines = [];
  const digest = new Digest((_, __, message) => lines.push(message));
  for (let i = 0; i < 3600; i++) digest.tick([0, 29, 0, 29]);
  expect(lines).toEqual([]);
  for (let i = 0; i < 3600; i++) digest.tick([3000, 900, 0, 100]);
  expect(lines.length).toBe(15);
  expect(lines[0]).toBe('ratio 3.00 in the last 15 seconds: 45.0 kB as 15.0 kB, saved 30.0 kB (67%)');
});
