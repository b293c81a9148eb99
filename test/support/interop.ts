import { spawnSync } from 'node:child_process';
import { test } from 'vitest';
import { ENV } from './lab.js';

/** A `test` that is skipped unless it runs as root with these tools. In CI it runs regardless, and so fails. */
export function testWith(...tools) {
  const ready =
    process.getuid?.() === 0 &&
    tools.every((tool) => spawnSync('sh', ['-c', 'command -v "$0"', tool], { env: ENV }).status === 0);
  return ready || process.env.CI ? test : test.skip;
}

/** Returns a row of the fields for each packet that passes the display filter. */
export function tshark(file, filter, ...fields) {
  const { status, stdout, stderr, error } = spawnSync(
    'tshark',
    ['-r', file, '-n', '-Y', filter, '-T', 'fields', ...fields.flatMap((field) => ['-e', field])],
    { encoding: 'utf8', maxBuffer: 256 << 20 },
  );
  if (status !== 0) throw error ?? new Error(stderr);
  return stdout
    .split('\n')
    .slice(0, -1)
    .map((line) => line.split('\t'));
}

/** Starts tcpdump. The result stops it, and gives the file. */
export async function tcpdump(host, device, ...filter) {
  const file = `${host.lab.folder}/${device}-${host.lab.nextId++}.pcap`;
  const running = await host
    .spawn('tcpdump', ['-Z', 'root', '-B', '65536', '-U', '-i', device, '-w', file, ...filter])
    .says('listening on');
  return async () => {
    await new Promise((resolve) => setTimeout(resolve, 1200)); // libpcap hands packets over once a second
    await running.stop();
    return file;
  };
}
