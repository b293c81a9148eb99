import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { NodeCipher, createCipher, encrypt } from '../../src/session/encrypted/cipher.js';
import { SessionKeys, decrypted } from '../../src/session/encrypted/keys.js';
import { Credentials, Type, typeOf } from '../../src/session/encrypted/messages.js';
import * as handshake from '../../src/session/encrypted/noise.js';
import { ReplayWindow } from '../../src/session/encrypted/replay-window.js';
import { DATA, noise } from '../support/data.js';
import { ephemeralOf } from '../support/encryption.js';
import { udp } from '../support/packets.js';

const bytes = (text) => Buffer.from(text, 'hex');
const hex = (value) => Buffer.from(value).toString('hex');

function shake(start, [ours, theirs], payloads) {
  const first = handshake.writeInitiation(start, ours, payloads[0]);
  const heard = handshake.readInitiation(start, first.message);
  const second = handshake.writeResponse(heard.state, theirs, ours.publicKey, payloads[1]);
  const answered = handshake.readResponse(first.state, ours, second.message);
  expect([heard.payload, answered.payload].map(hex)).toEqual(payloads.map(hex));
  expect(answered.split).toEqual(second.split);
  return { messages: [first.message, second.message], splits: [answered.split, second.split] };
}

test.skipIf(!DATA)("the handshake gives cacophony's vector", () => {
  const [vector] = JSON.parse(readFileSync(`${DATA}/noise-vectors.json`, 'utf8')).vectors;
  const payloads = vector.messages.map(({ payload }) => bytes(payload));
  const { messages, splits } = shake(
    handshake.SymmetricState.begin(bytes(vector.init_prologue), bytes(vector.init_psks[0])),
    [vector.init_ephemeral, vector.resp_ephemeral].map((each) => ephemeralOf(bytes(each))),
    payloads.slice(0, 2),
  );
  expect(hex(splits[0].hash)).toBe(vector.handshake_hash);
  const ciphers = [splits[0].fromInitiator, splits[0].fromResponder].map(createCipher);
  const transport = payloads.slice(2).map((payload, i) => {
    const sealed = Buffer.concat([payload, Buffer.alloc(16)]);
    ciphers[i % 2].encrypt(i >> 1, sealed, 0, sealed.length);
    return sealed;
  });
  expect([...messages, ...transport].map(hex)).toEqual(vector.messages.map(({ ciphertext }) => ciphertext));
});

test('a public key of low order, or any changed bit, fails the handshake and leaves it usable', () => {
  const start = handshake.SymmetricState.begin(Buffer.of(), noise(32));
  const [ours, theirs] = [handshake.newEphemeral(), handshake.newEphemeral()];
  const first = handshake.writeInitiation(start, ours, Buffer.of(1));
  const { state } = handshake.readInitiation(start, first.message);
  expect(handshake.writeResponse(state, theirs, Buffer.alloc(32), Buffer.of(1))).toBe(undefined);
  const { message } = handshake.writeResponse(state, theirs, ours.publicKey, Buffer.of(1));
  for (let i = 0; i < message.length; i++) {
    const flip = (each) => Buffer.from(each).fill(each[i] ^ 0x80, i, i + 1);
    expect(handshake.readInitiation(start, flip(first.message))).toBe(undefined);
    expect(handshake.readResponse(first.state, ours, flip(message))).toBe(undefined);
  }
  expect(handshake.readResponse(first.state, ours, message).payload).toEqual(Buffer.of(1));
});

