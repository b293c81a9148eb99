// The packet path of two ends, joined in memory.
import { CoderPool } from '../../src/codec/index.js';
import { Inbound } from '../../src/datapath/inbound.js';
import { Compressor } from '../../src/channel/compressor.js';
import { Peer, PeerTable } from '../../src/datapath/peer-table.js';
import { policyOf } from '../../src/channel/policy.js';
import { Verdict, isDrop } from '../../src/stats/verdict.js';
import { Packet } from '../../src/wire/packet.js';
import { ADDRESSES, bytesOf } from './packets.js';
import { OUTER } from './sites.js';

export function parsed(bytes) {
  const packet = new Packet();
  if (!packet.parse(bytes, 0, bytes.length)) throw new Error('not an IP packet');
  return packet;
}

export const contentOf = ({ bytes, start, end }) => Buffer.from(bytes.subarray(start, end));

export function pair({ outer = 4, mtu = 65535, receiver = {}, ...policy } = {}) {
  const { from, to } = (policy.mode === 'transport' ? ADDRESSES : OUTER)[outer];
  const port = policy.carrier === 'udp' ? 10108 : 0;
  const end = (overrides, local, remote) =>
    new Peer(policyOf(overrides), new CoderPool()).follow({
      local: bytesOf(local),
      remote: bytesOf(remote),
      port,
      mtu,
    });
  const [near, far] = [end(policy, from, to), end({ ...policy, ...receiver }, to, from)];
  const [outbound, inbound] = [new Compressor(), new Inbound(new PeerTable([far]), 10108)];
  const target = Buffer.alloc(70_000);
  return {
    send(inner) {
      const verdict = outbound.encapsulate(near, parsed(inner), target, 0);
      return {
        verdict: Verdict[verdict],
        wire: isDrop(verdict) ? undefined : Buffer.from(target.subarray(0, outbound.length)),
      };
    },
    receive(wire) {
      const copy = Buffer.from(wire);
      const verdict = port
        ? inbound.fromUdp(far, 0, copy, 0, copy.length)
        : inbound.fromIp(copy, 0, copy.length);
      return { verdict: Verdict[verdict], inner: isDrop(verdict) ? undefined : contentOf(inbound.packet) };
    },
  };
}
