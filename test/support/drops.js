import { Verdict } from '#gateway/stats/verdict.js';

/** Calls `dropped` with the name of the reason for each packet that a simulated worker drops. */
export function watchDrops(worker, dropped) {
  const record = worker.drops.record.bind(worker.drops);
  worker.drops.record = (peer, direction, reason, packets = 1, ...details) => {
    for (let i = 0; i < packets; i++) dropped(Verdict[reason], direction);
    record(peer, direction, reason, packets, ...details);
  };
}