test.each([createCipher, (key) => new NodeCipher(key)])(
  'cipher %# agrees with node:crypto, until it is erased',
  (create) => {
    const cipher = create(noise(32));
    const target = Buffer.alloc(2000);
    fc.assert(
      fc.property(
        fc.uint8Array({ maxLength: 2000, size: 'max' }),
        fc.nat(2 ** 30),
        fc.nat(),
        (plain, counter, flipped) => {
          const packet = Buffer.concat([Buffer.of(9), plain, Buffer.alloc(16), Buffer.of(9)]);
          const end = packet.length - 1;
          cipher.encrypt(counter, packet, 1, end);
          expect(hex(packet)).toBe(`09${hex(encrypt(noise(32), counter, Buffer.of(), plain))}09`);
          expect(cipher.decrypt(counter + 1, packet, 1, end, target)).toBe(false);
          expect(cipher.decrypt(counter, packet, 1, end, target)).toBe(true);
          expect(hex(target.subarray(0, plain.length))).toBe(hex(plain));
          packet[1 + (flipped % (end - 1))] ^= 1;
          expect(cipher.decrypt(counter, packet, 1, end, target)).toBe(false);
        },
      ),
    );
    expect(cipher.decrypt(0, target, 0, 15, target)).toBe(false);
    cipher.erase();
    expect(() => cipher.encrypt(0, target, 0, 20)).toThrow();
  },
);

test('the replay window accepts each counter once, unless it is too old', () => {
  const steps = fc.oneof(fc.integer({ min: -40, max: 40 }), fc.integer({ min: -2200, max: 5000 }));
  fc.assert(
    fc.property(fc.array(steps, { maxLength: 400, size: 'max' }), (moves) => {
      const [window, seen] = [new ReplayWindow(), new Set()];
      let newest = -1;
      for (const move of moves) {
        const counter = Math.max(newest + move, 0);
        expect(window.accept(counter)).toBe(!seen.has(counter) && counter > newest - 2048);
        seen.add(counter);
        newest = Math.max(newest, counter);
      }
    }),
  );
});

test('the published vectors are what is sent', () => {
  const [key, cookie, ...secrets] = ['key', 'cookie', 'initiator', 'responder'].map((name) =>
    noise(name === 'cookie' ? 16 : 32, name),
  );
  const credentials = new Credentials(key);
  const ephemerals = secrets.map(ephemeralOf);
  const { messages, splits } = shake(credentials.noise, ephemerals, [Buffer.of(1), Buffer.of(0)]);
  const handshakeHash = hex(splits[0].hash);
  const ends = splits.map((split, i) => new SessionKeys(split, Buffer.of(i), i === 0, 0));
  const packets = [
    [0, Type.long, 0, Buffer.of(1)],
    [1, Type.short, 0, Buffer.of()],
    [0, Type.query, 70_000, Buffer.of()],
    [0, Type.short, 70_001, udp(Buffer.from('hello'))],
    [1, Type.short, 1, Buffer.of(0)],
  ].map(([from, type, counter, payload]) => {
    const packet = Buffer.concat([Buffer.alloc(type === Type.short ? 2 : 9), payload, Buffer.alloc(16)]);
    ends[from].sent = counter;
    ends[from].encrypt(type, credentials.identifier, packet, 0, payload.length);
    expect(ends[1 - from].decrypt(typeOf(packet, 0, packet.length), packet, 0, packet.length)).toBe(true);
    expect(decrypted.counter).toEqual(counter);
    expect(hex(decrypted.bytes.subarray(0, decrypted.length))).toEqual(hex(payload));
    ends[1 - from].window.accept(counter);
    return { from: ['initiator', 'responder'][from], counter, payload: hex(payload), packet: hex(packet) };
  });
  const vectors = {
    version: 1,
    key: hex(key),
    initiator_ephemeral: hex(secrets[0]),
    responder_ephemeral: hex(secrets[1]),
    initiator_payload: '01',
    responder_payload: '00',
    cookie: hex(cookie),
    initiation: hex(credentials.initiation(messages[0])),
    challenge: hex(credentials.sign(Type.challenge, cookie, ephemerals[0].publicKey)),
    initiation_with_cookie: hex(credentials.initiation(messages[0], cookie)),
    response: hex(credentials.sign(Type.response, messages[1], ephemerals[0].publicKey)),
    handshake_hash: handshakeHash,
    packets,
    notice_for_the_query: hex(
      credentials.sign(Type.notice, Buffer.of(), bytes(packets[2].packet).subarray(-16)),
    ),
  };
  expect(vectors).toEqual(JSON.parse(readFileSync('docs/reference/encryption-vectors.json', 'utf8')));
});
