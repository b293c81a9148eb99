// The client of the root docker-compose.yml. It fetches through the tunnel for ever, mostly text.
import { createHash } from 'node:crypto';
import { networkInterfaces } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';

for (let i = 1; ; i++, await sleep(1000)) {
  if (!networkInterfaces().ipcomp0) continue; // without the tunnel, a request would take the default route
  const url = `http://198.51.100.2:8080/${i % 8 === 0 ? 'random' : 'text'}`;
  const began = performance.now();
  try {
    const body = Buffer.from(await (await fetch(url, { signal: AbortSignal.timeout(60_000) })).arrayBuffer());
    const seconds = ((performance.now() - began) / 1000).toFixed(2);
    console.log(
      `${url}: ${body.length} bytes in ${seconds} s, sha256 ${createHash('sha256').update(body).digest('hex')}`,
    );
  } catch (error) {
    console.log(`${url}: ${error.cause?.code ?? error.message}; trying again`);
  }
}
