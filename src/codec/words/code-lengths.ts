/**
 * For each table: the bits of the code of each literal, of the end of a block and of each length; and then of each
 * distance. One hexadecimal digit is one code's. They are part of the history format.
 */
export const CODE_LENGTHS = [
  {
    // For prose and source code.
    symbols:
      'cdddddddc96dd8dddddddddddddbdddd4a9babb889aa777a878888999999baaa' +
      'a89899aa98aa99999b989aaaabba9bbaa475547664a856556a55567787abbbbd' +
      'dddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddd' +
      'dddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddd' +
      'dd5556667678889aaabbcbcddddddd',
    distances: '899998776655554545444444454555',
  },
  {
    // For the text of protocols: names, numbers and tokens.
    symbols:
      'dddddddddd8dd8dddddddddddddddddd6c6cc88ccccc6666555555555568868c' +
      '899999999999999999999999999cccc8c56555676688676678665777878ccccd' +
      'dddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddd' +
      'dddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddd' +
      'd8778888988998899899999aa9aaab',
    distances: '888888886666555444444444445555',
  },
  {
    // For binary fields, many of them zero or small.
    symbols:
      '3566777777788888788888888888888879999999999999999999999999999999' +
      '7999999999999999999999999999999997888788879988778977789898999999' +
      '7999999999999999999999999999999999999999999999999999999999999999' +
      '7999999999999999999999999999999999999999999999999999999999999997' +
      'c6667778878887889899999aaaaabc',
    distances: '566655555555544444555555555666',
  },
  {
    // For bytes that look random, with a few matches.
    symbols:
      '7999999988888888888888888888888888888888888888888888888888888888' +
      '8888888888888888888888888888888888888888888888888888888888888888' +
      '8888888888888888888888888888888888888888888888888888888888888888' +
      '8888888888888888888888888888888888888888888888888888888888888888' +
      'daaabbbccbbccbccccccdcdddddddd',
    distances: '666666555555555555555555544444',
  },
];
