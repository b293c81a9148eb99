/** What can keep a PPP link down. No text may hold a secret, or a message from the peer. */

export interface LinkProblem {
  readonly kind: 'ppp_authentication' | 'ppp_looped' | 'ppp_negotiation';
  readonly cause: string;
  /** Keys of the configuration stand in braces, for the channel to word as the user gives them. */
  readonly remedy: string;
}

export const LOOPED: LinkProblem = {
  kind: 'ppp_looped',
  cause: 'the line is looped back: our own frames return',
  remedy: 'check the cable, and that the far end does not echo',
};

export const NO_AGREEMENT: LinkProblem = {
  kind: 'ppp_negotiation',
  cause: 'the peer answers, but LCP reaches no agreement with it',
  remedy: "see in the peer's log which option it insists on, and that our frames and its own both arrive",
};

export const NO_NETWORK: LinkProblem = {
  kind: 'ppp_negotiation',
  cause: 'the peer agrees to carry no IP version that we route to it',
  remedy: 'enable IP on its interface, and check its addresses against {allowed_ips}',
};

export const NO_CREDENTIALS: LinkProblem = {
  kind: 'ppp_authentication',
  cause: 'the peer asks for authentication, and we have no secret to answer with',
  remedy: 'set {ppp.auth.name} and {ppp.auth.secret_file}, or turn it off there (pppd: noauth)',
};

export const UNKNOWN_METHOD: LinkProblem = {
  kind: 'ppp_authentication',
  cause: 'the peer insists on a kind of authentication that is not supported',
  remedy: 'let it accept CHAP with MD5',
};

export const PAP_NOT_ALLOWED: LinkProblem = {
  kind: 'ppp_authentication',
  cause: 'the peer insists on PAP, which would send our secret in the clear',
  remedy:
    'let it accept CHAP (pppd: require-chap); or, if you trust the line, set {ppp.auth.allow_pap} to true',
};

function failure(method: string, cause: string, remedy: string): LinkProblem {
  return {
    kind: 'ppp_authentication',
    cause: `${method.toUpperCase()} authentication failed: ${cause}`,
    remedy,
  };
}

export function weAreRefused(method: string): LinkProblem {
  const remedy = 'check {ppp.auth.name} and our secret against what the peer expects';
  return failure(method, 'the peer refused our name or secret', remedy);
}

export function weAreIgnored(method: string): LinkProblem {
  const remedy = "check the line for errors, and the peer's log";
  return failure(method, 'the peer asked for it, and gave no verdict', remedy);
}

export function peerWillNot(method: string): LinkProblem {
  const remedy = 'give it a name and secret for that method, or change {ppp.auth.require}';
  return failure(method, 'the peer does not authenticate itself', remedy);
}

export function wrongName(method: string, expected: string): LinkProblem {
  const remedy = 'correct its name there, or {ppp.auth.peer_name} here';
  return failure(method, `the peer's name is not ${JSON.stringify(expected)}`, remedy);
}

export function wrongSecret(method: string): LinkProblem {
  const remedy = 'give both ends the same; ours is from {ppp.auth.peer_secret} or its file';
  return failure(method, "the peer's secret is wrong", remedy);
}
