/** What an earlier `ipcomp init` was told about a hub, so that `--add-to` need not ask again. */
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

/** Undefined if the hub's file does not say. */
export function recallHub(file: string, hub: Config): HubFacts | undefined {
  try {
    const document = parse(readYamlText(file), { schema: 'failsafe' }) as { [FACTS_KEY]: Entry };
    const { endpoint, allowed_ips: prefixes, dns = [] } = document[FACTS_KEY];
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
