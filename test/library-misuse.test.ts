import { spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, readdirSync, symlinkSync } from 'node:fs';
import { resolve } from 'node:path';
import { describe, expect, test } from 'vitest';
import { createCodec, createDatagramCodec } from '../src/library.js';
import * as ppp from '../src/library/ppp.js';
import { scratch } from './support/cli.js';
import { prose } from './support/data.js';
import { udp } from './support/packets.js';

const data = prose(200);

describe.each([
  [ppp.StacCompressor, 'compress'],
  [ppp.StacDecompressor, 'decompress'],
  [ppp.PppDeflateCompressor, 'compress'],
  [ppp.PppDeflateDecompressor, 'decompress'],
])('%o', (Class, method) => {
  test.each([
    [{ protocol: 0x21, data: 'text' }, "Uint8Array as the packet's data, got string"],
    [{ protocol: 0x21, data: new Uint16Array(9) }, 'got Uint16Array'],
    [{ protocol: '0x21', data }, 'the protocol as a number, got string'],
    [{ protocol: 0x10021, data }, 'from 0 to 65535'],
    [data, "packet's data, got undefined"],
    [undefined, 'the packet as an object'],
  ])('refuses packet %#', (packet, message) => expect(() => new Class()[method](packet)).toThrow(message));
});

test.each([
  [() => createCodec('lzs', { levle: 'best' }), 'got "levle"'],
  [() => createCodec('lzs', 'best'), 'the options as an object, got string'],
  [() => createCodec('lzs', data), 'the options as an object, got Buffer'],
  [() => createCodec('lzs').compress(new ArrayBuffer(9), data), 'got ArrayBuffer'],
  [() => createDatagramCodec('lzs', { threshold: '90' }), 'the threshold as a number'],
  [() => createDatagramCodec('lzs', { threshold: NaN }), 'of 0 or more, got NaN'],
  [() => createDatagramCodec('lzs', { cpi: '300' }), 'the cpi as a number'],
  [() => new ppp.StacCompressor({ level: 9 }), '"fast", "default" or "best"'],
  [() => new ppp.StacCompressor({ mru: -1 }), 'of 1 or more'],
  [() => new ppp.StacCompressor({ shortProtocol: 'false' }), 'as a boolean'],
  [() => new ppp.StacDecompressor({ history: 8 }), 'got "history"'],
  [() => new ppp.PppDeflateCompressor({ windowBits: 9 }), 'the option window or level'],
  [
    () => new ppp.PppDeflateCompressor().compress({ protocol: 0x0800, data }),
    'such as 0x21 for IPv4, got 0x800',
  ],
  [() => new ppp.StacCompressor().compress({ protocol: 0x21, data: Buffer.alloc(65536) }), 'from 0 to 65535'],
  [() => new ppp.StacCompressor().compress({ protocol: 0x21, data }, 'flow'), 'the flow as a number'],
  [() => new ppp.StacCompressor().reset({ data }), "Reset-Request's data"],
  [() => new ppp.StacDecompressor().resetRequests(), 'the time as a number'],
  [() => new ppp.PppDeflateDecompressor().acknowledge(data), 'identifier as a number'],
])('misuse %#', (call, message) => expect(call).toThrow(message));

test.each(['deflate', 'lzs'])(
  '%s: blocks may not overlap but may adjoin, and datagrams may be coded in place',
  (name) => {
    const [codec, memory] = [createCodec(name), Buffer.concat([data, Buffer.alloc(200)])];
    for (const code of [codec.compress, codec.decompress])
      expect(() => code(memory.subarray(0, 200), memory.subarray(199))).toThrow('do not overlap');
    const length = codec.compress(memory.subarray(0, 200), memory.subarray(200));
    expect(
      codec.decompress(memory.subarray(200, 200 + length), memory.fill(0, 0, 200).subarray(0, 200)),
    ).toBe(200);
    expect(memory.subarray(0, 200)).toEqual(data);

    const [{ compress, decompress }, datagram] = [createDatagramCodec(name), udp(data)];
    expect(decompress(datagram.subarray(0, compress(datagram, datagram)), datagram)).toBe(228);
    expect(datagram).toEqual(udp(data));
  },
);

test("the docs' examples compile under --strict against the built package, and run", () => {
  const file = scratch();
  mkdirSync(file('node_modules'));
  symlinkSync(resolve('.'), file('node_modules/ipcomp-gateway'));
  const pages = [
    'README.md',
    ...readdirSync('docs', { recursive: true })
      .filter((name) => name.endsWith('.md'))
      .map((name) => `docs/${name}`),
  ];
  const examples = pages
    .flatMap((page) => [...readFileSync(page, 'utf8').matchAll(/```[jt]s\n([^]*?)```/g)])
    .map(([, code], i) => file(`${i}.mts`, code));
  const node = (...args) => spawnSync(process.execPath, args, { cwd: file('.'), encoding: 'utf8' });

  expect(examples.length).toBeGreaterThanOrEqual(2);
  const tsc = [
    resolve('node_modules/typescript/bin/tsc'),
    '--strict',
    '--module',
    'nodenext',
    '--skipDefaultLibCheck',
  ];
  expect(node(...tsc, ...examples)).toMatchObject({ status: 0, stdout: '' });
  for (const example of examples)
    expect(node(example.replace(/ts$/, 'js'))).toMatchObject({ status: 0, stderr: '' });
}, 60_000);
