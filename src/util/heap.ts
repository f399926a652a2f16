import { getHeapStatistics } from "node:v8";

/** V8's limit includes the young generation, which holds nothing for long and is much of a small heap. */
const LIMIT_BYTES = getHeapStatistics().heap_size_limit;

/** What the heap can keep: the limit without the young generation, where `--max-old-space-size` tells it. */
export const HEAP_BYTES = Math.min(LIMIT_BYTES, oldSpaceFlag() * 2 ** 20 || Infinity);

/** Node's heap is 4 GB on a large machine. The limits that guard it are set for that, and scaled by this on a smaller. */
export const HEAP_SHARE = Math.min(1, LIMIT_BYTES / 2 ** 32);

/** Ends the message of such a limit. */
export const MORE_HEAP = "this limit follows the server's heap (--max-old-space-size)";

/** In MiB, or 0 if it is not given. The command line wins over NODE_OPTIONS. */
function oldSpaceFlag(): number {
  const options = [process.env.NODE_OPTIONS, ...process.execArgv].join(" ");
  return Number([...options.matchAll(/--max[-_]old[-_]space[-_]size=(\d+)/g)].at(-1)?.[1] ?? 0);
}
