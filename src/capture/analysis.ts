/** Measures what each codec, level and mode would send for a capture. */
import { holdLimitMs } from '../channel/history/hold.js';
import {
  type Association,
  type HistoryMode,
  type HoldSetting,
  defaultAssociation,
} from '../channel/policy.js';
import { CODEC_NAMES, type CodecName, LEVELS, type Level } from '../codec/coder.js';
import type { Dictionary } from '../codec/dictionary.js';
import { CoderPool } from '../codec/index.js';
import { MODES, type Mode } from '../config/config.js';
import { wireGuardBytes } from '../stats/peer-counters.js';
import { SIZE_BOUNDS, bucketOf } from '../stats/counters.js';
import { ServiceTable, mergeServices, serviceOf } from '../stats/services.js';
import type { Packet } from '../wire/packet.js';
import { type Conditions, HistoryTrial, type Trial, ipcompTrial, pppTrial } from './trial.js';

const MAX_LISTED_SERVICES = 12;
/** Level `best` is ten times slower than the rest, so past this much it is run on a sample. */
const EXACT_BYTES = 32 << 20;
const SAMPLE_ONE_IN = 32;

// These keys are part of `analyze --json`.
export interface Bytes {
  inner_bytes: number;
  wire_bytes: number;
  ratio: number | null;
}

export interface Result extends Bytes {
  codec: CodecName | 'none';
  level: Level;
  mode: Mode | 'ppp' | 'history';
  /** For mode `history`. */
  history?: 'headers' | 'full';
  /** The longest wait, which under `auto` follows from the round trip. */
  hold_ms?: number;
  hold_auto?: boolean;
  /** The share of the packets that joined another in the hold. */
  bundled?: number;
  dictionary: boolean;
  /** Whether part of the result is extrapolated from a sample. */
  estimated: boolean;
}

export interface Findings {
  wireguard_wire_bytes: number;
  results: Result[];
  /** Both breakdowns are for `deflate`, `default`, tunnel mode, with the dictionary if there is one. */
  services: (Bytes & { service: string; packets: number })[];
  sizes: (Bytes & { size: string; packets: number })[];
}

function bytesOf(inner: number, wire: number): Bytes {
  return { inner_bytes: inner, wire_bytes: wire, ratio: inner > 0 ? inner / wire : null };
}

export function describeHold(
  setting: HoldSetting,
  roundTripMs: number,
): Pick<Result, 'hold_ms' | 'hold_auto'> {
  return { hold_ms: holdLimitMs(setting, roundTripMs), hold_auto: setting === 'auto' };
}

export function holdOf({ hold_ms: holdMs = 0, hold_auto: auto }: Result): HoldSetting {
  return auto ? 'auto' : holdMs;
}

interface Row {
  readonly what: Omit<Result, keyof Bytes | 'estimated'>;
  readonly trial: Trial;
  readonly services: ServiceTable;
  wireBytes: number;
  /** For `best`: the bytes by which it beat `default` on the sample. */
  sampledGain: number;
}

export class Analysis {
  private readonly rows: Row[] = [];
  private readonly histories: { what: Row['what']; trial: HistoryTrial }[] = [];
  private readonly reference: Row;
  private readonly sizes = [...SIZE_BOUNDS, Infinity].map(() => ({ packets: 0, inner: 0, wire: 0 }));
  private packets = 0;
  private wireGuardBytes = 0;
  private innerBytes = 0;
  private exactBytes = 0;
  private sampledBytes = 0;

