// Debian's wireguard-go between hosts `a` and `b`, to compare with.
import { until } from './lab.js';

/**
 * `outer` holds the address of each host, and `inner` the one that each gets inside the tunnel. `routed` holds
 * further prefixes behind each. Returns the two processes.
 */
export async function wireguard({ a, b }, { outer, inner, routed = [[], []], mtu = 1420 }) {
  const keys = await Promise.all(
    [0, 1].map(async (end) => (await a.sh(`wg genkey | tee key${end} | wg pubkey`)).trim()),
  );
  const start = async (host, end) => {
    const other = 1 - end;
    await host.sh('mount -t tmpfs none /var/run');
    const running = host.spawn('wireguard-go', ['--foreground', 'wg0']);
    await until(async () => (await host.run('wg', ['show', 'wg0'])).code === 0);
    await host.sh(`wg set wg0 listen-port 51820 private-key key${end} peer ${keys[other]} endpoint ${outer[other]}:51820 allowed-ips ${[inner[other], ...routed[other]]}
      ip address add ${inner[end]}/24 dev wg0; ip link set wg0 mtu ${mtu} up
      for prefix in ${routed[other].join(' ')}; do ip route add $prefix dev wg0; done`);
    return running;
  };
  const processes = await Promise.all([a, b].map(start));
  await until(async () => (await a.run('ping', ['-c1', '-W1', inner[1]])).code === 0);
  return processes;
}
