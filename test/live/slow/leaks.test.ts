// What is meant for an encrypted tunnel never shows on the uplink, whatever becomes of the gateway.
import { expect } from 'vitest';
import { HUB_DNS, HUB_NAME, HUB_NETWORKS, INSIDE_ANSWER, branch, siteOf } from '../../support/branch.js';
import { testWith } from '../../support/interop.js';
import { liveThroughOutages } from '../../support/outages.js';
import { INNER } from '../../support/sites.js';

const test = testWith('nft', 'socat', 'tcpdump', 'ping');

test('a full tunnel of IPv4 to a hub by name, under strict rp_filter', async () => {
  const net = await branch({ filter: 1 });
  const config = siteOf({ endpoint: HUB_NAME, allowed_ips: ['0.0.0.0/0'] }, { dns: [HUB_DNS] });
  const alsoCheck = async () =>
    expect(await net.a.sh('getent ahostsv4 intranet.example')).toContain(INSIDE_ANSWER);
  await liveThroughOutages(net, config, { alsoCheck });
});

test('a full tunnel of both versions to a hub by address', async () => {
  await liveThroughOutages(await branch(), siteOf({ allowed_ips: ['0.0.0.0/0', '::/0'] }));
});

test("a tunnel for the hub's networks alone", async () => {
  const config = siteOf({ endpoint: HUB_NAME, allowed_ips: [INNER[4].to, ...HUB_NETWORKS] });
  await liveThroughOutages(await branch({ filter: 0 }), config, {
    covered: HUB_NETWORKS.map((each) => `dst net ${each}`).join(' or '),
  });
});
