import { prose } from './data.js';
import { ip, ipcomp, join, udp } from './packets.js';
import { OUTER } from './sites.js';

/** Bad outer packets from site a to site b: what each is, the reason for its drop, and its bytes. */
export function badPackets(outer) {
  const inner = udp(prose(400));
  const wrap = (payload, protocol = 108, fields = {}) =>
    ip(protocol, payload, { ...OUTER[outer], ...fields });
  return [
    ['a header cut short', 'truncated', wrap(join('0400'))],
    ['a stream cut short', 'corrupt', wrap(ipcomp(4, inner).subarray(0, 60))],
    ['expansion past 65,535 bytes', 'oversize', wrap(ipcomp(4, Buffer.alloc(65536)))],
    ['IPComp as the next header', 'nested', wrap(ipcomp(108, ipcomp(4, inner)))],
    ['IPComp in the inner packet', 'nested', wrap(ipcomp(4, ip(108, ipcomp(4, inner))))],
    ['an inner length that disagrees', 'bad_inner', wrap(ipcomp(4, inner.subarray(0, -1)))],
    ['an inner version that disagrees', 'bad_inner', wrap(ipcomp(41, inner))],
    ['a plain packet of the wrong version', 'bad_inner', wrap(inner, 41)],
    ['transport mode', 'wrong_mode', wrap(ipcomp(17, inner.subarray(20)))],
    ['a CPI that is not accepted', 'unknown_cpi', wrap(ipcomp(4, inner, 4660))],
    [
      'a forbidden inner source',
      'forbidden_source',
      wrap(ipcomp(4, udp(prose(400), { from: '198.51.100.66' }))),
    ],
    [
      'an unknown outer source',
      'unknown_source',
      wrap(ipcomp(4, inner), 108, { from: outer === 4 ? '192.0.2.66' : '2001:db8:a::66' }),
    ],
  ];
}
