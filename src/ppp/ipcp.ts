/** The control protocols of IPv4 (RFC 1332) and IPv6 (RFC 5072). Neither does header compression. */
import { formatAddress } from '../wire/address.js';
import { Automaton, type Host, type Judgement } from './automaton.js';
import { type Option, isZero, option, sameBytes, valueOf } from './control.js';
import { IPCP, IPV6CP } from './frame.js';
import type { LinkSettings } from './settings.js';

const IP_ADDRESS = 3;

/** Addresses come from the configuration: ours is stated, and never taken from the peer. */
export class Ipcp extends Automaton {
  readonly protocol = IPCP;

  constructor(
    host: Host,
    private readonly settings: LinkSettings,
  ) {
    super(host);
  }

  protected wishes(): Option[] {
    return this.settings.localAddress ? [option(IP_ADDRESS, this.settings.localAddress)] : [];
  }

  protected judge({ type, value }: Option): Judgement {
    if (type !== IP_ADDRESS || value.length !== 4) return 'reject';
    if (!isZero(value)) return 'ack';
    return this.settings.peerAddress ? option(IP_ADDRESS, this.settings.peerAddress) : 'reject';
  }

  protected revise({ value }: Option, suggested: Uint8Array | undefined): undefined {
    if (suggested?.length !== 4) return;
    this.host.warn(
      `the peer wants our address to be ${formatAddress(suggested)}, not ${formatAddress(value)}; ` +
        'put it first in interface.addresses, or change the peer',
    );
  }
}

const INTERFACE_IDENTIFIER = 1;
const UNIVERSAL_BIT = 0x02;

export class Ipv6cp extends Automaton {
  readonly protocol = IPV6CP;

  protected wishes(): Option[] {
    return [this.randomIdentifier()];
  }

  protected judge({ type, value }: Option): Judgement {
    if (type !== INTERFACE_IDENTIFIER || value.length !== 8) return 'reject';
    const ours = valueOf(this.ours, INTERFACE_IDENTIFIER);
    return isZero(value) || (ours && sameBytes(value, ours)) ? this.randomIdentifier() : 'ack';
  }

  protected revise({ type }: Option, suggested: Uint8Array | undefined): Option | undefined {
    return suggested?.length === 8 ? option(type, suggested) : undefined;
  }

  private randomIdentifier(): Option {
    const value = this.host.random(8);
    value[0] &= ~UNIVERSAL_BIT;
    return option(INTERFACE_IDENTIFIER, value);
  }
}
