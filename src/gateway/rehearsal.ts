/**
 * Warms the compiler up before real traffic comes. V8 optimises code only after thousands of calls; until
 * then a packet takes twice as long, and on a quiet link that could be hours. So each thread first runs a
 * lane of its own for a moment, on socket pairs that stand in for the TUN device and for a link that
 * loops back. Nothing reaches the network, and nothing is counted.
 */
import { randomBytes } from 'node:crypto';
import { readSync, writeSync } from 'node:fs';
import { write16 } from '../bytes.js';
import type { Config } from '../config/config.js';
import { configOf } from '../config/defaults.js';
import type { DictionaryFile } from '../config/files.js';
import type { PeerEntry } from '../config/schema.js';
import { requireAddon } from '../io/native/addon.js';
import type { Association } from '../tunnel/settings.js';
import { hostPrefix } from '../wire/address.js';
import { fold, sum } from '../wire/checksum.js';
import * as ipv4 from '../wire/ipv4.js';
import * as ipv6 from '../wire/ipv6.js';
import { HOP_BY_HOP, ICMP, ICMPV6, TCP } from '../wire/protocol.js';
import * as tcp from '../wire/tcp.js';
import * as virtio from '../wire/virtio.js';
import { Lane } from './lane.js';

const ROUNDS = 4000;
const MOST_MS = 500;
const SEGMENT_BYTES = 1000;
const SUPER_PACKET_BYTES = 5500;
const ADDRESS = Uint8Array.of(192, 0, 2, 1);

/** A packet as the TUN device would give it: with its checksum to finish, and perhaps to be split. */
function frameOf(protocol: number, port: number, data: Uint8Array): Buffer {
  const at = virtio.HEADER_BYTES;
  const tcpAt = at + ipv4.HEADER_BYTES;
  const frame = Buffer.concat([new Uint8Array(tcpAt + tcp.HEADER_BYTES), data]);
  ipv4.emit(frame, at, ADDRESS, ADDRESS, protocol, 0);
  write16(frame, at + ipv4.FRAGMENTATION, ipv4.DONT_FRAGMENT);
  ipv4.seal(frame, at, frame.length - at);
  if (protocol !== TCP) return frame;
  write16(frame, tcpAt, port);
  frame.set([tcp.HEADER_BYTES << 2, tcp.ACK | tcp.PSH], tcpAt + tcp.DATA_OFFSET);
  write16(
    frame,
    tcpAt + tcp.CHECKSUM,
    fold(sum(frame, at + ipv4.SOURCE, tcpAt) + TCP + frame.length - tcpAt),
  );
  virtio.emitOffloaded(
    frame,
    0,
    4,
    ipv4.HEADER_BYTES,
    ipv4.HEADER_BYTES + tcp.HEADER_BYTES,
    data.length > SEGMENT_BYTES ? SEGMENT_BYTES : 0,
  );
  return frame;
}

/** Like the multicast report that the kernel sends when the device comes up. The lane ignores it. */
function chatter(): Buffer {
  const frame = Buffer.alloc(virtio.HEADER_BYTES + ipv6.HEADER_BYTES + 16);
  ipv6.emit(frame, virtio.HEADER_BYTES, new Uint8Array(16), Buffer.alloc(16, 'ff02', 'hex'), HOP_BY_HOP, 0);
  ipv6.seal(frame, virtio.HEADER_BYTES, frame.length - virtio.HEADER_BYTES);
  frame[virtio.HEADER_BYTES + ipv6.HEADER_BYTES] = ICMPV6;
  return frame;
}

export async function rehearse(real: Config): Promise<void> {
  const { level } = real.peers[0];
  const send = real.peers[0].send as (Association & { dictionary?: DictionaryFile }) | undefined;
  const endpoint = { host: '', address: ADDRESS, port: 0 };
  const entry = {
    name: '',
    endpoint,
    allowed_ips: [hostPrefix(ADDRESS)],
    send: { codec: 'none', ...send, level },
    receive: send ? [send] : [],
  } satisfies PeerEntry;
  const config = configOf({
    deflate_library: real.deflateLibrary === 'zlib' ? 'zlib' : 'auto',
    peers: [entry],
  });
  // Code that has seen only one lane is compiled for that one alone, and would be thrown away for the real one.
  await play(config, ROUNDS / 100);
  await play(config, ROUNDS);
}

async function play(config: Config, rounds: number): Promise<void> {
  const addon = requireAddon();
  const pairs = [addon.openSocketPair(), addon.openSocketPair(), addon.openSocketPair()];
  const [[host, device], [sender, receiver], [idle, alsoIdle]] = pairs;

  const text = Buffer.from(
    Array.from({ length: SUPER_PACKET_BYTES }, (_, i) => (i * i) % 1009).join(' and '),
  ).subarray(0, SUPER_PACKET_BYTES);
  const [ping, ack] = [frameOf(ICMP, 0, text.subarray(0, 44)), frameOf(TCP, 1, text.subarray(0, 0))];
  const frames = [
    frameOf(TCP, 2, text),
    ping,
    ack,
    ack,
    ping,
    frameOf(TCP, 3, randomBytes(SUPER_PACKET_BYTES)),
    ack,
    ack,
    ping,
    ack,
  ];

  let finish!: () => void;
  const finished = new Promise<void>((resolve) => (finish = resolve));
  const ignore = (): void => {};
  const tun = { queues: [device], writer: device, offloads: true };
  const lane = new Lane(
    { index: 0, tun, config, shared: undefined },
    { log: ignore, roamed: ignore, pathSuspect: ignore, linkChanged: ignore, failed: finish },
  );
  const path = { remote: ADDRESS, local: ADDRESS, port: 0, mtu: 1500 };
  lane.configure(
    config,
    [{ kind: 'raw', version: 4, sender, receivers: [receiver, idle, alsoIdle] }],
    new Map([['', path]]),
  );

  let round = 0;
  const returned = new Uint8Array(2 * SUPER_PACKET_BYTES);
  const next = (): void => {
    try {
      if (round % 16 === 0) writeSync(host, chatter());
      if (round < rounds) return void writeSync(host, frames[round++ % frames.length]);
    } catch {
      // A full socket only ends the rehearsal early.
    }
    finish();
  };
  const watch = addon.watch(host, () => readSync(host, returned) && next());
  const timer = setTimeout(finish, MOST_MS);
  next();
  await finished;

  clearTimeout(timer);
  addon.unwatch(watch);
  lane.stop();
  for (const fd of pairs.flat()) addon.close(fd);
}
