import { expect } from 'vitest';
import { reading } from '../support/data.js';
import { encrypted, kindOf } from '../support/encryption.js';
import { twoSites } from '../support/network.js';
import { udp } from '../support/packets.js';
import { INNER } from '../support/sites.js';

export const BACK = { from: INNER[4].to, to: INNER[4].from };
export const STRANGER = { address: '192.0.2.99', port: 4000 };

/** Site `a`, which calls, and its hub `b`, 100 ms of round trip apart. */
export function siteAndHub({ peer, a, b, ...options } = {}) {
  return twoSites({ ...options, peer: { ...encrypted(), ...peer }, a, b: { endpoint: undefined, ...b } });
}

let serial = 0;
/** A packet like no other. */
export const fresh = (fields) => udp(Buffer.concat([reading(serial), Buffer.from(` #${serial++}`)]), fields);

export const kinds = (net, from) =>
  net.wire.filter((each) => each.from === (from ?? each.from)).map(({ bytes }) => kindOf(bytes));

export const count = (items, item) => items.filter((each) => each === item).length;

/** Sends a packet each way, the site's first, and expects both to arrive. */
export function carries(net, waitMs = 1000) {
  const [there, back] = [fresh(), fresh(BACK)];
  net.a.send(there);
  net.wait(waitMs).b.send(back);
  net.wait(waitMs);
  expect(net.b.delivered.at(-1)).toEqual(there);
  expect(net.a.delivered.at(-1)).toEqual(back);
}

export const problemsOf = (gateway) => gateway.problems.map(({ kind }) => kind);
export const handshakesOf = (gateway) => gateway.peer.session.status(0).handshakes;
