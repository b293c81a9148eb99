import { execFileSync } from 'node:child_process';
import { expect } from 'vitest';
import { ipcomp, scratch } from '../support/cli.js';
import { testWith, tshark } from '../support/interop.js';
import { LINKS, V4, V6, aggregate } from '../support/links.js';
import { ip, ipcomp as compressed, pcap } from '../support/packets.js';

const test = testWith('tshark', 'mergecap');
const KNOWN = LINKS.filter(([, , , beyondTshark]) => !beyondTshark);

/** One pcapng, with an interface for each link type. */
function merged(file, links, ...packets) {
  const parts = links.map(([, linkType, wrap], i) => file(`${i}.pcap`, pcap(packets.map(wrap), linkType)));
  execFileSync('mergecap', ['-a', '-w', file('all.pcapng'), ...parts]);
  return file('all.pcapng');
}

test('every link type gives the packets and bytes that tshark finds', () => {
  const capture = merged(scratch(), [...KNOWN, ['', 105, (packet) => aggregate(packet, packet)]], V4, V6);
  const rows = tshark(capture, 'udp', 'ip.len', 'ipv6.plen');
  const sum = (cell, header) =>
    cell.split(',').reduce((total, each) => total + (each ? Number(each) + header : 0), 0);
  const report = JSON.parse(ipcomp(['analyze', '--json', capture]).stdout);
  expect(rows).toHaveLength(2 * (KNOWN.length + 1));
  expect(report.ip_packets).toEqual(rows.length);
  expect(report.results[0].inner_bytes).toEqual(
    rows.reduce((total, [four, six]) => total + sum(four, 0) + sum(six, 40), 0),
  );
});

test('what decode writes in each link type, tshark reads whole', () => {
  const file = scratch();
  ipcomp(['decode', merged(file, KNOWN, ip(108, compressed(41, V6))), file('out')]);
  expect(tshark(file('out'), 'ipv6 && !ipcomp && !_ws.malformed', 'data.data').flat()).toEqual(
    KNOWN.map(() => V6.subarray(48).toString('hex')),
  );
});
