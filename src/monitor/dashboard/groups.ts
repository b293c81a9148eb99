/** The groups by which the dashboard counts, filters and searches the peers. A peer may be in several. */
import type { PeerStatus, Problem, Status } from '../status.js';
import * as words from '../words.js';

/** Each has its label, the rank that gives its colour, and further words that find it. */
export const GROUPS = {
  down: { label: 'down or silent', rank: 0, aliases: 'offline' },
  never: { label: 'never heard', rank: 1, aliases: '' },
  spent: { label: 'quota spent', rank: 0, aliases: '' },
  fallback: { label: 'on a fallback link', rank: 1, aliases: 'dear backup' },
  low: { label: 'quota low', rank: 1, aliases: '' },
  problem: { label: 'other problem', rank: 1, aliases: '' },
  up: { label: 'up', rank: 4, aliases: '' },
};
export type Group = keyof typeof GROUPS;
export const GROUP_NAMES = Object.keys(GROUPS) as Group[];

export interface Site {
  readonly peer: PeerStatus;
  /** Whether it can be reached, whatever else is wrong with it. */
  readonly state: words.PeerState;
  /** In the order of `GROUPS`. */
  readonly groups: Group[];
  readonly problems: Problem[];
}

export function sitesOf(status: Status): Site[] {
  const [stateOf, hearingOf] = [status, { ...status, problems: [] }].map(words.peerStates);
  const byPeer = new Map<string | null, Problem[]>();
  for (const problem of status.problems)
    byPeer.set(problem.peer, [...(byPeer.get(problem.peer) ?? []), problem]);
  return status.peers.map((peer) => {
    const { label } = stateOf(peer);
    const state = label === 'down' ? stateOf(peer) : hearingOf(peer);
    const problems = byPeer.get(peer.name) ?? [];
    const isSpent = [peer, ...peer.links].some(({ quota }) => quota && words.isSpent(quota));
    const isIn: Record<Group, boolean> = {
      // A hub that has nothing to send to a dead site has no problem with it, and sees only its silence.
      down: state.label !== 'up',
      never: peer.last_heard === null,
      spent: isSpent,
      fallback: peer.links.length > 0 && peer.link !== peer.links[0].name && peer.link_reason !== 'none_up',
      low: !isSpent && problems.some(({ kind }) => kind === 'quota_low'),
      problem: false,
      up: state.label === 'up',
    };
    isIn.problem = label === 'problem' && !(isIn.spent || isIn.fallback || isIn.low);
    return { peer, state, problems, groups: GROUP_NAMES.filter((name) => isIn[name]) };
  });
}

/** Every word has to be part of a name, an address or a version, or to begin a word of the peer's state. */
export function matches({ peer, state, groups }: Site, search: string): boolean {
  const facts = [peer.name, peer.endpoint, peer.link, peer.peer_version, ...peer.allowed_ips]
    .join(' ')
    .toLowerCase();
  const states = [
    '',
    state.label,
    ...groups.flatMap((name) => [GROUPS[name].label, GROUPS[name].aliases]),
  ].join(' ');
  return search
    .toLowerCase()
    .split(/\s+/)
    .every((word) => facts.includes(word) || states.includes(` ${word}`));
}
