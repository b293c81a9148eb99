/** The keys of the configuration file, joined to the rules between them. */
import type { z } from 'zod';
import { resetProblems, list, section } from './fields.js';
import { startPathsAt } from './files.js';
import { type FileEntry, MISPLACED_AT_TOP, peerSection, topKeys } from './keys.js';
import { FILE_RULES, PEER_RULES } from './rules.js';

const peers = list(peerSection.check(...PEER_RULES), { mayBeBlank: true }).optional();
const file = section({ ...topKeys, peers }, { misplaced: MISPLACED_AT_TOP }).check(...FILE_RULES);

export function parseEntries(input: unknown, folder: string): z.ZodSafeParseResult<FileEntry> {
  startPathsAt(folder);
  resetProblems();
  return file.safeParse(input);
}
