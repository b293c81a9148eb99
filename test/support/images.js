import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { ENV, ROOT } from './lab.js';

export const IMAGES = `${ROOT}.cache/images`;

export const makeImages = () =>
  promisify(execFile)('bash', [`${ROOT}test/interop/make-images.sh`, IMAGES], { env: ENV });

/** Returns the folder of Node 26 from conda-forge, which is installed once. Several tests may ask at the same time. */
export async function nodeRelease(major) {
  const folder = `${ROOT}.cache/node${major}`;
  const script = `mkdir -p "$(dirname "$0")"; exec 9> "$0.lock"; flock 9; [ ! -f "$0/done" ] || exit 0
    rm -rf "$0"; micromamba create --quiet --yes --prefix "$0" --override-channels -c conda-forge nodejs=${major}; touch "$0/done"`;
  await promisify(execFile)('sh', ['-ec', script, folder], { env: ENV });
  return folder;
}

/** A command that copies the working tree here, as a clone would have it. */
export const COPY_TREE = `(cd ${ROOT} && git ls-files -z --cached --others --exclude-standard | tar --null --ignore-failed-read -cT -) | tar -x`;
