/** The problems of a peer's several links, and the words for why one is in use. */
import type { Finding } from './finding.js';

/** `first` names the link that is preferred. */
export function explainChoice(reason: string, first: string): string {
  const words: Record<string, string> = {
    first: 'it is the first choice',
    down: `${first} is down`,
    lossy: `${first} loses too many packets`,
    spent: `the quota of ${first} is spent`,
    none_up: 'no link is up',
  };
  return words[reason] ?? reason;
}

/** `fault` says why it has no route, if it has none. */
export function linkDown(peer: string, link: string, fault: string | undefined): Finding {
  return {
    kind: 'link_down',
    peer,
    cause: `the link ${link} to ${peer} is down: ${fault ?? 'nothing answers by it'}`,
    remedy: 'check its modem, its plan, and that it passes UDP; it is used again once it works',
  };
}

export function linkLossy(peer: string, link: string): Finding {
  return {
    kind: 'link_lossy',
    peer,
    cause: `the link ${link} to ${peer} loses more than a quarter of its packets`,
    remedy: 'check its signal; until it is steady, any link that is takes its place',
  };
}

export function limitsIgnored(peer: string): Finding {
  return {
    kind: 'links_unsupported',
    peer,
    cause: `${peer} knows nothing of links or only, so it sends what it likes, and a link that fails is left slowly`,
    remedy: 'upgrade it',
  };
}

export function bothLead(peer: string): Finding {
  return {
    kind: 'links_conflict',
    peer,
    cause: `both this end and ${peer} have links with an endpoint, and only one end can choose among them`,
    remedy: 'remove the endpoint from the end that has a fixed address',
  };
}

export function linkUnknown(peer: string, link: string): Finding {
  return {
    kind: 'link_unknown',
    peer,
    cause: `${peer} has no link named ${link}, so what this end sets for that link does not apply`,
    remedy: 'give the link the same name at both ends',
  };
}
