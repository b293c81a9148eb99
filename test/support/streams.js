// node streams.js receive SECONDS WARM_UP_SECONDS, or node streams.js send FROM,TO...: a TCP stream of random bytes
// between each pair of addresses. The receiver prints the bytes that each brought after the warm-up.
import { randomBytes } from 'node:crypto';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

const PORT = 5300;
const [role, ...rest] = process.argv.slice(2);

if (role === 'send') {
  for (const [localAddress, host] of rest.map((pair) => pair.split(','))) {
    const socket = connect({ localAddress, host, port: PORT });
    const write = () => socket.write(randomBytes(1 << 16), (error) => error || write());
    socket.on('connect', write).on('error', () => {});
  }
} else {
  const [seconds, warmUpSeconds] = rest.map(Number);
  const sockets = [];
  const server = createServer((socket) => sockets.push(socket.resume()));
  server.listen(PORT, () => console.error('ready'));
  await sleep(1000 * warmUpSeconds);
  const before = sockets.map(({ bytesRead }) => bytesRead);
  await sleep(1000 * seconds);
  console.log(JSON.stringify(sockets.map(({ bytesRead }, i) => bytesRead - (before[i] ?? 0))));
  process.exit();
}
