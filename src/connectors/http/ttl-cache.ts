import { LRUCache } from "lru-cache";
import { untilAborted } from "../../util/abort.js";

/** Loads each value once for all who wait for it, and keeps it for `ttlMs`. A failure is not kept. */
export function ttlCache<T>(ttlMs: number) {
  const cache = new LRUCache<string, [T], () => Promise<T>>({
    max: 10_000,
    // To the library, 0 means for ever.
    ttl: Math.max(1, Math.ceil(ttlMs)),
    ttlResolution: 0,
    // Deleting an entry must not fail those who wait for it.
    ignoreFetchAbort: true,
    fetchMethod: async (_key, _stale, { context: load }) => [await load()],
  });
  return {
    get: async (key: string, load: () => Promise<T>, signal: AbortSignal) =>
      (await untilAborted(cache.forceFetch(key, { context: load }), signal))[0],
    delete: (key: string) => cache.delete(key),
  };
}

export type TtlCache<T> = ReturnType<typeof ttlCache<T>>;
