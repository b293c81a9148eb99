/** The problems of the way to a peer that the gateway cannot mend by itself. */
import type { Finding } from './finding.js';

export function nameUnresolved(peer: string, host: string, error: string): Finding {
  return {
    kind: 'name_unresolved',
    peer,
    cause: `${peer} cannot be reached, and its name ${host} does not resolve (${error})`,
    remedy:
      "check the name's spelling and its DNS record, and give this host a name server that it reaches without the tunnel",
  };
}

export function duplicateKey(peer: string, present: string, rival: string): Finding {
  return {
    kind: 'duplicate_key',
    peer,
    cause: `two machines call with the key of ${peer}, from ${present} and from ${rival}, and only one can have the tunnel`,
    remedy: 'stop one of them, or give it a key and addresses of its own with "ipcomp init --add-to"',
  };
}

/** `setting` is an MTU that is likely to fit. */
export function mtuBlackHole(peer: string, size: number, setting: string): Finding {
  return {
    kind: 'mtu_black_hole',
    peer,
    cause: `outer packets of ${size} bytes to ${peer} go unanswered, and it ignores the probes that would find the path's MTU`,
    remedy: `upgrade it, or let it answer pings through the tunnel; or set ${setting} at both ends`,
  };
}
