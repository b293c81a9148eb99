// What an idle site costs: every IP byte that crosses its link, DNS included.
import { setTimeout as sleep } from 'node:timers/promises';
import { encrypted } from '../test/support/encryption.js';
import { Lab } from '../test/support/lab.js';
import { OUTER, sites, startGateways } from '../test/support/sites.js';
import { printTable } from './figures.js';

/** The time measured is a whole number of both ends' keepalive intervals. */
const [SETTLE_S, MEASURE_S] = [130, 600];

async function megabytesAMonth(encrypt, endpoint) {
  const lab = new Lab();
  try {
    const net = await sites(lab);
    await net.a.sh(`mount --bind ${lab.file('resolv.conf', `nameserver ${OUTER[4].to}\n`)} /etc/resolv.conf`);
    await net.b.call('nameServer', OUTER[4].to, OUTER[4].to);
    await startGateways(net, {
      peer: { ...encrypted(), encrypt, history: 'full' },
      a: { endpoint },
      b: { endpoint: undefined },
    });
    await sleep(1000 * SETTLE_S);
    await net.router.call('take', 'wire');
    await sleep(1000 * MEASURE_S);
    const bytes = (await net.router.call('take', 'wire')).reduce((total, { length }) => total + length, 0);
    return ((bytes * 30 * 86_400) / MEASURE_S / 1e6).toFixed(2);
  } finally {
    await lab.close();
  }
}

export async function idle() {
  const endpoints = [OUTER[4].to, 'hub.test', OUTER[6].to];
  const row = async (encrypt) => [
    encrypt,
    ...(await Promise.all(endpoints.map((each) => megabytesAMonth(encrypt, each)))),
  ];
  printTable(
    'An idle site and its hub: MB in 30 days',
    ['encrypt', 'by address', 'by name', 'over IPv6'],
    await Promise.all([false, true].map(row)),
  );
}
