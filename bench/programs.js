// Clients that wait for their answers, and their servers: node programs.js NAME [ARGUMENT...]
import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { prose, seeded } from '../test/support/data.js';
import { be16, join } from '../test/support/packets.js';

const MODBUS_PORT = 502;
const REGISTERS = 10;
const random = seeded(1);

const programs = {
  /** Answers Modbus's "read holding registers" with values that drift, and HTTP with some text. */
  async servers() {
    const modbus = createServer({ noDelay: true }, (socket) => {
      const values = Array.from({ length: REGISTERS }, () => 1000 * random());
      socket.on('data', (request) => {
        const registers = values.map((_, i) => be16((values[i] += random() - 0.5)));
        const head = [be16(3 + 2 * REGISTERS), [request[6], 3, 2 * REGISTERS]];
        socket.write(join(request.subarray(0, 4), ...head, ...registers));
      });
    });
    const text = prose(1 << 19);
    const http = createHttpServer(({ url }, response) => {
      const page = Number(url.split('/').at(-1));
      response.end(text.subarray(3000 * page, 3000 * page + 200 + ((page * 977) % 2500)));
    });
    await Promise.all([once(modbus.listen(MODBUS_PORT), 'listening'), once(http.listen(80), 'listening')]);
    console.log('listening');
  },

  /** Each client asks again as soon as it has its answer, but no more often than its period. */
  async poll(host, clients, polls, periodMs = 0) {
    const client = async (_, unit) => {
      await sleep(Math.max(periodMs, 100) * random());
      const socket = connect({ host, port: MODBUS_PORT, noDelay: true });
      await once(socket, 'connect');
      const began = performance.now();
      for (let i = 1; i <= polls; i++) {
        socket.write(join(be16(i), '0000 0006', [unit, 3], '0000', be16(REGISTERS)));
        await once(socket, 'data');
        const leftMs = began + i * periodMs - performance.now();
        if (leftMs > 0) await sleep(leftMs);
      }
      socket.end();
    };
    await Promise.all(Array.from({ length: clients }, client));
  },
};

const [name, ...args] = process.argv.slice(2);
await programs[name](...args);
