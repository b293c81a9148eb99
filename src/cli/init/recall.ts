/** What an earlier `ipcomp init` was told about a hub, so that `--add-to` need not ask again. */
import { dirname, join } from 'node:path';
import { parse } from 'yaml';
import type { Config, EndpointConfig } from '../../config/config.js';
import { nameServer, network, peerEndpoint } from '../../config/values.js';
import { readYamlText } from '../../config/yaml-source.js';
import { type Prefix, covers } from '../../wire/address.js';

/** The key of the hub's file that holds the facts. A gateway ignores it. */
export const FACTS_KEY = 'x-init';

export interface HubFacts {
  readonly endpoint: EndpointConfig;
  readonly networks: readonly Prefix[];
  /** The name servers that its first site was given. */
  readonly dns: readonly Uint8Array[];
}

interface Entry {
  endpoint: string;
  allowed_ips: string[];
  dns?: string[];
}

/** Undefined if the file is missing, or does not say. */
function factsIn(
  file: string,
  pick: (document: { [FACTS_KEY]: Entry; peers: Entry[] }) => Entry,
  hub: Config,
): HubFacts | undefined {
  try {
    const {
      endpoint,
      allowed_ips: prefixes,
      dns = [],
    } = pick(parse(readYamlText(file), { schema: 'failsafe' }) as never);
    const isSubnet = (prefix: Prefix): boolean =>
      hub.interface.addresses.some(
        ({ address, length }) => length === prefix.length && covers(prefix, address),
      );
    return {
      endpoint: peerEndpoint(endpoint),
      networks: prefixes.map(network).filter((prefix) => !isSubnet(prefix)),
      dns: dns.map(nameServer),
    };
  } catch {
    return undefined;
  }
}

/** A hub's file of version 0.1 does not have the facts, but its first site's may still be beside it. */
export function recallHub(file: string, hub: Config): HubFacts | undefined {
  const siteFile = join(dirname(file), `${hub.peers[0].name}.yaml`);
  return (
    factsIn(file, (document) => document[FACTS_KEY], hub) ??
    (siteFile === join(file) ? undefined : factsIn(siteFile, ({ peers }) => peers[0], hub))
  );
}
