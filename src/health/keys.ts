/** The problems of a peer that has a key. */
import type { Finding } from './finding.js';

const PROBE_REMEDY = 'Give both ends the same key, and reload them.';

function wrongKey(peer: string | undefined, why: string): Finding {
  const remedy = 'give both ends the same key, and reload them';
  return { kind: 'wrong_key', peer, cause: `the key is wrong: ${why}`, remedy };
}

export function keyRefused(peer: string): Finding {
  return wrongKey(peer, 'the peer answers, and holds no such key');
}

/** `peer` is the one that was last known to be at that endpoint. */
export function unknownKeyOffered(endpoint: string, peer: string | undefined): Finding {
  return wrongKey(peer, `${endpoint} offers one that no peer here has`);
}

/** What `ipcomp probe` says of a peer that does not answer, where its key or its proof is the reason. */
export function keyDiagnosis(
  name: string,
  hasCalled: boolean,
  problems: readonly Finding[],
): string | undefined {
  const wrong = problems.filter(({ kind }) => kind === 'wrong_key');
  if (wrong.some(({ peer }) => peer === name))
    return `The path works, and the key is wrong: the two ends hold different ones. ${PROBE_REMEDY}`;
  if (hasCalled) return undefined;

  const waiting = `${name} has not proved where it is, so nothing can be sent to it.`;
  const offer = wrong.find(({ peer }) => !peer);
  if (offer) return `${waiting}\nIt may be that ${offer.cause}. ${PROBE_REMEDY}`;
  return `${waiting}\nNo call has come from it. Check that its gateway runs, that its endpoint is this host, and that our UDP port is open.`;
}
