// node crowd.js HUB COUNT: many keyed sites in one process, each with a socket of its own and a keepalive every
// second. It speaks only the exchange, and ends with its standard input.
import { createSocket } from 'node:dgram';
import { Path } from '../../dist/path/path.js';
import { Initiator } from '../../dist/session/roaming/initiator.js';
import { Signer } from '../../dist/session/roaming/messages.js';
import { crowdKey } from './nat.js';

const [hub, count] = process.argv.slice(2);

for (let i = 0; i < Number(count); i++) {
  const signer = new Signer(crowdKey(i));
  const initiator = new Initiator(signer, new Path(), performance.now());
  const socket = createSocket('udp4').bind(20_000 + i);
  const send = (message) => message && socket.send(message, 10108, hub, () => {});
  socket.on('message', (message) => send(initiator.receive(message, performance.now())));
  const everySecond = () => send(initiator.tick(performance.now()) ?? signer.keepalive());
  setTimeout(() => setInterval(everySecond, 1000), (1000 * i) / count);
}
process.stdin.on('end', () => process.exit()).resume();
console.log('ready');
