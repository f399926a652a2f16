import type { CountedRow, Cursor, JsonRow } from "../../engine/statement.js";
import { SMALL_BYTES } from "./multiset.js";

const ROWS_AT_ONCE = 8192;
/** What a row takes beside its text, until it is a line of an answer. */
const ROW_BYTES = 64;

/** A small result: its rows in order, a line each. Two are equal bags exactly when they are equal texts. */
export type Answer = string;

type Pages = AsyncIterable<readonly CountedRow[]>;

/** `rows` is sorted in place. */
function answerOf(rows: JsonRow[]): Answer {
  return rows.length === 1 ? (rows[0] as JsonRow) : rows.sort().join("\n");
}

function rowsOf(answer: Answer): JsonRow[] {
  return answer === "" ? [] : answer.split("\n");
}

export async function* pagesOf(answer: Answer): Pages {
  if (answer !== "") yield rowsOf(answer).map((row) => [row, 1]);
}

export function difference(before: Answer, after: Answer): { added: JsonRow[]; deleted: JsonRow[] } {
  const isOneRow = (answer: Answer) => answer !== "" && !answer.includes("\n");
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

/** The answer that the pages hold, if it takes at most `mostBytes`. Otherwise the same pages, for the caller to `return`. */
export async function collect(pages: Pages, mostBytes: number): Promise<Answer | Pages> {
  const iterator = pages[Symbol.asyncIterator]();
  const read: (readonly CountedRow[])[] = [];
  let bytes = 0;
  for (let next = await iterator.next(); !next.done; next = await iterator.next()) {
    read.push(next.value);
    for (const [row, count] of next.value) bytes += (row.length + 1) * count;
    if (bytes <= mostBytes) continue;
    const again: AsyncIterator<readonly CountedRow[]> = {
      next: async () => (read.length > 0 ? { value: read.shift() ?? [] } : iterator.next()),
      return: async () => iterator.return?.() ?? { done: true, value: undefined },
    };
    return { [Symbol.asyncIterator]: () => again };
  }
  return answerOf(read.flat().flatMap(([row, count]) => Array<JsonRow>(count).fill(row)));
}

/** Sorts rows that start with a member's place into its answer, which is undefined if it is too large for the heap. */
export async function answersOf(
  cursor: Cursor,
  members: number,
  budget: { free: number },
  signal: AbortSignal,
): Promise<(Answer | undefined)[]> {
  const rows = new Array<JsonRow[] | undefined>(members).fill(undefined);
  const bytes = new Float64Array(members);
  let held = 0;
  const hold = (change: number) => {
    held += change;
    budget.free -= change;
  };
  try {
    for (let exhausted = false; !exhausted; ) {
      const batch = await cursor.next(ROWS_AT_ONCE, signal, { maxBytes: 16 * SMALL_BYTES });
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
    return rows.map((own, at) => (own ? answerOf(own) : bytes[at] === 0 ? "" : undefined));
  } finally {
    budget.free += held;
  }
}
