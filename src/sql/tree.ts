import { parse } from "lossless-json";
import type { Database } from "../duckdb/database.js";
import { DuckDbError } from "../duckdb/error.js";
import { quoteText } from "../duckdb/quote.js";
import { EditedText } from "./edits.js";
import { tokenize } from "./tokens.js";

/** A node of DuckDB's syntax tree, as `json_serialize_sql` writes it. */
export interface Node {
  readonly [member: string]: unknown;
}

export function isNode(value: unknown): value is Node {
  return typeof value === "object" && value !== null && Object.getPrototypeOf(value) === Object.prototype;
}

export function nodeAt(node: Node, member: string): Node {
  const value = node[member];
  return isNode(value) ? value : {};
}

export function nodesAt(node: Node, member: string): Node[] {
  const value = node[member];
  return Array.isArray(value) ? value.filter(isNode) : [];
}

export function textsAt(node: Node, member: string): string[] {
  const value = node[member];
  return Array.isArray(value) ? value.map(String) : [];
}

/** The nodes directly under `node`, through any lists. */
export function childrenOf(node: Node): Node[] {
  return Object.values(node).flat(2).filter(isNode);
}

/** Whether `node` or anything under it passes `test`. */
export function someNode(node: Node, test: (part: Node) => boolean): boolean {
  return test(node) || childrenOf(node).some((child) => someNode(child, test));
}

/** A copy of the tree with `rewrite` applied to each node, children first. */
export function rewriteTree(node: Node, rewrite: (node: Node) => Node): Node {
  const copy = (value: unknown): unknown =>
    Array.isArray(value) ? value.map(copy) : isNode(value) ? rewriteTree(value, rewrite) : value;
  return rewrite(Object.fromEntries(Object.entries(node).map(([member, value]) => [member, copy(value)])));
}

/** DuckDB writes infinite and NaN doubles bare, which is not JSON. */
function quoteNonFinite(json: string): string {
  return json.replace(/"value":(NaN|-?Infinity)(?=[,}])/g, '"value":"$1"');
}

/**
 * The statements of `sql`, which have to be SELECTs. Only an `exact` tree, whose numbers keep their text, can be
 * printed again; the other kind is quicker to get.
 */
export async function parseSql(database: Database, sql: string, exact: boolean, signal: AbortSignal): Promise<Node[]> {
  const rows = await database.all(`SELECT json_serialize_sql(${quoteText(sql)})::VARCHAR`, { signal });
  const json = quoteNonFinite(String(rows[0]?.[0]));
  const reply = (exact ? parse(json) : JSON.parse(json)) as Node;
  if (!reply.error) return nodesAt(reply, "statements");
  const position = reply.position === undefined ? undefined : String(reply.position);
  throw new DuckDbError(reply.error_type === "parser" ? "Parser" : "Not implemented", String(reply.error_message), {
    position,
  });
}

/** `integer_division` makes the parser read `/` as `//`, but `json_serialize_plan` and its kin parse with the default settings. */
export function withIntegerDivision(sql: string): string {
  const slashes = tokenize(sql).filter((token) => token.text === "/");
  const single = slashes.filter(
    ({ start, end }, at) => slashes[at - 1]?.end !== start && slashes[at + 1]?.start !== end,
  );
  const edits = single.map((token) => ({ ...token, text: " // " }));
  return new EditedText(sql, edits).text;
}
