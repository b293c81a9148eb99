// node crowd.js HUB COUNT [encrypt]: many keyed sites in one process, each with a socket of its own and a keepalive
// every second. They carry no traffic. It ends with its standard input.
import { createSocket } from 'node:dgram';
import { Path } from '#gateway/path/path.js';
import { EncryptedSession } from '#gateway/session/encrypted/session.js';
import { Initiator } from '#gateway/session/roaming/initiator.js';
import { Signer } from '#gateway/session/roaming/messages.js';
import { newDatagram } from '#gateway/transport/transport.js';
import { crowdKey } from './nat.js';

const [hub, count, encrypt] = process.argv.slice(2);

function plainSite(key, send) {
  const signer = new Signer(key);
  const initiator = new Initiator(signer, new Path().rtt, performance.now());
  return {
    receive: (message) => send(initiator.receive(message, performance.now())),
    everySecond: () =>
      send(performance.now() >= initiator.wakeAt ? initiator.tick(performance.now()) : signer.keepalive()),
  };
}

function encryptedSite(key, send) {
  const bytes = Buffer.alloc(200);
  const ignored = [
    'dropInbound',
    'countOverhead',
    'confirmSender',
    'followPeer',
    'keysChanged',
    'sessionStarted',
    'mayReply',
  ];
  const context = {
    ...Object.fromEntries(ignored.map((name) => [name, () => {}])),
    path: new Path(),
    transport: {
      bytes,
      mtu: 200,
      reserve: () => 0,
      commit: (length) => send(Buffer.from(bytes.subarray(0, length))),
    },
    now: performance.now(),
  };
  const session = new EncryptedSession(context, [key], true);
  const then = (job) => (message) => {
    context.now = performance.now();
    job(message);
    if (context.now >= session.wakeAt) session.tick(context.now);
  };
  return {
    receive: then((message) => session.unwrap(newDatagram(message, 0), context.now)),
    everySecond: then(() => session.sendKeepalive()),
  };
}

for (let i = 0; i < Number(count); i++) {
  const socket = createSocket('udp4').bind(20_000 + i);
  const send = (message) => message && socket.send(message, 10108, hub, () => {});
  const site = (encrypt ? encryptedSite : plainSite)(crowdKey(i), send);
  socket.on('message', site.receive);
  setTimeout(() => setInterval(site.everySecond, 1000), (1000 * i) / count);
}
process.stdin.on('end', () => process.exit()).resume();
console.log('ready');
