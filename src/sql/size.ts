import { queryErrorAt } from "../protocol/errors.js";
import { HEAP_SHARE, MORE_HEAP } from "../util/heap.js";
import type { Token } from "./tokens.js";

export const DEFAULT_SQL_DEPTH = 1000;
/** A token takes a byte or two to send, and hundreds once it is parsed. */
const MAX_TOKENS = Math.round(1_000_000 * HEAP_SHARE);

/** For a scanner to call at each token, with the number that it has found. */
export function checkTokenCount(count: number, text: string, position: number): void {
  if (count <= MAX_TOKENS) return;
  throw queryErrorAt(text, position, `the query is too large: it has more than ${MAX_TOKENS} tokens; ${MORE_HEAP}`);
}

/** DuckDB parses and binds by recursion, and cannot be interrupted meanwhile. */
export function checkDepth(text: string, tokens: readonly Token[], most: number): void {
  let depth = 0;
  for (const token of tokens) {
    if (token.kind !== "symbol") continue;
    if (")]}".includes(token.text)) depth--;
    else if ("([{".includes(token.text) && ++depth > most) {
      throw queryErrorAt(text, token.start, `the query is too large: it nests more than ${most} deep (max-sql-depth)`);
    }
  }
}
