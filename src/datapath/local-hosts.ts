/** Samples the inner addresses on our side of the tunnel, which show whether this host forwards for others. */
import type { Packet } from '../wire/packet.js';

export interface LocalHostSample {
  /** The source of a packet that entered the tunnel, and the destination of one that left it. */
  source: Uint8Array | undefined;
  destination: Uint8Array | undefined;
}

export class LocalHosts {
  private sample: LocalHostSample = { source: undefined, destination: undefined };

  sent({ bytes, sourceAt, addressBytes }: Packet): void {
    this.sample.source ??= bytes.slice(sourceAt, sourceAt + addressBytes);
  }

  received({ bytes, destinationAt, addressBytes }: Packet): void {
    this.sample.destination ??= bytes.slice(destinationAt, destinationAt + addressBytes);
  }

  /** Returns the first of each since the last call. */
  take(): LocalHostSample {
    const { sample } = this;
    this.sample = { source: undefined, destination: undefined };
    return sample;
  }
}
