import { createSocket } from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import type { Command } from 'commander';
import type { PeerConfig } from '../config/config.js';
import { address, network, quote } from '../config/values.js';
import { InputError } from '../errors.js';
import { type Association, defaultAssociation } from '../tunnel/settings.js';
import { type Prefix, formatAddress, formatPrefix, hostPrefix, networkOf } from '../wire/address.js';
import { configOption, parsedBy, peerNamed, readConfig } from './options.js';
import { examples } from './terminal.js';

export function define(command: Command): void {
  const addNetworks = (text: string, before: Prefix[] = []): Prefix[] => [
    ...before,
    ...text.split(',').map(parsedBy(network)),
  ];
  command
    .summary('print the commands that make a Linux kernel a peer')
    .description(
      'Print the "ip xfrm" commands that make a Linux kernel the named peer. Run them there, as root.',
    )
    .argument('<peer>', "the peer's name in the file")
    .addOption(configOption().makeOptionMandatory())
    .option(
      '--local <address>',
      "this gateway's outer address; by default local_address, or the route's source",
      parsedBy(address),
    )
    .option(
      '--subnet <prefix>',
      'what lies behind this gateway, repeatable; by default the networks of interface.addresses',
      addNetworks,
    )
    .addHelpText(
      'after',
      examples([
        'ipcomp xfrm -c gateway.yaml router --subnet 203.0.113.0/24 | ssh root@192.0.2.2 sh -e',
        'set the other end up',
      ]),
    )
    .action(async (name: string, options: { config: string; local?: Uint8Array; subnet?: Prefix[] }) => {
      const config = readConfig(options.config);
      const peer = peerNamed(config.peers, name);
      const cpis = kernelCpis(peer);
      const kernel = peer.endpoint?.address ?? (await resolve(peer.endpoint?.host ?? ''));
      const gateway = options.local ?? peer.localAddress ?? (await sourceToward(kernel));
      if (gateway.length !== kernel.length)
        throw new InputError('--local is not of the same IP version as the endpoint');
      const ours =
        peer.mode === 'transport'
          ? [hostPrefix(gateway)]
          : (options.subnet ?? config.interface.addresses.map(networkOf));
      console.log(script(peer, cpis, formatAddress(kernel), formatAddress(gateway), ours).join('\n'));
    });
}

/** The CPIs on which the kernel sends and receives. */
function kernelCpis({
  name,
  carrier,
  send = defaultAssociation('deflate'),
  receive,
}: PeerConfig): [number, number] {
  const refuse = (why: string): never => {
    throw new InputError(`the peer ${quote(name)} cannot be a Linux kernel: ${why}`);
  };
  const usable = ({ codec, dictionary }: Association): boolean => codec === 'deflate' && !dictionary;
  if (carrier !== 'ip') refuse(`xfrm has no carrier ${carrier}; use "carrier: ip"`);
  if (send.codec === 'lzs')
    refuse('Linux has no LZS; use "send: { codec: deflate }", or run ipcomp there too');
  if (!usable(send)) refuse('Linux has no dictionaries; remove send.dictionary, or run ipcomp there too');
  const accepted =
    receive.find(usable) ??
    refuse('Linux has no LZS and no dictionaries; add { cpi: 2, codec: deflate } to receive');
  return [accepted.cpi, send.cpi];
}

function script(
  { mode, allowedIps }: PeerConfig,
  [sends, receives]: [number, number],
  kernel: string,
  gateway: string,
  ours: Prefix[],
): string[] {
  const pairs = allowedIps.flatMap((theirs) =>
    ours
      .filter((each) => each.address.length === theirs.address.length)
      .map((each) => [formatPrefix(theirs), formatPrefix(each)]),
  );
  if (pairs.length === 0)
    throw new InputError('no subnet on this side has the IP version of allowed_ips; give one with --subnet');
  const out = `src ${kernel} dst ${gateway} proto comp`;
  const back = `src ${gateway} dst ${kernel} proto comp`;
  const flags = mode === 'tunnel' ? ' flag af-unspec' : ''; // lets the inner and outer versions differ
  const policies = pairs.flatMap(([theirs, own]) => [
    `ip xfrm policy add src ${theirs} dst ${own} dir out tmpl ${out} mode ${mode}`,
    // Without "level use", the kernel drops the packets that arrive uncompressed.
    ...(mode === 'tunnel' ? ['in', 'fwd'] : ['in']).map(
      (dir) => `ip xfrm policy add src ${own} dst ${theirs} dir ${dir} tmpl ${back} mode ${mode} level use`,
    ),
  ]);
  return [
    `# Run as root on ${kernel}. It needs a route, by any device, to: ${[...new Set(pairs.map(([, own]) => own))].join(', ')}`,
    `ip xfrm state add ${out} spi ${sends} comp deflate mode ${mode}${flags}`,
    `ip xfrm state add ${back} spi ${receives} comp deflate mode ${mode}${flags}`,
    ...new Set(policies),
  ];
}

async function resolve(host: string): Promise<Uint8Array> {
  const found = await lookup(host).catch(() => undefined);
  if (found === undefined) throw new Error(`cannot resolve ${host}`);
  return address(found.address);
}

/** Connecting a UDP socket picks the source address, and sends nothing. */
async function sourceToward(remote: Uint8Array): Promise<Uint8Array> {
  const socket = createSocket(remote.length === 4 ? 'udp4' : 'udp6');
  try {
    socket.connect(9, formatAddress(remote));
    await once(socket, 'connect');
    return address(socket.address().address);
  } catch {
    throw new InputError(
      `there is no route to ${formatAddress(remote)}, so this gateway's outer address is not known; give it with --local`,
    );
  } finally {
    socket.close();
  }
}
