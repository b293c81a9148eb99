/** Where a command's binary result goes: a file, a device, a pipe or standard output. */
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { isatty } from 'node:tty';
import { InputError, codeOf, fileFault } from '../errors.js';
import { readBounded, whenReady } from '../files.js';
import { mayBeCapture } from './magic.js';

const [STANDARD_INPUT, STANDARD_OUTPUT] = [0, 1];
const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
/** More than any magic number. */
const HEAD_BYTES = 16;
const OWNER_ONLY = 0o600;
const OPEN_TO_OTHERS = 0o006;

interface OutputOptions {
  readonly inputs: readonly (string | undefined)[];
  /** Whether to replace any file that is not an input. */
  readonly force?: boolean;
  /** The kind of file that is replaced without `force`, told by its first bytes. */
  readonly replaces?: { readonly name: string; matches(head: Buffer): boolean };
}

/** A file that is closed to other users keeps its mode, since a service may read it through its group. */
function privateMode({ mode }: fs.Stats): number {
  return mode & OPEN_TO_OTHERS ? OWNER_ONLY : mode;
}

/** Closes an open file to other users. Throws if that is needed and the file is another user's. */
function makePrivate(fd: number): void {
  const stats = fs.fstatSync(fd);
  if (privateMode(stats) !== stats.mode) fs.fchmodSync(fd, privateMode(stats));
}

/** If the shell has just made a file for standard output, closes it to other users, or warns that it cannot. */
export function protectStandardOutput(): void {
  const stats = statOf(STANDARD_OUTPUT);
  if (!stats?.isFile() || stats.size > 0) return;
  try {
    makePrivate(STANDARD_OUTPUT);
  } catch {
    console.error('warning: other users can read the file of standard output; run chmod 600 on it');
  }
}

function statOf(file: string | number): fs.Stats | undefined {
  try {
    return typeof file === 'number' ? fs.fstatSync(file) : fs.statSync(file);
  } catch {
    return undefined;
  }
}

function isSame(a: fs.Stats | undefined, b: fs.Stats | undefined): boolean {
  return a !== undefined && a.dev === b?.dev && a.ino === b.ino;
}

/** Follows symbolic links to their final target, which need not exist yet. */
function targetOf(file: string): string {
  try {
    return fs.realpathSync(file);
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') throw error;
    if (!fs.lstatSync(file, { throwIfNoEntry: false })?.isSymbolicLink()) return file;
    return targetOf(resolve(fs.realpathSync(dirname(file)), fs.readlinkSync(file)));
  }
}

/**
 * An existing file is replaced only once the new one is complete, so that a failure loses nothing and a
 * reloading gateway never reads half a file. The file keeps its owner and the links to it.
 * What is written holds users' traffic, so other users cannot read it.
 */
export class Output {
  /** Whether this is standard output, in which case messages belong on standard error. */
  readonly isStandard: boolean;
  private readonly existing: fs.Stats | undefined;
  private fd: number | undefined;
  /** The file that we created, which is removed unless it is completed. */
  private unfinished: string | undefined;

  /** Throws if writing would destroy an input, or a file of another kind. Nothing is touched before the first write. */
  constructor(
    private readonly file: string,
    { inputs, force, replaces }: OutputOptions,
  ) {
    this.existing = statOf(file === '-' ? STANDARD_OUTPUT : file);
    this.isStandard = file === '-' || isSame(this.existing, statOf(STANDARD_OUTPUT));
    if (this.isStandard && isatty(STANDARD_OUTPUT))
      throw new InputError('standard output is a terminal; pipe it, or name a file');
    if (this.existing?.isDirectory()) throw new InputError(`${file} is a folder; name a file in it`);
    if (!this.existing?.isFile()) return;

    if (
      inputs.some((input) => input && isSame(this.existing, statOf(input === '-' ? STANDARD_INPUT : input)))
    )
      throw new InputError(`${this.name} is also an input, and would be lost; write to another file`);
    if (this.isStandard || force || this.existing.size === 0) return;
    const head = this.attempt(() => readBounded(file, HEAD_BYTES));
    if (replaces?.matches(head)) return;
    const what = mayBeCapture(head) ? 'a capture' : replaces ? `not ${replaces.name}` : 'already there';
    throw new InputError(`${file} is ${what}, and would be lost; write to another file, or add --force`);
  }

