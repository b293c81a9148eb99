/** Notices that this host is meant to route between the tunnel and other hosts, and does not. */
import type { Config } from '../config/config.js';
import type { LocalHostSample } from '../datapath/local-hosts.js';
import { formatSetting } from '../config/flags.js';
import type { Finding } from '../health/finding.js';
import { HOST_PROBLEMS } from '../health/host.js';
import { sameAddress } from '../path/endpoint.js';
import { covers, formatAddress, formatPrefix } from '../wire/address.js';
import { networksOf } from './checks.js';
import type { DroppingChain } from './kernel/nftables.js';
import type { HostPlan } from './plan/plan.js';
import { type Survey, setting } from './survey.js';

/** A sample counts for this many seconds. */
const MEMORY_S = 30;
const CONTAINER_DEVICES = /^(docker|br-|veth|cni|podman|virbr)/;

export class ForwardingWatch {
  private now = 0;
  /** When a packet for another host last came through the tunnel, and when one from another host last entered it. */
  private inbound = { at: -Infinity, address: new Uint8Array(4) as Uint8Array };
  private outboundAt = -Infinity;

  /** To be called once a second. `isForPeer` says whether an address lies behind one. */
  tick(
    { source, destination }: LocalHostSample,
    config: Config,
    host: Survey,
    isForPeer: (address: Uint8Array) => boolean,
  ): void {
    const isOthers = (address: Uint8Array): boolean => {
      const isUnicast = address[0] < (address.length === 4 ? 224 : 0xfe);
      const isUnused = !isForPeer(address) && config.interface.addresses.some((own) => covers(own, address));
      return isUnicast && !isUnused && !isOwn(address, host);
    };
    this.now++;
    if (source && isOthers(source)) this.outboundAt = this.now;
    if (destination && isOthers(destination)) this.inbound = { at: this.now, address: destination };
  }

  finding(
    config: Config,
    host: Survey,
    { uplinks, cutOff }: HostPlan,
    chain: DroppingChain | undefined,
  ): Finding | undefined {
    const { now, inbound } = this;
    const isWanted = now - inbound.at < MEMORY_S;
    const network = isWanted ? cutOff.find((each) => covers(each, inbound.address)) : undefined;
    if (network)
      return HOST_PROBLEMS.neighboursCutOff(formatPrefix(network), formatSetting.bind(null, config.givenAs));
    if (now - this.outboundAt < MEMORY_S) return undefined;
    const path = inbound.address.length === 4 ? 'ipv4/ip_forward' : 'ipv6/conf/all/forwarding';
    if (isWanted && setting(path) === 0)
      return HOST_PROBLEMS.forwardingOff(`net.${path.replaceAll('/', '.')}`, formatAddress(inbound.address));
    if (chain === undefined) return undefined;
    const hasLan = networksOf(config, host).some(
      ({ name }) => !uplinks.devices.includes(name) && !CONTAINER_DEVICES.test(name),
    );
    const tunnels = config.peers.some(({ mode }) => mode === 'tunnel');
    return isWanted || (hasLan && tunnels && this.outboundAt < 0)
      ? HOST_PROBLEMS.forwardingDropped(config.interface.name, chain)
      : undefined;
  }
}

/** Whether the address is this host's, or that of a container on it, for which Docker has rules of its own. */
function isOwn(address: Uint8Array, { devices }: Survey): boolean {
  return devices.some(({ name, addresses }) =>
    addresses.some((own) =>
      CONTAINER_DEVICES.test(name) ? covers(own, address) : sameAddress(own.address, address),
    ),
  );
}
