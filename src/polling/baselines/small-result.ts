import type { CountedRow, Cursor, JsonRow } from "../../engine/statement.js";
import { SMALL_BYTES } from "./multiset.js";

const FETCH_ROWS = 8192;
/** What a row takes beside its text, until it is a line of a result. */
const ROW_BYTES = 64;

/** A small result: its rows in order, a line each. Two are equal multisets exactly when they are equal texts. */
export type SmallResult = string;

type Pages = AsyncIterable<readonly CountedRow[]>;

/** `rows` is sorted in place. */
function resultOf(rows: JsonRow[]): SmallResult {
  return rows.length === 1 ? (rows[0] as JsonRow) : rows.sort().join("\n");
}

function rowsOf(result: SmallResult): JsonRow[] {
  return result === "" ? [] : result.split("\n");
}

export async function* pagesOf(result: SmallResult): Pages {
  if (result !== "") yield rowsOf(result).map((row) => [row, 1]);
}

export function difference(before: SmallResult, after: SmallResult): { added: JsonRow[]; deleted: JsonRow[] } {
  const isOneRow = (result: SmallResult) => result !== "" && !result.includes("\n");
  if (before !== after && isOneRow(before) && isOneRow(after)) return { added: [after], deleted: [before] };
  const [old, added, deleted] = [rowsOf(before), [] as JsonRow[], [] as JsonRow[]];
  let at = 0;
  for (const row of rowsOf(after)) {
    while (at < old.length && (old[at] as JsonRow) < row) deleted.push(old[at++] as JsonRow);
    if (old[at] === row) at++;
    else added.push(row);
  }
  return { added, deleted: deleted.concat(old.slice(at)) };
}

/** The result that the pages hold, if it takes at most `maxBytes`. Otherwise the same pages, for the caller to `return`. */
export async function collect(pages: Pages, maxBytes: number): Promise<SmallResult | Pages> {
  const iterator = pages[Symbol.asyncIterator]();
  const read: (readonly CountedRow[])[] = [];
  let bytes = 0;
  for (let next = await iterator.next(); !next.done; next = await iterator.next()) {
    read.push(next.value);
    for (const [row, count] of next.value) bytes += (row.length + 1) * count;
    if (bytes <= maxBytes) continue;
    const again: AsyncIterator<readonly CountedRow[]> = {
      next: async () => (read.length > 0 ? { value: read.shift() ?? [] } : iterator.next()),
      return: async () => iterator.return?.() ?? { done: true, value: undefined },
    };
    return { [Symbol.asyncIterator]: () => again };
  }
  return resultOf(read.flat().flatMap(([row, count]) => Array<JsonRow>(count).fill(row)));
}

/**
 * Splits a batch's rows, which start with a member's index, into each member's result. That is undefined if it is too
 * large for the heap.
 */
export async function readResults(
  cursor: Cursor,
  members: number,
  budget: { free: number },
  signal: AbortSignal,
): Promise<(SmallResult | undefined)[]> {
  const rows = new Array<JsonRow[] | undefined>(members).fill(undefined);
  const bytes = new Float64Array(members);
  let held = 0;
  const hold = (change: number) => {
    held += change;
    budget.free -= change;
  };
  try {
    for (let exhausted = false; !exhausted; ) {
      const batch = await cursor.next(FETCH_ROWS, signal, { maxBytes: 16 * SMALL_BYTES });
      exhausted = batch.exhausted;
      for (const numbered of batch.rows) {
        const comma = numbered.indexOf(",");
        const at = Number(numbered.slice(1, comma));
        const [own, before, size] = [rows[at], bytes[at] ?? 0, numbered.length - comma + 1];
        if (before + size <= SMALL_BYTES && size + ROW_BYTES <= budget.free) {
          const row = `[${numbered.slice(comma + 1)}`;
          if (own) own.push(row);
          else rows[at] = [row];
          bytes[at] = before + size;
          hold(size + ROW_BYTES);
        } else {
          if (own) hold(-before - own.length * ROW_BYTES);
          rows[at] = undefined;
          bytes[at] = Number.POSITIVE_INFINITY;
        }
      }
    }
    return rows.map((own, at) => (own ? resultOf(own) : bytes[at] === 0 ? "" : undefined));
  } finally {
    budget.free += held;
  }
}