  constructor(dictionary: Dictionary | undefined, conditions: Conditions, mtu: number) {
    const coders = new CoderPool();
    const add = (what: Row['what'], trial: Trial): number =>
      this.rows.push({ what, trial, services: new ServiceTable(), wireBytes: 0, sampledGain: 0 });
    const { framing } = conditions;
    const preloads = dictionary ? [undefined, dictionary] : [undefined];
    for (const preload of preloads) {
      for (const mode of framing === 'ip' ? MODES : (['tunnel'] as const)) {
        for (const codec of CODEC_NAMES) {
          for (const level of LEVELS) {
            const trial = ipcompTrial(coders, codec, level, mode, framing, preload);
            add({ codec, level, mode, dictionary: !!preload }, trial);
          }
        }
      }
    }
    this.reference = this.rows.findLast(
      ({ what }) => what.codec === 'deflate' && what.level === 'default' && what.mode === 'tunnel',
    ) as Row;
    for (const codec of framing === 'encrypted' ? [] : CODEC_NAMES)
      add({ codec, level: 'default', mode: 'ppp', dictionary: false }, pppTrial(codec));

    const addHistory = (history: HistoryMode, send: Association | undefined): void => {
      const base = { codec: send?.codec ?? 'none', level: 'default', mode: 'history', history } as const;
      for (const holdMs of new Set<HoldSetting>([0, conditions.holdMs]))
        this.histories.push({
          what: { ...base, ...describeHold(holdMs, conditions.roundTripMs), dictionary: !!send?.dictionary },
          trial: new HistoryTrial(coders, history, send, { ...conditions, holdMs }, mtu),
        });
    };
    for (const preload of preloads)
      for (const codec of CODEC_NAMES)
        for (const history of ['headers', 'full'] as const)
          addHistory(history, defaultAssociation(codec, preload));
    if (framing === 'encrypted') addHistory('headers', undefined); // the setting that leaks nothing of payloads
  }

  /** `nowMs` counts from the capture's start. */
  add(packet: Packet, nowMs: number): void {
    for (const { trial } of this.histories) trial.add(packet, nowMs);
    const exact = this.innerBytes < EXACT_BYTES;
    const sampled = !exact && Math.imul(this.packets, 0x9e3779b1) >>> 16 < 65536 / SAMPLE_ONE_IN;
    const service = serviceOf(packet);
    const size = this.sizes[bucketOf(SIZE_BOUNDS, packet.length)];
    let wire = 0;
    for (const row of this.rows) {
      // An estimate starts from the row before, which is level `default`.
      if (exact || row.what.level !== 'best') wire = row.trial(packet);
      else if (sampled) row.sampledGain += wire - row.trial(packet);
      row.wireBytes += wire;
      row.services.count(service, packet.length, wire);
      if (row === this.reference) size.wire += wire;
    }
    this.packets++;
    this.wireGuardBytes += wireGuardBytes(packet.length);
    this.innerBytes += packet.length;
    if (exact) this.exactBytes += packet.length;
    if (sampled) this.sampledBytes += packet.length;
    size.packets++;
    size.inner += packet.length;
  }

  /** The services under the settings of one of the `results` of `findings`, by its index. */
  servicesOf(index: number): Findings['services'] {
    const rows =
      this.rows[index]?.services.rows() ?? this.histories[index - this.rows.length].trial.services();
    return mergeServices(rows, MAX_LISTED_SERVICES).map(({ service, packets, innerBytes, wireBytes }) => ({
      service,
      packets,
      ...bytesOf(innerBytes, wireBytes),
    }));
  }

  findings(): Findings {
    const restBytes = this.innerBytes - this.exactBytes;
    const scale = this.sampledBytes && restBytes / this.sampledBytes;
    const sizeName = (i: number): string =>
      `${(SIZE_BOUNDS[i - 1] ?? 0) + 1}${i < SIZE_BOUNDS.length ? `-${SIZE_BOUNDS[i]}` : '+'}`;
    const alone = this.rows.map(({ what, wireBytes, sampledGain }) => ({
      ...what,
      ...bytesOf(this.innerBytes, wireBytes - Math.round(sampledGain * scale)),
      estimated: what.level === 'best' && restBytes > 0,
    }));
    const withHistory = this.histories.map(({ what, trial }) => {
      trial.finish();
      const bytes = bytesOf(this.innerBytes, this.packets && trial.wireBytes);
      return { ...what, bundled: trial.bundled, ...bytes, estimated: false };
    });
    return {
      wireguard_wire_bytes: this.wireGuardBytes,
      results: [...alone, ...withHistory],
      services: this.servicesOf(this.rows.indexOf(this.reference)),
      sizes: this.sizes.flatMap(({ packets, inner, wire }, i) =>
        packets ? [{ size: sizeName(i), packets, ...bytesOf(inner, wire) }] : [],
      ),
    };
  }
}
