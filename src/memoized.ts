/** Makes a function that computes its value once for each object, and once for none. The value goes when the object does. */
export function memoized<Key extends object | undefined, Value>(
  compute: (key: Key) => Value,
): (key: Key) => Value {
  const values = new WeakMap<object, Value>();
  return (key) => {
    if (!values.has(key ?? values)) values.set(key ?? values, compute(key));
    return values.get(key ?? values) as Value;
  };
}
