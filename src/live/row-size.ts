import { MAX_TEXT_BYTES } from "../duckdb/texts.js";
import { MORE_HEAP } from "../util/heap.js";
import { MemoryLimitError, reserve } from "./memory.js";
import type { Row } from "./values/index.js";
import { quotedLength } from "./values/json-text.js";

/** The JSON of a smaller row matters to neither check, even if every character is escaped. */
const LARGE_ROW_BYTES = 1 << 18;
/** How many copies of a row's JSON there are at once on its way to the log. */
const COPIES = 3;

/**
 * Throws unless there is room to write the row as JSON, which cannot be refused once its transaction is accepted.
 * `rowBytes` is its `bytesOfRow`. Returns the length of that text, or 0 for a small row.
 */
export function reserveJson(row: Row, rowBytes: number): number {
  if (rowBytes < LARGE_ROW_BYTES) return 0;
  let length = 0;
  for (const value of row) if (typeof value === "string") length += quotedLength(value);
  reserve(COPIES * Math.max(length, rowBytes));
  return length;
}

/** The same for a row of an answer, which may be no longer than one of any other query. */
export function checkAnswerRow(row: Row, rowBytes: number): void {
  if (reserveJson(row, rowBytes) <= MAX_TEXT_BYTES) return;
  throw new MemoryLimitError(`a row may be at most ${MAX_TEXT_BYTES} bytes long; ${MORE_HEAP}`);
}
