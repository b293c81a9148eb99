/**
 * Lets a little through a spent quota, so that a host can set its clock: NTP, and look-ups of names such as
 * pool.ntp.org or time.example.net. A host whose date is wrong would otherwise wait for a reset that has long passed.
 */
import { TokenBucket } from '../../token-bucket.js';
import { DNS_PORT } from '../../wire/dns.js';
import type { Packet } from '../../wire/packet.js';
import { UDP } from '../../wire/protocol.js';
import * as udp from '../../wire/udp.js';

const NTP_PORT = 123;
const [NTP_MODE, NTP_SERVER] = [7, 4];
const DNS = { flagsAt: 2, isAnswer: 0x80, nameAt: 12 };
const TIME_SERVER = /^[^\0]*(ntp|time)/i;
const MAX_BYTES = { question: 200, answer: 600 };
/** Questions and their answers come to about 0.2 MB in 30 days, at most. Answers have more room, so that none is lost. */
const PER_HOUR = { question: 1, answer: 2 };
const BURST = { question: 16, answer: 32 };

type Kind = keyof typeof PER_HOUR;

function kindOf(packet: Packet): Kind | undefined {
  const { protocol, sourcePort, destinationPort, bytes, transportStart, end } = packet;
  if (protocol !== UDP || packet.isFragment) return undefined;
  const ports = [sourcePort, destinationPort];
  const at = transportStart + udp.HEADER_BYTES;
  if (ports.includes(NTP_PORT)) return (bytes[at] & NTP_MODE) === NTP_SERVER ? 'answer' : 'question';
  if (!ports.includes(DNS_PORT) || packet.length > MAX_BYTES.answer) return undefined;
  if (!TIME_SERVER.test(String.fromCharCode(...bytes.subarray(at + DNS.nameAt, end)))) return undefined;
  return bytes[at + DNS.flagsAt] & DNS.isAnswer ? 'answer' : 'question';
}

export class TimeRation {
  private readonly buckets = {
    question: new TokenBucket(PER_HOUR.question / 3600, BURST.question),
    answer: new TokenBucket(PER_HOUR.answer / 3600, BURST.answer),
  };

  /** What arrives has been paid for, so only what we send is rationed. */
  admits(packet: Packet, outbound: boolean, now: number): boolean {
    const kind = kindOf(packet);
    if (kind === undefined || packet.length > MAX_BYTES[kind]) return false;
    return !outbound || this.buckets[kind].take(now);
  }
}
