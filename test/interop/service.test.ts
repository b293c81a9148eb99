import { cpSync, readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { stringify } from 'yaml';
import { prose } from '../support/data.js';
import { testWith } from '../support/interop.js';
import { ROOT } from '../support/lab.js';
import { network, transfer } from '../support/live.js';
import { siteConfig } from '../support/sites.js';

const UNIT = `${ROOT}deploy/ipcomp@.service`;

testWith('systemd-analyze', 'setpriv')(
  "systemd accepts the unit, and the gateway works with no more than the unit's privileges",
  async () => {
    const net = await network({ wire: false });
    cpSync(UNIT, `${net.lab.folder}/ipcomp@site.service`);
    expect(await net.a.run('systemd-analyze', ['verify', './ipcomp@site.service'])).toMatchObject({
      code: 0,
      stderr: expect.not.stringContaining('ipcomp@'),
    });
    await net.a.sh('systemd-analyze security --offline=true --threshold=25 ./ipcomp@site.service');

    // Distributions let anyone open the device; the checkout may be where only root can look.
    const config = net.lab.file(
      'site.yaml',
      stringify(siteConfig('a', { peer: { allowed_ips: '0.0.0.0/0' } })),
    );
    await net.a.sh(
      `mount -t tmpfs none /dev/net; mknod -m 666 /dev/net/tun c 10 200; mkdir app; mount --bind ${ROOT} app; chmod 755 .`,
    );
    const capabilities = /^AmbientCapabilities=(.*)/m
      .exec(readFileSync(UNIT, 'utf8'))[1]
      .toLowerCase()
      .replaceAll('cap_', '+')
      .replaceAll(' ', ',');
    expect(capabilities).toBe('+net_admin,+net_raw');
    const limits = [
      '--reuid=65534',
      '--regid=65534',
      '--clear-groups',
      '--no-new-privs',
      ...['inh-caps', 'ambient-caps', 'bounding-set'].map((set) => `--${set}=-all,${capabilities}`),
    ];
    const service = await net.a
      .spawn('setpriv', [...limits, process.execPath, 'app/dist/cli/main.js', 'run', '-c', config])
      .says('the gateway is up');
    const far = await net.b.gateway(siteConfig('b'));
    await transfer(net, prose(100_000));
    expect((await far.peer()).rx.packets.compressed).toBeGreaterThan(50);
    expect([await service.stop(), await net.a.sh('ip rule')]).toEqual([
      0,
      expect.not.stringContaining('fwmark'),
    ]);

    const demo = await net.a.run('setpriv', [
      '--reuid=65534',
      '--regid=65534',
      '--clear-groups',
      process.execPath,
      'app/dist/cli/main.js',
      'demo',
    ]);
    expect([demo.code, demo.stdout]).toEqual([0, expect.stringMatching(/^Two gateways/)]);
  },
);
