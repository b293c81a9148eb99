// Two workers in memory, with each outer packet handed across by the test.
import { policyOf } from '../../src/channel/policy.js';
import { CoderPool } from '../../src/codec/index.js';
import { configOf } from '../../src/config/defaults.js';
import { Simulation } from '../../src/datapath/simulation.js';
import { VERDICT_NAMES } from '../../src/stats/verdict.js';
import { Packet } from '../../src/wire/packet.js';
import { ADDRESSES, bytesOf } from './packets.js';
import { OUTER } from './sites.js';

export function parsed(bytes) {
  const packet = new Packet();
  if (!packet.parse(bytes, 0, bytes.length)) throw new Error('not an IP packet');
  return packet;
}

export const contentOf = ({ bytes, start, end }) => Buffer.from(bytes.subarray(start, end));

const EVERYTHING = [4, 16].map((size) => ({ address: new Uint8Array(size), length: 0 }));
const DEFAULTS = configOf({ interface: { clamp_mss: false }, peers: [{ name: 'peer' }] }, 'file');

/** `send` gives the outcome and the outer packet, and `receive` the outcome and the inner one. */
export function pair({ outer = 4, mtu = 65535, receiver = {}, ...settings } = {}) {
  const { from, to } = (settings.mode === 'transport' ? ADDRESSES : OUTER)[outer];
  const simulation = new Simulation(new CoderPool());
  let output;
  const world = {
    random: () => 1,
    sent: ({ bytes }) => void (output ??= Buffer.from(bytes)),
    delivered: (packet) => (output = contentOf(packet)),
  };
  const start = (index, overrides, local, remote) => {
    const peer = { ...DEFAULTS.peers[0], allowedIps: EVERYTHING, ...policyOf(overrides) };
    const route = { local: bytesOf(local), remote: bytesOf(remote), port: 10108, mtu };
    return simulation.start(index, { ...DEFAULTS, peers: [peer] }, world, {
      routes: new Map([['peer', route]]),
    });
  };
  const [near, far] = [start(0, settings, from, to), start(1, { ...settings, ...receiver }, to, from)];
  // A kernel would hold a fragment back. Here even that reaches the worker.
  far.io.reassembly.add = (_, packet) => {
    far.io.arrived = packet;
    far.socketReadable();
  };

  /** Returns the name of the one verdict that the job counts. */
  const verdictOf = ({ counters }, direction, job) => {
    const counts = () =>
      VERDICT_NAMES.map((_, i) =>
        [...counters.peers.values()].reduce((total, each) => total + each[direction].verdicts[i], 0),
      );
    const before = counts();
    output = undefined;
    job();
    return (
      counts()
        .flatMap((count, i) => (count > before[i] ? [VERDICT_NAMES[i]] : []))
        .join() || undefined
    );
  };
  return {
    send(inner) {
      const verdict = verdictOf(near, 'tx', () => near.run(() => near.peers.all[0].send(parsed(inner))));
      return { verdict, wire: verdict === 'too_big' ? undefined : output };
    },
    /** `source` is the outer source address, by default the other end's. */
    receive(bytes, source = from) {
      const kind = settings.carrier === 'udp' ? 'udp' : 'raw';
      const packet = {
        kind,
        bytes,
        remote: bytesOf(source),
        local: bytesOf(to),
        port: 10108,
        trafficClass: 0,
      };
      return { verdict: verdictOf(far, 'rx', () => far.io.arrive(packet)), inner: output };
    },
  };
}
