/** The problems of a peer that has a key. */
import type { Finding } from './finding.js';

const remedy = 'give both ends the same key, and reload them';
const PROBE_REMEDY = 'Give both ends the same key, and reload them.';

export function keyRefused(peer: string): Finding {
  return {
    kind: 'wrong_key',
    peer,
    cause: 'the key is wrong: the peer answers, and holds no such key',
    remedy,
  };
}

/** `peer` is the one that was last known to be at that endpoint. */
export function unknownKeyOffered(endpoint: string, peer: string | undefined): Finding {
  return {
    kind: 'wrong_key',
    peer,
    cause: `the key is wrong: ${endpoint} offers one that no peer here has`,
    remedy,
  };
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
