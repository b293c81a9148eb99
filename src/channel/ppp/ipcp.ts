/**
 * The control protocols of IPv4 (RFC 1332) and IPv6 (RFC 5072).
 *
 *     header compression    | 2 | 6 | 00 2d | highest slot | whether its number may be left out |
 *     address               | 3 | 6 | the sender's address, or zeros to ask for one |
 */
import { read16 } from '../../bytes.js';
import { formatAddress } from '../../wire/address.js';
import { Automaton, type OptionVerdict } from './automaton.js';
import { type Option, isZero, option, sameBytes, valueOf } from './control.js';
import { IPCP, IPV6CP, VJ_COMPRESSED, uint16 } from './frame.js';
import { VjCompressor, VjDecompressor, type VjTerms } from './van-jacobson.js';

const HEADER_COMPRESSION = 2;
const IP_ADDRESS = 3;
const NO_ADDRESS = new Uint8Array(4);
/** The usual 16 slots, which every peer takes. */
const VJ_OFFER = option(HEADER_COMPRESSION, [...uint16(VJ_COMPRESSED), 15, 1]);

function vjTerms(value: Uint8Array | undefined): VjTerms | undefined {
  if (value?.length !== 4 || read16(value, 0) !== VJ_COMPRESSED || value[3] > 1) return undefined;
  return { slots: value[2] + 1, omitSlot: value[3] === 1 };
}

/** Not "this network", loopback, multicast or broadcast. */
function isAssignable([first]: Uint8Array): boolean {
  return first !== 0 && first !== 127 && first < 224;
}

export class Ipcp extends Automaton {
  readonly protocol = IPCP;
  /** As pppd allows. A cellular modem sends a Nak about once a second until it has attached. */
  protected override readonly maxNaksReceived = 100;
  /** Set while IPCP is open: the address that the peer gave us, and each direction's header compression. */
  assigned?: Uint8Array;
  compressor?: VjCompressor;
  decompressor?: VjDecompressor;

  /** The decompressor must be told of each lost frame (RFC 1332, section 4.1). */
  private get allowsVj(): boolean {
    return this.host.settings.ordered && this.host.settings.vanJacobson === true;
  }

  protected initialOptions(): Option[] {
    return [
      ...(this.allowsVj ? [VJ_OFFER] : []),
      option(IP_ADDRESS, this.host.settings.localAddress ?? NO_ADDRESS),
    ];
  }

  protected checkOption({ type, value }: Option): OptionVerdict {
    if (type === HEADER_COMPRESSION && this.allowsVj) return vjTerms(value) ? 'ack' : VJ_OFFER;
    if (type !== IP_ADDRESS) return 'reject';
    if (value.length === 4 && !isZero(value)) return 'ack';
    return this.host.settings.peerAddress ? option(IP_ADDRESS, this.host.settings.peerAddress) : 'reject';
  }

  protected override revise({ type, value }: Option, suggested: Uint8Array): Option | undefined {
    if (type === HEADER_COMPRESSION) return vjTerms(suggested) && option(type, suggested);
    if (isZero(suggested) && !this.host.settings.localAddress) return option(type, value); // it has none to give yet
    if (suggested.length !== 4 || !isAssignable(suggested)) return undefined;
    if (!this.host.settings.localAddress || sameBytes(suggested, value)) return option(type, suggested);
    this.host.warn(
      `the peer wants our address to be ${formatAddress(suggested)}, not ${formatAddress(value)}`,
      'put it first in {interface.addresses}, give no IPv4 address there, or change the peer',
    );
    return undefined;
  }

  protected override opened(): void {
    const address = valueOf(this.ours, IP_ADDRESS) ?? NO_ADDRESS;
    this.assigned = this.host.settings.localAddress || isZero(address) ? undefined : address;
    const sending = vjTerms(valueOf(this.theirs, HEADER_COMPRESSION));
    const receiving = vjTerms(valueOf(this.ours, HEADER_COMPRESSION));
    this.compressor = sending && new VjCompressor(sending);
    this.decompressor = receiving && new VjDecompressor(receiving);
  }

  protected override closed(): void {
    this.assigned = this.compressor = this.decompressor = undefined;
  }
}

const INTERFACE_IDENTIFIER = 1;
const UNIVERSAL_BIT = 0x02;

export class Ipv6cp extends Automaton {
  readonly protocol = IPV6CP;

  protected initialOptions(): Option[] {
    return [this.randomIdentifier()];
  }

  protected checkOption({ type, value }: Option): OptionVerdict {
    if (type !== INTERFACE_IDENTIFIER) return 'reject';
    const ours = valueOf(this.ours, INTERFACE_IDENTIFIER);
    const usable = value.length === 8 && !isZero(value) && !(ours && sameBytes(value, ours));
    return usable ? 'ack' : this.randomIdentifier();
  }

  protected override revise({ type }: Option, suggested: Uint8Array): Option | undefined {
    return suggested.length === 8 ? option(type, suggested) : undefined;
  }

  private randomIdentifier(): Option {
    const value = this.host.random(8);
    value[0] &= ~UNIVERSAL_BIT;
    return option(INTERFACE_IDENTIFIER, value);
  }
}
