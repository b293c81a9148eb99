/**
 * The firewall marks. We use only a mark's lowest seven bits, because other software tests the rest:
 *
 *     0x80        the AWS VPC CNI, Cilium         0x4000, 0x8000   kube-proxy
 *     0xf00       Cilium, Istio, mwan3            0xff0000         Tailscale, OpenWrt's pbr, Weave, kube-router
 *     0x2000      Podman, the CNI plugins         0xffff0000       Calico, Cilium
 *
 * The values also avoid the small numbers that administrators pick, and the low bits of WireGuard's 0xca6c.
 */
export const MARK_MASK = 0x7f;
/** Keeps a packet out of the tunnels. All gateways share it, so that none takes in another's outer packets. */
export const SOCKET_MARK = 0x68;
/** Keeps a packet in the tunnel, though it comes from one of the host's outer addresses. */
export const INSIDE_MARK = 0x48;

/** An interface's routing table: a hash of its name, so that a restart finds what a crash left. */
export function tableOf(name: string): number {
  return 0x2000 + [...name].reduce((hash, letter) => (hash * 31 + letter.charCodeAt(0)) % 0x2000, 0);
}

/** A rule's test of the mark. The table's number goes outside the mask, where it only shows whose rule this is. */
export function markTest(table: number, mark: number, mask = MARK_MASK): string {
  return `fwmark 0x${((table << 16) | mark).toString(16)}/0x${mask.toString(16)}`;
}
