/** The demo without a kernel: the content goes as UDP packets between two channels, on a simulated clock. */
import { write16 } from '../../bytes.js';
import { Simulation, type Watcher } from '../../capture/simulation.js';
import type { CodecName } from '../../codec/coder.js';
import { CoderPool } from '../../codec/index.js';
import { HistoryChannel } from '../../channel/history/channel.js';
import { defaultAssociation, policyOf } from '../../channel/policy.js';
import { StatelessChannel } from '../../channel/stateless/tunnel-mode.js';
import * as ipv4 from '../../wire/ipv4.js';
import { Packet } from '../../wire/packet.js';
import { UDP } from '../../wire/protocol.js';
import * as udp from '../../wire/udp.js';
import * as plan from './plan.js';

const LINK_MTU = 1500;
const DELAY_MS = 1;
/** Time for the ends to agree before the first packet, and for what is held to follow the last. */
const SETTLE_MS = 100;
const HEADER_BYTES = ipv4.HEADER_BYTES + udp.HEADER_BYTES;
const PAYLOAD_BYTES = LINK_MTU - ipv4.HEADER_BYTES - HEADER_BYTES;

function datagram(payload: Uint8Array): Buffer {
  const bytes = Buffer.concat([new Uint8Array(HEADER_BYTES), payload]);
  ipv4.emit(bytes, 0, Uint8Array.of(198, 51, 100, 2), Uint8Array.of(198, 51, 100, 1), UDP, 0);
  write16(bytes, ipv4.HEADER_BYTES + udp.LENGTH, udp.HEADER_BYTES + payload.length);
  ipv4.seal(bytes, 0, bytes.length);
  return bytes;
}

function carry(
  payloads: Uint8Array[],
  codec: CodecName,
  { history, holdMs }: plan.Telemetry,
): plan.Measurement {
  const packets = payloads.map(datagram);
  let [wireBytes, intact] = [0, 0];
  const watcher: Watcher = {
    sent(_from, _bytes, length) {
      wireBytes += length;
      return [DELAY_MS];
    },
    settled(_at, _verdict, packet) {
      if (packet && packets[intact].equals(packet.bytes.subarray(packet.start, packet.end))) intact++;
    },
  };
  const address = Uint8Array.of(192, 0, 2, 1);
  const path = { remote: address, local: address, port: 0, mtu: LINK_MTU };
  const simulation = new Simulation(watcher, new CoderPool(), path);
  for (const side of [0, 1] as const) {
    simulation.start(side, policyOf({ send: defaultAssociation(codec), holdMs }), (host) =>
      history === 'off'
        ? new StatelessChannel(host, 0)
        : new HistoryChannel(host, { mode: history, keepaliveMs: 0 }),
    );
  }
  simulation.advance(SETTLE_MS);
  wireBytes = 0;

  const inner = new Packet();
  for (const bytes of packets) {
    inner.parse(bytes, 0, bytes.length);
    simulation.send(0, inner);
    simulation.advance(simulation.now + plan.READINGS.gapMs);
  }
  simulation.advance(simulation.now + SETTLE_MS);
  if (intact < packets.length) throw new Error('a packet did not arrive intact');
  return overLink(innerBytesOf(payloads), wireBytes);
}

function innerBytesOf(payloads: Uint8Array[]): number {
  return payloads.reduce((total, { length }) => total + HEADER_BYTES + length, 0);
}

function overLink(innerBytes: number, wireBytes: number): plan.Measurement {
  return { seconds: (8 * wireBytes) / (plan.LINK_MBITS * 1e6), innerBytes, wireBytes };
}

export function fetchInMemory({ content, codec }: plan.Fetch): plan.Measurement {
  const body = plan.contentOf(content);
  const payloads = Array.from({ length: Math.ceil(body.length / PAYLOAD_BYTES) }, (_, i) =>
    body.subarray(i * PAYLOAD_BYTES, (i + 1) * PAYLOAD_BYTES),
  );
  const bareBytes = innerBytesOf(payloads);
  return codec ? carry(payloads, codec, { history: 'off', holdMs: 0 }) : overLink(bareBytes, bareBytes);
}

export function telemetryInMemory(step: plan.Telemetry): plan.Measurement {
  return carry(plan.readings(), 'deflate', step);
}
