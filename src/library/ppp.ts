/** The library's PPP compressors: the gateway's own, behind checked arguments. */
import type { Reset } from '../channel/ppp/compression.js';
import * as deflate from '../channel/ppp/deflate.js';
import type { PppPacket } from '../channel/ppp/frame.js';
import * as stac from '../channel/ppp/stac.js';
import { checkBytes, checkInteger, checkNumber, checkOptions, checkType } from './checks.js';

/** The MRU is a field of 16 bits. */
const MAX_MRU = 65535;
const DEFLATE_OPTIONS = ['window', 'level'];
const STAC_OPTIONS = [
  'histories',
  'check',
  'level',
  'mru',
  'shortProtocol',
  'mostHistories',
  'firstIdentifier',
];

function checkedStac<Options extends stac.StacCompressorOptions & stac.StacDecompressorOptions>(
  options: Options,
): Options {
  checkOptions(options, STAC_OPTIONS);
  const { histories, mru, shortProtocol, mostHistories, firstIdentifier } = options;
  if (histories !== undefined) checkType('history count', histories, 'number');
  if (mru !== undefined) checkInteger('receive unit (mru)', mru, 1);
  if (shortProtocol !== undefined) checkType('option shortProtocol', shortProtocol, 'boolean');
  if (mostHistories !== undefined) checkInteger('count for mostHistories', mostHistories, 0);
  if (firstIdentifier !== undefined) checkInteger('firstIdentifier', firstIdentifier, 0);
  return options;
}

function checkedDeflate(options: deflate.PppDeflateOptions): deflate.PppDeflateOptions {
  checkOptions(options, DEFLATE_OPTIONS);
  if (options.window !== undefined) checkType('window', options.window, 'number');
  return options;
}

function checked(packet: PppPacket): PppPacket {
  checkType('packet', packet, 'object');
  checkBytes("packet's data", packet.data);
  checkInteger('protocol', packet.protocol, 0, 0xffff);
  return packet;
}

/** Checks a packet to send, which unlike a received one must be one that a link could carry. */
function sendable(packet: PppPacket): PppPacket {
  checkNumber('data length', checked(packet).data.length, 0, MAX_MRU);
  if ((packet.protocol & 0x0101) === 0x0001) return packet; // RFC 1661, section 2
  throw new RangeError(
    `expected a PPP protocol, such as 0x21 for IPv4, got 0x${packet.protocol.toString(16)}`,
  );
}

function checkTimes(now: number, roundTripMs?: number): void {
  checkNumber('time', now, -Number.MAX_VALUE);
  if (roundTripMs !== undefined) checkNumber('round trip', roundTripMs, 0);
}

function checkedAck(ack: Reset): Reset {
  checkType('Reset-Ack', ack, 'object');
  checkInteger('Reset-Ack identifier', ack.identifier, 0, 0xff);
  return ack;
}

export class StacCompressor extends stac.StacCompressor {
  constructor(options: stac.StacCompressorOptions = {}) {
    super(checkedStac(options));
  }

  override compress(packet: PppPacket, flow = 0): PppPacket {
    checkInteger('flow', flow, Number.MIN_SAFE_INTEGER);
    return super.compress(sendable(packet), flow);
  }

  override reset(data: Uint8Array): boolean {
    checkBytes("Reset-Request's data", data);
    return super.reset(data);
  }
}

export class StacDecompressor extends stac.StacDecompressor {
  constructor(options: stac.StacDecompressorOptions = {}) {
    super(checkedStac(options));
  }

  override decompress(packet: PppPacket): PppPacket | undefined {
    return super.decompress(checked(packet));
  }

  override resetRequests(now: number, roundTripMs?: number): Reset[] {
    checkTimes(now, roundTripMs);
    return super.resetRequests(now, roundTripMs);
  }

  override acknowledge(ack: Reset): void {
    checkBytes("Reset-Ack's data", checkedAck(ack).data);
    super.acknowledge(ack);
  }
}

export class PppDeflateCompressor extends deflate.PppDeflateCompressor {
  constructor(options: deflate.PppDeflateOptions = {}) {
    super(checkedDeflate(options));
  }

  override compress(packet: PppPacket): PppPacket {
    return super.compress(sendable(packet));
  }

  override bypass(packet: PppPacket): void {
    super.bypass(sendable(packet));
  }
}

export class PppDeflateDecompressor extends deflate.PppDeflateDecompressor {
  override decompress(packet: PppPacket): PppPacket | undefined {
    return super.decompress(checked(packet));
  }

  override resetRequests(now: number, roundTripMs?: number): Reset[] {
    checkTimes(now, roundTripMs);
    return super.resetRequests(now, roundTripMs);
  }

  override acknowledge(ack: Reset): void {
    super.acknowledge(checkedAck(ack));
  }
}