  get name(): string {
    return this.isStandard ? 'standard output' : this.file;
  }

  /** Runs `produce`, which writes. If it fails, no file of ours is left behind. */
  async fill(produce: () => void | Promise<void>): Promise<void> {
    // A new file keeps what was written before an interruption, as tcpdump's does.
    const signals = this.existing?.isFile() ? SIGNALS : [];
    const interrupted = (signal: NodeJS.Signals): void => {
      this.discard();
      process.kill(process.pid, signal);
    };
    for (const signal of signals) process.once(signal, interrupted);
    try {
      await produce();
      this.attempt(() => this.finish());
    } finally {
      this.discard();
      for (const signal of signals) process.off(signal, interrupted);
    }
  }

  write(bytes: Uint8Array): void {
    this.attempt(() => {
      const fd = (this.fd ??= this.open());
      for (let at = 0; at < bytes.length;) at += whenReady(() => fs.writeSync(fd, bytes, at));
    });
  }

  /** Names the file in any error but EPIPE, which only means that the reader has exited. */
  private attempt<Result>(act: () => Result): Result {
    try {
      return act();
    } catch (error) {
      if (codeOf(error) === 'EPIPE') throw error;
      throw new Error(`cannot write ${this.name}: ${fileFault(error)}`, { cause: error });
    }
  }

  private open(): number {
    if (this.isStandard) {
      protectStandardOutput();
      return STANDARD_OUTPUT;
    }
    if (this.existing && !this.existing.isFile()) return fs.openSync(this.file, 'w');
    const target = targetOf(this.file);
    if (!this.existing) return this.create(target);

    fs.accessSync(target, fs.constants.W_OK);
    const name = `.ipcomp-${process.pid}-${basename(target).slice(0, 64)}`;
    try {
      return this.create(join(dirname(target), name));
    } catch (error) {
      if (codeOf(error) !== 'EACCES' && codeOf(error) !== 'EROFS') throw error;
      return this.create(join(tmpdir(), name));
    }
  }

  private create(file: string): number {
    const fd = fs.openSync(file, 'wx', OWNER_ONLY);
    this.unfinished = file;
    return fd;
  }

  private finish(): void {
    const { fd, unfinished, existing } = this;
    if (fd === undefined || unfinished === undefined) return;
    fs.fsyncSync(fd);
    if (existing === undefined) return void (this.unfinished = undefined);
    const target = targetOf(this.file);
    if (existing.nlink === 1) {
      try {
        fs.fchownSync(fd, existing.uid, existing.gid);
        fs.fchmodSync(fd, privateMode(existing));
        return fs.renameSync(unfinished, target);
      } catch {
        // The target is another user's, or is bind-mounted into a container.
      }
    }
    copyInto(unfinished, target);
  }

  private discard(): void {
    if (this.fd !== undefined && !this.isStandard) fs.closeSync(this.fd);
    if (this.unfinished !== undefined) fs.rmSync(this.unfinished, { force: true });
    this.fd = this.unfinished = undefined;
  }
}

/** Unlike `copyFileSync`, this changes the target's mode only to make it private. */
function copyInto(source: string, target: string): void {
  const [from, to] = [fs.openSync(source, 'r'), fs.openSync(target, fs.constants.O_WRONLY)];
  try {
    try {
      makePrivate(to);
    } catch (error) {
      throw new Error('other users can read it, and only its owner can change that; write to another file', {
        cause: error,
      });
    }
    fs.ftruncateSync(to);
    const chunk = Buffer.allocUnsafe(1 << 16);
    for (let read; (read = fs.readSync(from, chunk)) > 0;) fs.writeFileSync(to, chunk.subarray(0, read));
  } finally {
    for (const fd of [from, to]) fs.closeSync(fd);
  }
}
