/** The demo without a kernel: the content goes as UDP packets between two gateways, on a simulated clock. */
import { randomInt } from 'node:crypto';
import { write16 } from '../../bytes.js';
import { defaultAssociation } from '../../channel/policy.js';
import type { CodecName } from '../../codec/coder.js';
import { CoderPool } from '../../codec/index.js';
import { SimulatedPair, encrypting } from '../../datapath/simulated-pair.js';
import { TAG_BYTES } from '../../session/encrypted/cipher.js';
import { LONG_HEADER_BYTES } from '../../session/encrypted/messages.js';
import * as ipv4 from '../../wire/ipv4.js';
import { UDP } from '../../wire/protocol.js';
import * as udp from '../../wire/udp.js';
import * as plan from './plan.js';

const [FROM, TO] = [Uint8Array.of(198, 51, 100, 2), Uint8Array.of(198, 51, 100, 1)];
const LINK_MTU = 1500;
/** The link is this much wider when encrypted, so that the same packets fit. */
const ENCRYPTION_BYTES = udp.HEADER_BYTES + LONG_HEADER_BYTES + TAG_BYTES;
const DELAY_MS = 1;
/** Time for the ends to agree before the first packet, and for what is held to follow the last. */
const SETTLE_MS = 100;
const HEADER_BYTES = ipv4.HEADER_BYTES + udp.HEADER_BYTES;
const PAYLOAD_BYTES = LINK_MTU - ipv4.HEADER_BYTES - HEADER_BYTES;

export function datagram(payload: Uint8Array, from: Uint8Array, to: Uint8Array, port = 0): Buffer {
  const bytes = Buffer.concat([new Uint8Array(HEADER_BYTES), payload]);
  ipv4.emit(bytes, 0, from, to, UDP, 0);
  write16(bytes, ipv4.HEADER_BYTES, port);
  write16(bytes, ipv4.HEADER_BYTES + 2, port);
  write16(bytes, ipv4.HEADER_BYTES + udp.LENGTH, udp.HEADER_BYTES + payload.length);
  ipv4.seal(bytes, 0, bytes.length);
  return bytes;
}

function carry(
  payloads: Uint8Array[],
  codec: CodecName,
  { history, holdMs, encrypt }: Omit<plan.Telemetry, 'kind'>,
): plan.Measurement {
  const packets = payloads.map((payload) => datagram(payload, FROM, TO));
  let intact = 0;
  const pair = new SimulatedPair(new CoderPool(), {
    mtu: LINK_MTU + (encrypt ? ENCRYPTION_BYTES : 0),
    delays: () => [DELAY_MS],
    delivered: (_, { bytes, start, end }) =>
      (intact += Number(packets[intact].equals(bytes.subarray(start, end)))),
    random: () => randomInt(2 ** 32),
  });
  const [sender] = [0, 1].map((side) =>
    pair.startEnd(side, {
      ...(encrypt && encrypting(side)),
      send: defaultAssociation(codec),
      history,
      holdMs,
    }),
  );
  pair.advance(SETTLE_MS);
  const greetingBytes = pair.wireBytes;

  for (const packet of packets) {
    sender.io.inject([packet]);
    pair.advance(pair.now + plan.READINGS.gapMs);
  }
  pair.advance(pair.now + SETTLE_MS);
  if (intact < packets.length) throw new Error('a packet did not arrive intact');
  return overLink(innerBytesOf(payloads), pair.wireBytes - greetingBytes);
}

function innerBytesOf(payloads: Uint8Array[]): number {
  return payloads.reduce((total, { length }) => total + HEADER_BYTES + length, 0);
}

function overLink(innerBytes: number, wireBytes: number): plan.Measurement {
  return { seconds: (8 * wireBytes) / (plan.LINK_MBITS * 1e6), innerBytes, wireBytes };
}

function fetchInMemory({ content, codec, encrypt }: plan.Fetch): plan.Measurement {
  const body = plan.contentOf(content);
  const payloads = Array.from({ length: Math.ceil(body.length / PAYLOAD_BYTES) }, (_, i) =>
    body.subarray(i * PAYLOAD_BYTES, (i + 1) * PAYLOAD_BYTES),
  );
  const bareBytes = innerBytesOf(payloads);
  return codec
    ? carry(payloads, codec, { history: 'off', holdMs: 0, encrypt })
    : overLink(bareBytes, bareBytes);
}

export function inMemory(step: plan.Fetch | plan.Telemetry): plan.Measurement {
  return step.kind === 'fetch' ? fetchInMemory(step) : carry(plan.readings(), 'deflate', step);
}
