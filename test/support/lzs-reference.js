// RFC 2395's grammar, read one bit at a time. It shares nothing with the product's decoder.
export function referenceDecode(stream, history = []) {
  const bits = [...stream].map((byte) => byte.toString(2).padStart(8, '0')).join('');
  let at = 0;
  const take = (count) => {
    if (at + count > bits.length) throw new Error('no end marker');
    return parseInt(bits.slice(at, (at += count)), 2);
  };
  const takeLength = () => {
    let code = take(2);
    if (code < 3) return 2 + code;
    if ((code = take(2)) < 3) return 5 + code;
    let length = 8;
    do length += code = take(4);
    while (code === 15);
    return length;
  };
  const output = [...history];
  for (;;) {
    if (take(1) === 0) {
      output.push(take(8));
      continue;
    }
    const near = take(1) === 1;
    const offset = take(near ? 7 : 11);
    if (near && offset === 0) return Buffer.from(output.slice(history.length));
    if (offset === 0 || offset > output.length) throw new Error('bad offset');
    for (let length = takeLength(); length > 0; length--) output.push(output[output.length - offset]);
  }
}
