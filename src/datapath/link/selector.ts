/** Which link carries traffic: the first in the list that works, and has quota left. */
import type { Link } from './link.js';
import type { Reason } from './messages.js';

/** From the best to the worst. */
enum Fitness {
  ready,
  /** It loses packets, or has yet to pass its trial. */
  unsteady,
  spent,
  stopped,
  down,
  unrouted,
}

function fitnessOf(link: Link, isInUse: boolean): Fitness {
  const { path, heartbeat } = link;
  const { spentQuotas } = link.allowance;
  if (path.mtu === 0) return Fitness.unrouted;
  if (link.isDown) return Fitness.down;
  if (spentQuotas.length > 0)
    return spentQuotas.some(({ action }) => action === 'stop') ? Fitness.stopped : Fitness.spent;
  return heartbeat?.isLossy || !(isInUse || heartbeat?.isTrusted) ? Fitness.unsteady : Fitness.ready;
}

export interface Selection {
  readonly link: Link;
  readonly reason: Reason;
  /** Whether traffic would have somewhere to go if that link failed. */
  readonly hasFallback: boolean;
}

export function selectLink(links: readonly Link[], inUse: Link): Selection {
  const fitness = links.map((link) => fitnessOf(link, link === inUse));
  const best: Fitness = Math.min(...fitness);
  // One unsteady link is not left for another.
  const stays = best === Fitness.unsteady && fitness[links.indexOf(inUse)] === best;
  const link = stays ? inUse : links[fitness.indexOf(best)];
  const hasFallback = links.some((each, i) => each !== link && fitness[i] < Fitness.down);
  return {
    link,
    hasFallback,
    reason: best >= Fitness.down ? 'none_up' : link === links[0] ? 'first' : whyNot(links[0]),
  };
}

function whyNot({ allowance, heartbeat }: Link): Reason {
  return allowance.spentQuotas.length > 0 ? 'spent' : heartbeat?.isLossy ? 'lossy' : 'down';
}
