/** Bad usage, configuration or input: the command exits with status 2. Any other error gives 1. */
export class InputError extends Error {}

export function codeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

const FILE_FAULTS: Record<string, string> = {
  ENOENT: 'no such file or folder',
  EACCES: 'permission denied',
  EISDIR: 'it is a folder, not a file',
  ENOTDIR: 'a part of the path is not a folder',
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk quota is used up',
  EFBIG: 'it would pass the limit on the size of a file',
  EROFS: 'the file system is read-only',
  ELOOP: 'its symbolic links go round in a circle',
  ENAMETOOLONG: 'the name is too long',
};

/** Why a file could not be used, without Node's repetition of the call and the path. */
export function fileFault(error: unknown): string {
  return FILE_FAULTS[codeOf(error) ?? ''] ?? messageOf(error);
}

/** Runs `action`, and turns any error into an InputError that starts with the file's name. */
export function withFileErrors<Result>(name: string, action: () => Result): Result {
  try {
    return action();
  } catch (error) {
    throw new InputError(`${name}: ${fileFault(error)}`);
  }
}
