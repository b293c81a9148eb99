export type Log = (level: 'debug' | 'info' | 'warn', fields: object, message: string) => void;

/** The most lines of one kind in a burst, as when a hub's link fails and all its peers fall silent at once. */
export const MAX_BURST_LINES = 20;
/** Past this many topics, the one that was logged longest ago is forgotten. */
const MAX_TOPICS = 4096;

/** Keeps a message that repeats from flooding the log. */
export class LogLimiter {
  private readonly logged = new Map<string | number, { text: string; at: number }>();
  private periodStart = -Infinity;
  private linesLeft = 0;

  /** A topic's line is repeated only after `periodMs`, and one period has `maxLines` at most over all topics. */
  constructor(
    private readonly periodMs = Infinity,
    private readonly maxLines = Infinity,
  ) {}

  /** Whether to log the line now. One whose `text` differs from its topic's last is no repeat. */
  allows(topic: string | number, now = 0, text = ''): boolean {
    const { logged, periodMs } = this;
    if (now - this.periodStart >= periodMs) [this.periodStart, this.linesLeft] = [now, this.maxLines];
    if (this.linesLeft === 0) return false;
    const last = logged.get(topic);
    if (last?.text === text && now - last.at < periodMs) return false;
    this.linesLeft--;
    logged.delete(topic);
    logged.set(topic, { text, at: now });
    if (logged.size > MAX_TOPICS) logged.delete(logged.keys().next().value as string);
    return true;
  }

  /** The topic's fault is over, so if it returns it is logged at once. */
  clear(topic: string | number): void {
    this.logged.delete(topic);
  }
}
