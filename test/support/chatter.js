// node chatter.js ADDRESS...: sends to each address in all the ways that a host's programs do, until it is stopped.
import { createSocket } from 'node:dgram';
import { Resolver } from 'node:dns';
import { connect, isIP } from 'node:net';

const SECRET = 'a-secret';
const targets = process.argv.slice(2);
const ignore = () => {};
const socketFor = (to) => createSocket(`udp${isIP(to)}`).on('error', ignore);
// These keep the source address that they have now, whatever becomes of the routes.
const connected = targets.map((to) => {
  const socket = socketFor(to);
  socket.connect(9, to, (error) => (socket.isReady = !error));
  return socket;
});
const unconnected = targets.map(socketFor);
// As a telephone's does, from a port that could be a server's.
const phones = targets.map((to, i) => socketFor(to).bind(5060 + i));

setInterval(() => {
  for (const socket of connected) if (socket.isReady) socket.send(SECRET, ignore);
  for (const sockets of [unconnected, phones])
    targets.forEach((to, i) => sockets[i].send(SECRET, 5060, to, ignore));
}, 10);

let count = 0;
setInterval(() => {
  for (const host of targets)
    connect({ host, port: 443, signal: AbortSignal.timeout(200) }).on('error', ignore);
  new Resolver({ timeout: 200, tries: 1 }).resolve4(`${SECRET}-${count++}.example.org`, ignore);
}, 50);
console.log('sending');
