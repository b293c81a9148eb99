import { dictionaryOf } from '../../src/codec/dictionary.js';
import { reading } from './data.js';
import { udp } from './packets.js';

/** The sites' names are equally long, so the wrong dictionary decodes without complaint. */
export const dictionaryFor = (site) =>
  dictionaryOf(Buffer.concat(Array.from({ length: 14 }, (_, i) => udp(reading(i, site)))));
