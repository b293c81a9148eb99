// Runs inside one host of a lab and does what the test asks. It holds the namespace, and ends with its parent.
import { createHash } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readSync, writeSync } from 'node:fs';
import { request } from 'node:http';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { allocate } from '#gateway/bytes.js';
import { Batch, Space } from '#gateway/io/batch.js';
import { requireAddon } from '#gateway/native/addon.js';
import { cut, seeded } from './data.js';
import { Link } from './link-model.js';
import { bytesOf, checksum, join, protocolOf } from './packets.js';

const MAX_KEPT = 100_000;
const addon = requireAddon();
const batch = new Batch(new Space(allocate(1 << 18)), 1, 1 << 17);
const rawSenders = {};
const kept = {};
const keep = (name, item) => (kept[name] ??= []).length < MAX_KEPT && kept[name].push(item);
const records = {};
let faults = {};
let links = [];
let random;
let loaded = [];

/** Runs a link's jobs at their times. Timers of different lengths would not keep their order. */
function inOrder(link, at, job) {
  const jobs = (link.jobs ??= []);
  const next = () => {
    while (jobs.length > 0 && jobs[0].at <= performance.now() + 0.5) jobs.shift().job();
    if (jobs.length > 0) setTimeout(next, jobs[0].at - performance.now());
  };
  if (jobs.push({ at, job }) === 1) next();
}

function markCongested(packet) {
  packet[1] |= packet[0] >> 4 === 6 ? 0x30 : 0x03;
  if (packet[0] >> 4 === 4) packet.writeUInt16BE(checksum(packet.fill(0, 10, 12).subarray(0, 20)), 10);
}

/** IPv4 packets, ready for a raw socket. */
function batchesOf(packets, size) {
  const space = new Space(allocate(packets.length * 1700));
  return cut(packets, size).map((some) => {
    const batch = new Batch(space, some.length, some.length * 1500);
    for (const packet of some) {
      batch.bytes.set(packet, batch.free);
      batch.address(batch.add(packet.length), packet.subarray(16, 20), new Uint8Array(4), 0, 0);
    }
    return batch;
  });
}

