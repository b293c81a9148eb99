import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { ENV, ROOT } from './lab.js';

export const IMAGES = `${ROOT}.cache/images`;

export const makeImages = () =>
  promisify(execFile)('bash', [`${ROOT}test/interop/make-images.sh`, IMAGES], { env: ENV });

/** A command that copies the working tree here, as a clone would have it. */
export const COPY_TREE = `(cd ${ROOT} && git ls-files -z --cached --others --exclude-standard | tar --null --ignore-failed-read -cT -) | tar -x`;
