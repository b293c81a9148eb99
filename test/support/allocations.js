// node allocations.js SETTINGS: prints the bytes that two whole workers allocate for each packet, once optimised.
import { defaultAssociation } from '#gateway/channel/policy.js';
import { CoderPool } from '#gateway/codec/index.js';
import { SimulatedPair, encrypting } from '#gateway/datapath/simulated-pair.js';
import { noise, prose, seeded } from './data.js';
import { tcp } from './packets.js';

const BATCHES = 500;
const BATCH = Array.from({ length: 32 }, (_, i) =>
  i & 1 ? tcp(noise(400, i), { dport: 443 }) : tcp(prose(400, i)),
);
const { codec, encrypt, ...settings } = JSON.parse(process.argv[2]);
const random = seeded(1);
let delivered = 0;
const pair = new SimulatedPair(new CoderPool(), {
  mtu: 1500,
  random: () => Math.floor(random() * 2 ** 32),
  delays: () => [0],
  delivered: () => delivered++,
});
const workers = [0, 1].map((side) =>
  pair.startEnd(side, { ...(encrypt && encrypting(side)), send: defaultAssociation(codec), ...settings }),
);
pair.advance(100);

// The simulated link copies each packet. In its place, the other worker reads the sender's batch where it lies.
for (const [side, { io }] of workers.entries()) {
  const other = workers[1 - side];
  const { remote, local } = other.peers.all[0].path.route;
  const batch = io.outgoing;
  let sentKind;
  io.send = (kind) => {
    sentKind = kind;
    other.socketReadable();
  };
  other.io.receive = (sink) => {
    for (let slot = 0; slot < batch.count; slot++) {
      batch.address(slot, remote, local, 10108, 0);
      sink.take(sentKind, 4, batch, slot);
    }
  };
}

function carry() {
  const [before, packets] = [process.memoryUsage().heapUsed, delivered];
  for (let i = 0; i < BATCHES; i++) {
    pair.now++;
    workers[i & 1].io.inject(BATCH);
  }
  if (delivered - packets !== BATCHES * BATCH.length) throw new Error('a packet was dropped');
  return (process.memoryUsage().heapUsed - before) / (BATCHES * BATCH.length);
}

// What a packet allocates shows in every run, and what the compiler allocates only in some.
console.log(Math.min(...Array.from({ length: 6 }, () => Math.abs(carry()))));
