/**
 * How long a short packet waits for others to share its outer header. A fixed hold always waits. `auto` waits only
 * while packets have lately come close enough together for waiting to pay, which it sees whether it holds them or not.
 * So the first packet after a pause never waits. The second does, unless the last burst was only a pair.
 */
import { ECN_MASK } from '../../wire/ecn.js';
import type { Packet } from '../../wire/packet.js';
import type { HoldSetting } from '../policy.js';

const HOLDS_PER_ROUND_TRIP = 20;
const MAX_AUTO_HOLD_MS = 20;
/** A burst is over once no packet has had company for this many holds, which is half a round trip or less. */
const BURST_ENDS_AFTER_HOLDS = 10;

/** The longest wait. Timers count whole milliseconds, so `auto` holds nothing where its share is less than one. */
export function holdLimitMs(setting: HoldSetting, roundTripMs = 0): number {
  if (setting !== 'auto') return setting;
  const shareMs = roundTripMs / HOLDS_PER_ROUND_TRIP;
  return shareMs < 1 ? 0 : Math.min(Math.round(shareMs), MAX_AUTO_HOLD_MS);
}

export class Hold {
  // The previous packet. Its time is -Infinity if it was too long to wait.
  private previousAt = -Infinity;
  private previousBytes = 0;
  private previousClass = 0;
  /** When a packet last came that could have joined the one before it. */
  private companyAt = -Infinity;
  private previousWasSecond = false;
  /** Whether the second packet of the latest burst had company. */
  private secondsHaveCompany = true;

  /** Takes note of a packet, and returns how long it may wait. A bundle has room for `roomBytes`. */
  waitMs(
    packet: Packet,
    roomBytes: number,
    setting: HoldSetting,
    roundTripMs: number | undefined,
    now: number,
  ): number {
    const isShort = 2 * packet.length <= roomBytes;
    if (setting !== 'auto') return isShort ? setting : 0;
    const limitMs = holdLimitMs(setting, roundTripMs);
    const isCompany = now - this.previousAt < limitMs && this.fitsWithPrevious(packet, roomBytes);
    const isInBurst = now - this.companyAt < BURST_ENDS_AFTER_HOLDS * limitMs;
    if (this.previousWasSecond) this.secondsHaveCompany = isCompany;
    this.previousWasSecond = isCompany && !isInBurst && isShort;
    if (isCompany) this.companyAt = now;
    this.previousAt = isShort ? now : -Infinity;
    this.previousBytes = packet.length;
    this.previousClass = packet.trafficClass;
    const pays = isInBurst || (isCompany && this.secondsHaveCompany);
    return isShort && pays ? limitMs : 0;
  }

  private fitsWithPrevious({ length, trafficClass }: Packet, roomBytes: number): boolean {
    return (
      this.previousBytes + length <= roomBytes && ((trafficClass ^ this.previousClass) & ~ECN_MASK) === 0
    );
  }
}
