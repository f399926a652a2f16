import { getHeapStatistics } from "node:v8";

/** V8's limit includes the young generation, which holds nothing for long and is much of a small heap. */
const LIMIT_BYTES = getHeapStatistics().heap_size_limit;

/** The heap's capacity for long-lived data: the limit without the young generation, if `--max-old-space-size` is set. */
export const HEAP_BYTES = Math.min(LIMIT_BYTES, oldSpaceFlag() * 2 ** 20 || Infinity);

/** Node's heap is 4 GB on a large machine. The limits that guard it are set for that, and scaled by this on a smaller. */
export const HEAP_SHARE = Math.min(1, LIMIT_BYTES / 2 ** 32);

/** The end of the error message of a limit that `HEAP_SHARE` scales. */
export const MORE_HEAP = "this limit follows the server's heap (--max-old-space-size)";

/** `--max-old-space-size` in MiB, or 0 if it is not set. The command line wins over NODE_OPTIONS. */
function oldSpaceFlag(): number {
  const options = [process.env.NODE_OPTIONS, ...process.execArgv].join(" ");
  return Number([...options.matchAll(/--max[-_]old[-_]space[-_]size=(\d+)/g)].at(-1)?.[1] ?? 0);
}
