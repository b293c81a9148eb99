import { createSocket } from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { type Association, defaultAssociation } from '../channel/policy.js';
import type { PeerConfig } from '../config/config.js';
import { address, network, quote } from '../config/values.js';
import { InputError } from '../errors.js';
import { type Prefix, formatAddress, formatPrefix, hostPrefix, networkOf } from '../wire/address.js';
import { FIRST_NEGOTIATED_CPI, FIRST_PRIVATE_CPI } from '../wire/ipcomp.js';
import type { CliCommand } from './command.js';
import { configOption, parsedBy, peerNamed, readConfig } from './options.js';

const SPARE_CPIS = FIRST_PRIVATE_CPI - FIRST_NEGOTIATED_CPI;

export function define(command: CliCommand): void {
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
    .examples({
      'set the other end up':
        'ipcomp xfrm -c gateway.yaml router --subnet 203.0.113.0/24 | ssh root@192.0.2.2 sh -e',
    })
    .action(async (name: string, options: { config: string; local?: Uint8Array; subnet?: Prefix[] }) => {
      const config = readConfig(options.config);
      const peer = peerNamed(config.peers, name);
      const cpis = kernelCpis(peer);
      const kernel = peer.endpoint?.address ?? (await resolve(peer.endpoint?.host ?? ''));
      const gateway = options.local ?? peer.localAddress ?? (await sourceToward(kernel));
      if (gateway.length !== kernel.length)
        throw new InputError('--local is not of the same IP version as the endpoint');
      const ours =
        peer.mode === 'transport' ? [hostPrefix(gateway)] : (options.subnet ?? config.interface.addresses);
      console.log(script(peer, cpis, kernel, gateway, ours).join('\n'));
    });
}

/** The CPIs on which the kernel sends and receives. */
function kernelCpis(peer: PeerConfig): [number, number] {
  const { name, carrier, send = defaultAssociation('deflate'), receive } = peer;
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

/**
 * The kernel finds an inbound state by its own address and the CPI, whoever sends. So gateways that send on the
 * same CPI share the first one's state, and policies name no sender. Each of the others still needs a state
 * with its address, on a spare CPI: that state is what makes the kernel accept the gateway's plain packets.
 */
function script(
  { mode, allowedIps }: PeerConfig,
  [sends, receives]: [number, number],
  kernel: Uint8Array,
  gateway: Uint8Array,
  ours: readonly Prefix[],
): string[] {
  const pairs = allowedIps.flatMap((theirs) =>
    ours.filter((own) => own.address.length === theirs.address.length).map((own) => [theirs, own]),
  );
  if (pairs.length === 0)
    throw new InputError('no subnet on this side has the IP version of allowed_ips; give one with --subnet');
  const [there, here] = [kernel, gateway].map(formatAddress);
  const flags = mode === 'tunnel' ? ' flag af-unspec' : ''; // lets the inner and outer versions differ
  const state = (from: string, to: string, cpi: number): string =>
    `ip xfrm state add src ${from} dst ${to} proto comp spi ${cpi} comp deflate mode ${mode}${flags}`;
  const orElse = (first: string, second: string): string =>
    first === second ? first : `${first} 2>/dev/null || ${second}`;

  const policy = (dir: string, theirs: Prefix, own: Prefix): string => {
    const [from, to] = (dir === 'out' ? [theirs, own] : [own, theirs]).map(formatPrefix);
    const anyone = formatAddress(new Uint8Array(kernel.length));
    const ends = dir === 'out' ? `src ${there} dst ${here}` : `src ${anyone} dst ${there}`;
    // Without "level use", the kernel drops the packets that arrive uncompressed.
    const level = dir === 'out' ? '' : ' level use';
    const priority = 256 - theirs.length - own.length; // the longest match wins
    return `ip xfrm policy add src ${from} dst ${to} dir ${dir} priority ${priority} tmpl ${ends} proto comp mode ${mode}${level}`;
  };
  // Where an earlier gateway has the subnet of our interface, we take only our own address in it.
  const policies = pairs.flatMap(([theirs, own]) =>
    (mode === 'tunnel' ? ['out', 'in', 'fwd'] : ['out', 'in']).map((dir) => {
      const whole = networkOf(own);
      const narrowest = formatPrefix(whole) === formatPrefix(own) ? own : hostPrefix(own.address);
      return orElse(policy(dir, theirs, whole), policy(dir, theirs, narrowest));
    }),
  );
  const spare = FIRST_NEGOTIATED_CPI + gateway.reduce((hash, byte) => (hash * 256 + byte) % SPARE_CPIS, 0);
  const networks = new Set(pairs.map(([, own]) => formatPrefix(networkOf(own))));
  return [
    `# Run as root on ${there}. It needs a route, by any device, to: ${[...networks].join(', ')}`,
    '# What follows each "||" is for a kernel that has another gateway already.',
    state(there, here, sends),
    orElse(state(here, there, receives), state(here, there, spare)),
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
