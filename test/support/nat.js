// Sites behind one masquerading NAT. It is host `a` of the usual topology, and the hub is `b`.
//
//     site 0  100.64.0.2 ─┐
//     site 1  100.64.1.2 ─┼─ nat ═════════ router ═════════ hub
//     site 2  100.64.2.2 ─┘  192.0.2.1                      203.0.113.2 and .3
import { join } from 'node:path';
import { noise } from './data.js';
import { ROOT } from './lab.js';
import { udp } from './packets.js';
import { sites } from './sites.js';

/** The hub's second address, which its routes would not choose as a source. */
export const HUB = '203.0.113.3';
/** The router's own address, from which it plays the stranger. */
export const STRANGER = '203.0.113.254';

export async function behindNat(lab, count, options) {
  const { a: nat, b: hub, router } = await sites(lab, options);
  const attach = async (_, i) => {
    const site = await lab.host();
    await lab.link([site, 'eth0', `100.64.${i}.2/24`], [nat, `to-${i}`, `100.64.${i}.1/24`]);
    await site.sh(`ip route add default via 100.64.${i}.1`);
    return site;
  };
  await hub.sh(`ip address add ${HUB}/24 dev eth0`);
  await nat.sh(`nft add table ip nat
    nft 'add chain ip nat out { type nat hook postrouting priority 100; }'
    nft add rule ip nat out oifname eth0 masquerade`);
  return { lab, nat, hub, router, sites: await Promise.all(Array.from({ length: count }, attach)) };
}

/** Losing its address makes the kernel forget what it was masquerading. */
export function renumber({ nat }, address) {
  return nat.sh(
    `ip -4 address flush dev eth0; ip address add ${address}/24 dev eth0; ip route replace default via 192.0.2.254`,
  );
}

export const crowdKey = (i) => noise(32, `crowd ${i}`);

/** The hub's entries for the sites of crowd.js. */
export function crowdPeers(count, encrypt = false) {
  return Array.from({ length: count }, (_, i) => ({
    name: `crowd${i}`,
    carrier: 'udp',
    key: crowdKey(i).toString('base64'),
    encrypt,
    allowed_ips: [`10.200.${i >> 8}.${i & 255}`],
  }));
}

export function startCrowd(host, count, encrypt = false) {
  return host
    .spawn(process.execPath, [
      join(ROOT, 'test/support/crowd.js'),
      HUB,
      String(count),
      encrypt ? 'encrypt' : '',
    ])
    .says('ready');
}

/** A stranger's packets for the hub, from 1,000 ports: noise, keepalives, unknown keys, and any `recorded` payloads. */
export function strangePackets(recorded = []) {
  return Array.from({ length: 1000 }, (_, i) => {
    const hello = Buffer.concat([Buffer.of(0x11), noise(16, i), Buffer.alloc(16)]);
    const payloads = [noise(i % 200, i), Buffer.of(0xff), Buffer.of(0x16, i, i), hello, ...recorded];
    return udp(payloads[i % payloads.length], { from: STRANGER, to: HUB, sport: 2000 + i, dport: 10108 });
  });
}

/** The files from `ipcomp init` keep their state under /var/lib, which is this machine's own. */
export function hideStateFolders({ hub, nat, sites }) {
  return Promise.all([hub, nat, ...sites].map((host) => host.sh('mount -t tmpfs none /var/lib')));
}
