/** Keeps the result for each `key` object for as long as that object lives. A promise that rejects is not kept. */
export function memoize<Key extends object, T, Context = void>(compute: (key: Key, context: Context) => T) {
  const results = new WeakMap<Key, T>();
  return (key: Key, context: Context): T => {
    if (results.has(key)) return results.get(key) as T;
    const result = compute(key, context);
    results.set(key, result);
    if (result instanceof Promise) result.catch(() => results.delete(key));
    return result;
  };
}

/** Numbers objects by identity, so that one can be a part of a text key. */
export const identityOf: (object: object) => number = memoize(() => ++lastIdentity);
let lastIdentity = 0;
