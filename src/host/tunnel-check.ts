/**
 * Asks a peer for a sign of life, with a datagram through the tunnel to traceroute's port. Its hop limit ends
 * at the peer, so no host behind it is disturbed: the peer's kernel answers "port unreachable" if the address
 * is its own, and "time exceeded" if not.
 */
import { createSocket } from 'node:dgram';
import type { PeerConfig } from '../config/config.js';
import { address } from '../config/values.js';
import { codeOf } from '../errors.js';
import { requireAddon } from '../native/addon.js';
import type { Check } from '../path/tunnel-check.js';
import { CHECK_PORT } from '../stats/services.js';
import { formatAddress, likelyHost, versionOf } from '../wire/address.js';

const TIMEOUT_MS = 6000;
/** The payload is zeros: enough of them that compressing pays, and few enough for any path. */
const MIN_BYTES = 64;
const MAX_BYTES = 500;
/** For a peer with only a default route: addresses set aside for testing (RFC 2544, RFC 5180). */
const TEST_ADDRESSES = { 4: address('198.18.0.1'), 6: address('2001:2::1') };

/** Calls `answered` if "port unreachable" comes back. */
export function sendCheck(device: string, peer: PeerConfig, kind: Check, answered: () => void): void {
  const target = likelyHost(peer.allowedIps) ?? TEST_ADDRESSES[versionOf(peer.allowedIps[0].address)];
  const version = versionOf(target);
  const size = kind === 'plain' ? 0 : Math.min(Math.max(peer.threshold, MIN_BYTES), MAX_BYTES);
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const socket = createSocket({ type: `udp${version}`, signal }).unref();
  socket.on('error', (error) => codeOf(error) === 'ECONNREFUSED' && answered());
  socket.on('connect', () => {
    if (peer.mode === 'tunnel') socket.setTTL(1); // in transport mode it would end at the first router
    socket.send(new Uint8Array(size));
  });
  try {
    // Where the routes are another's to keep, they might take an encrypted peer's check outside the tunnel.
    if (peer.encrypt) {
      const fd = requireAddon().openMarkedSocket(version, 0);
      socket.bind({ fd });
      requireAddon().bindToDevice(fd, device);
    }
    socket.connect(CHECK_PORT, formatAddress(target));
  } catch {
    // A check that cannot be sent goes unanswered.
  }
}
