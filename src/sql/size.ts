import { OPERAND_COPIES } from "../duckdb/macros/operators.js";
import { queryErrorAt } from "../protocol/errors.js";
import { HEAP_SHARE, MORE_HEAP } from "../util/heap.js";
import { isKeyword, type Token } from "./tokens.js";
import { childrenOf, type Node, nodeAt, nodesAt } from "./tree.js";

export const DEFAULT_SQL_DEPTH = 1000;
/** A token takes a byte or two to send, and hundreds once it is parsed. */
const MAX_TOKENS = Math.round(1_000_000 * HEAP_SHARE);

const tooLarge = (text: string, at: number, why: string) => queryErrorAt(text, at, `the query is too large: ${why}`);

/** For a scanner to call at each token, with the number that it has found. */
export function checkTokenCount(count: number, text: string, position: number): void {
  if (count <= MAX_TOKENS) return;
  throw tooLarge(text, position, `it has more than ${MAX_TOKENS} tokens; ${MORE_HEAP}`);
}

/** DuckDB parses and binds by recursion, and cannot be interrupted meanwhile. */
export function checkDepth(text: string, tokens: readonly Token[], maxDepth: number): void {
  let depth = 0;
  for (const token of tokens) {
    if (token.kind !== "symbol") continue;
    if (")]}".includes(token.text)) depth--;
    else if ("([{".includes(token.text) && ++depth > maxDepth)
      throw tooLarge(text, token.start, `it nests more than ${maxDepth} deep (max-sql-depth)`);
  }
}

// DuckDB copies some operands, or binds them more than once, and cannot be interrupted meanwhile. Nested in one another
// they grow exponentially: thirty NULLIFs in 300 characters would take a thread for hours, and all memory.

/** DuckDB's macros that use an argument more than once, with how often. */
const MACROS: ReadonlyMap<unknown, number> = new Map([
  ...`nullif split_part fmod weighted_avg wavg map_contains_entry array_pop_back json_group_object json_group_array
      json_group_structure array_to_string array_to_string_comma_default`
    .split(/\s+/)
    .map((name) => [name, 2] as const),
  ...Object.entries(OPERAND_COPIES),
  ["round_even", 3],
  ["roundbankers", 3],
  ["format_pg_type", 15],
  ["map_to_pg_oid", 19],
]);
/** The cost factor of an expression that is bound twice, but not copied. */
const BOUND_AGAIN = 1.8;
const MAX_QUOTE_STEPS = 2e11;

function check(size: number, text: string, tokens: readonly Token[]): void {
  if (size <= 100_000 + 50 * tokens.length) return;
  const problem = "expressions that repeat an operand (CASE x, BETWEEN, nullif, lambdas, subqueries) nest too deeply";
  throw tooLarge(text, 0, `${problem}`);
}

/** DuckDB's time for a string grows with its length times its quotes: three million of them take it minutes. */
export function checkQuotes(text: string, tokens: readonly Token[]): void {
  for (const token of tokens) {
    let quotes = 0;
    for (let at = token.text.indexOf("'"); at >= 0; at = token.text.indexOf("'", at + 1)) quotes++;
    if (quotes * token.text.length <= MAX_QUOTE_STEPS) continue;
    throw tooLarge(text, token.start, "this string has too many quotes for its length");
  }
}

/** Call it before the parse, which copies the `x` of `CASE x` for each WHEN. */
export function checkCases(text: string, tokens: readonly Token[]): void {
  const open: { start: number; operand?: number }[] = [];
  let size = 0;
  for (const [at, token] of tokens.entries()) {
    const inner = open.at(-1);
    size++;
    if (tokens[at - 1]?.text === "." || isKeyword(tokens[at - 1], "as")) continue;
    if (isKeyword(token, "case")) open.push({ start: size + 1 });
    else if (isKeyword(token, "end")) open.pop();
    else if (inner && isKeyword(token, "when")) {
      if (inner.operand === undefined) inner.operand = size - inner.start;
      else size += inner.operand;
    }
  }
  check(size, text, tokens);
}

/** Call it before the query is bound. */
export function checkRepeats(text: string, tokens: readonly Token[], statement: Node): void {
  const inlined = new Map<string, number>();
  const sizeOf = (node: Node): number => {
    let size = node.type === "BASE_TABLE" ? (inlined.get(String(node.table_name).toLowerCase()) ?? 1) : 1;
    for (const cte of nodesAt(nodeAt(node, "cte_map"), "map")) {
      const own = sizeOf(nodeAt(cte, "value"));
      if (String(nodeAt(cte, "value").materialized).endsWith("NEVER")) inlined.set(String(cte.key).toLowerCase(), own);
      size += own;
    }
    for (const child of childrenOf(node)) if (child !== node.cte_map) size += sizeOf(child);
    return size * timesOf(node);
  };
  check(sizeOf(statement), text, tokens);
}

function timesOf(node: Node): number {
  if (node.class === "BETWEEN") return 3;
  if (node.class === "LAMBDA") return BOUND_AGAIN;
  if (node.class === "FUNCTION") return MACROS.get(String(node.function_name).toLowerCase()) ?? 1;
  if (node.subquery_type !== "SCALAR") return 1;
  // ARRAY(SELECT ...) is parsed as a subquery that selects a CASE.
  const [first] = nodesAt(nodeAt(nodeAt(node, "subquery"), "node"), "select_list");
  return first?.class === "CASE" ? 3 : BOUND_AGAIN;
}
