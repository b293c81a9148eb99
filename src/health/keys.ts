/** The problems of a peer that has a key. */
import type { Finding } from './finding.js';

const PROBE_REMEDY = 'Give both ends the same key, and reload them.';
const ENCRYPTION_KINDS = ['encrypt_mismatch', 'handshake_unanswered'];

function wrongKey(peer: string | undefined, why: string): Finding {
  const remedy = 'give both ends the same key, and reload them';
  return { kind: 'wrong_key', peer, cause: `the key is wrong: ${why}`, remedy };
}

export function keyRefused(peer: string): Finding {
  return wrongKey(peer, 'the peer answers, and holds no such key');
}

/** `peer` is the one that was last known to be at that endpoint. */
export function unknownKeyOffered(endpoint: string, peer: string | undefined): Finding {
  const why = `${endpoint} offers one that no peer here has`;
  if (peer !== undefined) return wrongKey(peer, why);
  const unnamed = wrongKey(peer, `${why}, so the caller cannot be named`);
  return {
    ...unnamed,
    remedy: `look for it among the peers never heard, or lately silent; then ${unnamed.remedy}`,
  };
}

export function removedSiteCalls(name: string, address: string): Finding {
  return {
    kind: 'removed_site',
    cause: `${name}, which was removed, calls from ${address}, and is refused`,
    remedy:
      'stop its gateway if you can reach it, since its calls are paid for; nothing here needs to change',
  };
}

export function newKeysDiffer(peer: string): Finding {
  return {
    kind: 'new_key_mismatch',
    peer,
    cause: `${peer} holds another new key than this end, so the old key stays in use`,
    remedy:
      'copy the new key again, give it to "ipcomp rotate --key-file" at the end that has the wrong one, and reload',
  };
}

export function handshakeUnanswered(peer: string): Finding {
  return {
    kind: 'handshake_unanswered',
    peer,
    cause: `${peer} does not answer our handshakes, so nothing is sent to it`,
    remedy:
      'check that its gateway is running, that its UDP port is open, and that it has the same key and encrypt; a gateway keeps silent toward a wrong key, so see "ipcomp status" there',
  };
}

export function peerIsPlain(peer: string): Finding {
  return {
    kind: 'encrypt_mismatch',
    peer,
    cause: `${peer} sends in the clear, and this end encrypts, so nothing crosses`,
    remedy: 'set encrypt there too, with the same key; upgrade it first if its release has no encrypt',
  };
}

export function peerEncrypts(peer: string): Finding {
  return {
    kind: 'encrypt_mismatch',
    peer,
    cause: `${peer} encrypts, and this end does not, so nothing crosses`,
    remedy: 'set encrypt here too, with the same key',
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
  const ofEncryption = problems.find(({ kind, peer }) => peer === name && ENCRYPTION_KINDS.includes(kind));
  const offer = wrong.find(({ peer }) => !peer);
  const guess = offer ? `\nIt may be that ${offer.cause}. ${PROBE_REMEDY}` : '';
  if (ofEncryption) return `${ofEncryption.cause}.${guess || `\nRemedy: ${ofEncryption.remedy}.`}`;
  if (hasCalled) return undefined;

  const waiting = `${name} has not proved where it is, so nothing can be sent to it.`;
  if (guess) return waiting + guess;
  return `${waiting}\nNo call has come from it. Check that its gateway runs, that its endpoint is this host, and that our UDP port is open.`;
}
