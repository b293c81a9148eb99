// A reporter that says why tests were skipped.
import { spawnSync } from 'node:child_process';
import { DATA } from './data.js';
import { ROOT, canMakeLabs } from './lab.js';
import { hasReleases } from './releases.js';

const addonLoads = () =>
  spawnSync(process.execPath, ['-e', 'require("node-gyp-build")(".")'], { cwd: ROOT }).status === 0;

/** What tests may need, and what to say where it is missing. */
const NEEDS = [
  [
    () => DATA,
    'Tests of the Calgary corpus and public captures need IPCOMP_TEST_DATA, a folder that holds them; see docs/reference/architecture.md.',
  ],
  [addonLoads, 'Tests of the addon need Linux, and "npm run build" with a C compiler.'],
  [canMakeLabs, 'Tests of live gateways need iproute2, /dev/net/tun, and root or user namespaces.'],
  [hasReleases, 'Tests against earlier releases need a git clone with its whole history.'],
];

export default class Skips {
  onInit(vitest) {
    this.vitest = vitest;
  }

  onTestRunEnd(modules) {
    const skipped = modules.flatMap((module) => [...module.children.allTests('skipped')]);
    if (skipped.length === 0 || this.vitest.config.testNamePattern) return;
    const reasons = new Set([
      ...NEEDS.flatMap(([met, reason]) => (met() ? [] : [reason])),
      ...skipped.flatMap((test) => test.result().note ?? []),
    ]);
    if (skipped.some(({ project }) => project.name === 'interop'))
      reasons.add('Tests against other software need root, and the packages that .ci/run installs.');
    this.vitest.logger.log([`\nWhy ${skipped.length} were skipped:`, ...reasons].join('\n  '));
  }
}
