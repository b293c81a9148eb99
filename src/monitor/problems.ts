/** The gateway's one list of what is wrong at present. */
import type { Finding } from '../health/finding.js';
import { type Log, MAX_BURST_LINES } from '../health/log-limiter.js';
import type { Problem } from './status.js';
import { formatDuration } from './words.js';

export class Problems {
  list: Problem[] = [];

  constructor(private readonly log: Log) {}

  /** Takes all that is wrong now, and logs what has started or ended. A cause may be reworded as it lasts. */
  update(findings: readonly Finding[], now: number): void {
    const unmatched = new Map<string, Problem[]>();
    for (const problem of this.list)
      unmatched.set(keyOf(problem), [...(unmatched.get(keyOf(problem)) ?? []), problem]);
    const claim = (finding: Finding, exactly: boolean): Problem | undefined => {
      const alike = unmatched.get(keyOf(finding)) ?? [];
      const index = alike.findIndex(({ cause }) => !exactly || cause === finding.cause);
      return index < 0 ? undefined : alike.splice(index, 1)[0];
    };

    const started: Problem[] = [];
    const same = findings.map((finding) => claim(finding, true));
    this.list = findings.map((finding, i) => {
      const { kind, peer = null, cause, remedy } = finding;
      const before = same[i] ?? claim(finding, false);
      const problem = { kind, peer, cause, remedy, since: before?.since ?? new Date(now).toISOString() };
      if (before === undefined) started.push(problem);
      return problem;
    });
    this.report(started, [...unmatched.values()].flat(), now);
  }

  /** The wall clock has been set forward by this much. */
  shift(ms: number): void {
    this.list = this.list.map((each) => ({
      ...each,
      since: new Date(Date.parse(each.since) + ms).toISOString(),
    }));
  }

  private report(started: Problem[], ended: Problem[], now: number): void {
    for (const { kind, peer, cause, since } of ended.slice(0, MAX_BURST_LINES)) {
      const lasted = formatDuration(now - Date.parse(since));
      this.log('info', { problem: kind, peer: peer ?? undefined }, `problem ended after ${lasted}: ${cause}`);
    }
    for (const { kind, peer, cause, remedy } of started.slice(0, MAX_BURST_LINES))
      this.log('warn', { problem: kind, peer: peer ?? undefined }, `problem: ${cause}; ${remedy}`);
    if (Math.max(started.length, ended.length) > MAX_BURST_LINES) {
      const fields = { started: started.length, ended: ended.length };
      this.log('warn', fields, 'more problems started or ended than are logged; see "ipcomp status"');
    }
  }
}

function keyOf({ kind, peer }: Finding): string {
  return `${kind} ${peer ?? ''}`;
}