const operations = {
  ready: () => true,

  /** Returns what was kept under a name since the last call. */
  take: (name) => kept[name]?.splice(0) ?? [],

  /** Not by `fetch`, which costs more to load than this whole process. */
  async get(url, options = {}) {
    const [response] = await once(request(url, options).end(), 'response');
    const body = Buffer.concat(await response.toArray()).toString();
    return { status: response.statusCode, headers: { ...response.headers }, body };
  },

  /** A TCP server that sends `content` to each client, and keeps the hash of what the client sends. */
  async serve(port, content) {
    const server = createServer({ allowHalfOpen: true }, (socket) => {
      const hash = createHash('sha256');
      socket.on('error', () => {}).on('data', (data) => hash.update(data));
      socket.on('end', () => keep(`tcp${port}`, hash.digest('hex')) && socket.end(content));
    });
    await once(server.listen(port), 'listening');
  },

  /** Sends `content`, and returns the hash of the answer. */
  async exchange(host, port, content = '', localAddress) {
    const hash = createHash('sha256');
    for await (const data of connect({ host, port, localAddress }).end(content)) hash.update(data);
    return hash.digest('hex');
  },

  /** Keeps each datagram's payload. */
  async sink(port) {
    const socket = createSocket({ type: 'udp6', recvBufferSize: 4 << 20 });
    await once(socket.on('message', (payload) => keep(`udp${port}`, payload)).bind(port), 'listening');
  },

  /** A name server at `own`, which gives these addresses for every name, and keeps each query. With none it is silent. */
  async nameServer(own, ...addresses) {
    const isRunning = own in records;
    records[own] = addresses.map(bytesOf);
    if (isRunning) return;
    const socket = createSocket('udp4').on('message', (query, client) => {
      const question = query.subarray(12, query.indexOf(0, 12) + 5);
      const type = question.at(-3);
      const answers = records[own]
        .filter(({ length }) => length === (type === 1 ? 4 : 16))
        .map((bytes) => join('c00c', [0, type], '0001 00000000', [0, bytes.length], bytes));
      const header = join(query.subarray(0, 2), '8180 0001', [0, answers.length], '0000 0000');
      keep('queries', type);
      if (records[own].length > 0)
        socket.send(join(header, question, ...answers), client.port, client.address);
    });
    await once(socket.bind(53, own), 'listening');
  },

  /** A name server on loopback that passes each query on, as dnsmasq does. */
  async stubResolver(upstream) {
    const socket = createSocket('udp4').on('message', (query, client) => {
      const relay = createSocket({ type: 'udp4', signal: AbortSignal.timeout(5000) });
      relay.on('error', () => {}).on('message', (answer) => socket.send(answer, client.port, client.address));
      relay.send(query, 53, upstream);
    });
    await once(socket.bind(53, '127.0.0.1'), 'listening');
  },

  /** Opens connections to a port of this host that send the text, and then wait. Each close is kept. */
  async loiter(port, count, text) {
    for (let i = 0; i < count; i++) {
      const socket = connect(port, '127.0.0.1').on('error', () => {});
      await once(
        socket.on('close', () => keep('closed', i)),
        'connect',
      );
      socket.write(text);
    }
  },

  /** Sends whole IP packets, pausing for a millisecond after every `burst`. Returns how many the kernel refused. */
  async inject(packets, { burst = 20, rounds = 1 } = {}) {
    let refused = 0;
    for (let i = 0; i < rounds * packets.length; i++) {
      const packet = packets[i % packets.length];
      const version = packet[0] >> 4;
      const to = version === 4 ? packet.subarray(16, 20) : packet.subarray(24, 40);
      batch.count = 0;
      batch.bytes.set(packet, batch.free);
      batch.address(batch.add(packet.length), to, new Uint8Array(16), 0, 0);
      addon.sendPackets(
        (rawSenders[version] ??= addon.openRawSocket(version, 255, 0)),
        version,
        batch.bytes,
        batch.slots,
        1,
        false,
        false,
      );
      if (batch.error(0)) refused++;
      if (i % burst === burst - 1) await sleep(1);
    }
    return refused;
  },

  /** Sends each packet's bytes at its own time, in milliseconds from `startAt`. */
  async replay(packets, startAt) {
    for (const { bytes, ms } of packets) {
      if (startAt + ms - Date.now() >= 1) await sleep(startAt + ms - Date.now());
      await operations.inject([bytes]);
    }
  },

  /** Starts sending the IPv4 packets round and round for some seconds: flat out, or at 150,000 a second. */
  flood(packets, seconds, flatOut) {
    const fd = addon.openRawSocket(4, 255, 0);
    const batches = batchesOf(packets, 50);
    const began = performance.now();
    let sent = 0;
    const more = () => {
      const elapsed = performance.now() - began;
      for (const goal = flatOut ? sent + 20 : 3 * elapsed; sent < goal; sent++) {
        const { bytes, slots, count } = batches[sent % batches.length];
        addon.sendPackets(fd, 4, bytes, slots, count, false, false);
      }
      if (elapsed < 1000 * seconds) (flatOut ? setImmediate : setTimeout)(more);
    };
    more();
  },

  /** Keeps IPv4 packets for `play`. */
  load: (packets) => void (loaded = batchesOf(packets, 10)),

  /** Sends what was loaded, evenly over some seconds. */
  async play(seconds) {
    const began = performance.now();
    for (const [i, { bytes, slots, count }] of loaded.entries()) {
      const earlyMs = began + (1000 * seconds * i) / loaded.length - performance.now();
      if (earlyMs > 0) await sleep(earlyMs);
      addon.sendPackets(
        (rawSenders[4] ??= addon.openRawSocket(4, 255, 0)),
        4,
        bytes,
        slots,
        count,
        false,
        false,
      );
    }
  },

  /** Keeps the whole packets of a protocol that are delivered to this host. */
  sniff(version, protocol) {
    const fd = addon.openRawSocket(version, protocol, 0);
    const { bytes, slots, roomStart, roomEnd } = batch;
    addon.watch(fd, (failed) => {
      if (failed) return addon.takeError(fd, new Uint8Array(0));
      if (!addon.receivePackets(fd, bytes, slots, 1, bytes, roomStart, roomEnd, version === 6 ? protocol : 0))
        return;
      keep(`ip${protocol}`, Buffer.from(bytes.subarray(batch.start(0), batch.end(0))));
    });
  },

  /** Makes the device "wire". Packets routed into it are kept, meet the faults, and come back out. */
  wire() {
    const VIRTIO_BYTES = 10;
    const fd = addon.openTun('wire', 1, true);
    const buffer = Buffer.alloc(70_000);
    addon.watch(fd, () => {
      const frame = Buffer.from(buffer.subarray(0, readSync(fd, buffer)));
      const packet = frame.subarray(VIRTIO_BYTES);
      const { loss = 0, duplicate = 0, reorder = 0, delay = 0, block = [], congest = false } = faults;
      if (packet[0] >> 4 === 6 && packet[24] === 0xff) return; // the router's own multicast
      keep('wire', packet);
      if (packet.length > faults.mtu) return;
      if (block.includes(protocolOf(packet)) || (loss && random() < loss)) return;
      if (congest) markCongested(packet);
      const pass = () => writeSync(fd, frame);
      const link = links[Number(packet[12] !== 192)];
      const queuedMs = link ? link.offer(packet.length, performance.now()) : 0;
      if (queuedMs === undefined) return;
      if (faults.jitter) return setTimeout(pass, queuedMs + delay + faults.jitter * random());
      if (link) return inOrder(link, performance.now() + queuedMs + delay, pass);
      const wait = delay + (reorder && random() < reorder ? 3 : 0);
      if (wait) setTimeout(pass, wait);
      else pass();
      if (duplicate && random() < duplicate) setTimeout(pass, wait);
    });
  },

  /** `links` are the settings of a Link for IPv4 from site a, and of one to it. `jitter` is the most that is added to `delay`. */
  impair(next) {
    faults = next;
    links = (next.links ?? []).map((each) => each && new Link({ ...each, startAt: performance.now() }));
    random = seeded(1);
  },
};

process.on('disconnect', () => process.exit());
process.on('message', async ({ id, name, args }) => {
  try {
    process.send({ id, result: await operations[name](...args) });
  } catch (error) {
    process.send({ id, error: `${name}: ${error.message} ${error.cause?.code ?? ''}` });
  }
});
