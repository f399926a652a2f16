import type { Database } from "../duckdb/database.js";
import { DuckDbError } from "../duckdb/error.js";
import { ROW_FUNCTIONS } from "../duckdb/macros/functions/index.js";
import { queryErrorAt } from "../protocol/errors.js";
import { type Edit, EditedText, firstFrom } from "./edits.js";
import { findParameters, type Parameters } from "./parameters.js";
import { aliasEdits } from "./postgres/column-names.js";
import { postgresEdits, type RewriteOptions } from "./postgres/rewrite.js";
import { findReferences, type Reference } from "./references.js";
import { checkCases, checkDepth, checkQuotes, checkRepeats, checkTokenCount } from "./size.js";
import { isKeyword, type Token, tokenize, unquote } from "./tokens.js";
import { childrenOf, type Node, nodesAt, parseSql } from "./tree.js";
import { windowEdits } from "./windows.js";

/** A dotted name, with the token of each part. */
export type WrittenName = readonly Readonly<{ text: string; quoted: boolean; token: Token }>[];

/** One SELECT that reads nothing but named tables. */
export interface ParsedQuery {
  readonly text: string;
  readonly tokens: readonly Token[];
  readonly parameters: Parameters;
  /** Every use of a parameter is a whole operand of a comparison, of BETWEEN or of IN. */
  readonly onlyCompares: boolean;
  readonly tables: readonly Readonly<{ name: WrittenName; aliased: boolean }>[];
  readonly longColumns: readonly WrittenName[];
  /** The edits that make the text fit to be a subquery, whatever else is replaced in it. */
  readonly edits: readonly Edit[];
}

const PURE_TABLE_FUNCTIONS = ["range", "generate_series", "unnest", "repeat", "json_each", "json_tree"];

/** Functions that look at the engine, change it, run SQL given as text, or hold a thread. */
const ENGINE_FUNCTIONS =
  /^(current_setting|current_query|getvariable|getenv|json_(de)?serialize_\w+|nextval|currval|setseed|write_log|sleep_ms|pg_sleep|pg_get_\w+|get_block_size|format_type|stats|in_search_path|__internal\w*)$/;

export async function parseQuery(
  database: Database,
  text: string,
  signal: AbortSignal,
  maxDepth = Number.POSITIVE_INFINITY,
  reading: RewriteOptions = {},
): Promise<ParsedQuery> {
  const tokens = tokenize(text, (count, position) => checkTokenCount(count, text, position));
  checkDepth(text, tokens, maxDepth);
  checkCases(text, tokens);
  checkQuotes(text, tokens);
  const refuse = (position: number, message: string) => queryErrorAt(text, Math.min(position, text.length), message);
  if (text.includes("\0")) throw refuse(text.indexOf("\0"), "a query cannot hold a zero byte; write chr(0)");
  const first = tokens.find((token) => token.text !== ";");
  if (!first) throw refuse(0, "the query is empty");
  const end = tokens.find((token) => token.text === ";" && token.start > first.start)?.start ?? text.length;
  const second = tokens.find((token) => token.text !== ";" && token.start > end);
  if (second) throw refuse(second.start, "a query is one statement, and this is a second");

  const parameters = findParameters(text, tokens);
  const { edits, respelled, unnamed } = queryEdits(text, tokens, reading);
  // Each use gets a number of its own, so that the parser's list of them shows whether it found the same ones.
  const numbered = [...parameters.uses.keys()].map((token, use) => ({ ...token, text: ` $${use + 1} ` }));
  const edited = withinLimits(text, () => new EditedText(text, [...edits, ...numbered]));

  const [statement, extra] = await parseSql(database, edited.text, false, signal).catch((error: unknown) => {
    if (!(error instanceof DuckDbError)) throw error;
    if (error.type === "Parser") {
      const { position } = error.details;
      const at = /end of input/.test(error.message)
        ? text.trimEnd().length
        : edited.originalOfCodePoint(Number(position ?? 0));
      const written = tokens.find((token) => token.start === at && token.kind === "parameter")?.text;
      throw refuse(at, written ? error.message.replace(/\$\d+/, written) : error.message);
    }
    const pivot = tokens.find((token) => isKeyword(token, "pivot", "pivot_wider"));
    if (pivot)
      throw refuse(
        pivot.start,
        "PIVOT needs its values listed, as in ON year IN (2026, 2027), so that the result's columns are known",
      );
    throw refuse(first.start, "only a SELECT can be run: queries never change a source or the server");
  });
  if (!statement || extra) throw refuse(first.start, "a query is exactly one statement");
  // Values are written in the places that our scanner found. Inside what DuckDB takes for a string, one would be SQL.
  const parsed = new Set(nodesAt(statement, "named_param_map").map(({ key }) => key));
  const hidden = numbered.find((_, use) => !parsed.has(String(use + 1)));
  if (hidden)
    throw refuse(hidden.start, "cannot tell this parameter from the text around it; write each string in one piece");
  checkRepeats(text, tokens, statement);

  const references = findReferences(statement);
  const offsetOf = ({ byte }: Reference) => (byte < 2 ** 32 ? edited.originalOfByte(byte) : 0);
  if (references.shows) throw refuse(first.start, "SHOW is not a query; list-tables gives the tables");
  const forbidden = (call: Reference, hint = "") =>
    refuse(offsetOf(call), `a query reads only the connectors' tables, so ${call.parts[0]}() is not allowed${hint}`);
  const nameOf = (call: Reference) => String(call.parts[0]).toLowerCase();
  const impure = references.tableFunctions.find((call) => !PURE_TABLE_FUNCTIONS.includes(nameOf(call)));
  if (impure) throw forbidden(impure, `; ${[...PURE_TABLE_FUNCTIONS, ...ROW_FUNCTIONS].join(", ")} are`);
  const internal = references.functions.find((call) => ENGINE_FUNCTIONS.test(nameOf(call)));
  if (internal) throw forbidden(internal);

  const written = (reference: Reference) => {
    const name = locate(tokens, offsetOf(reference), reference.parts);
    if (name) return name;
    const dotted = reference.parts.join(".");
    throw refuse(offsetOf(reference), `cannot read the name ${dotted}; write it plain or in double quotes`);
  };
  // The parser copies some expressions, such as the operand of a CASE, so one name can be in the tree twice.
  const tables = new Map(
    references.tables.map((table) => {
      const name = written(table);
      return [name[0]?.token, { name, aliased: table.aliased }];
    }),
  );
  const columns = references.longColumns.flatMap((column) => {
    const name = locate(tokens, offsetOf(column), column.parts);
    return name ? [[name[0]?.token, name] as const] : [];
  });
  return {
    text,
    tokens,
    parameters,
    onlyCompares: numbered.length === 0 || onlyCompares(statement),
    edits: [...(await aliasEdits(database, text, unnamed, respelled, signal)), ...edits],
    tables: [...tables.values()],
    longColumns: [...new Map(columns).values()],
  };
}

/** The edits that make a query fit for DuckDB. Of them, `respelled` are those that give it PostgreSQL's meaning. */
export function queryEdits(text: string, tokens: readonly Token[], reading: RewriteOptions = {}) {
  const { edits: respelled, unnamed } = withinLimits(text, () => postgresEdits(text, tokens, reading));
  const edits = [...windowEdits(text, tokens), ...tableQueryEdits(tokens), ...respelled];
  for (const [at, token] of tokens.entries()) {
    const next = tokens[at + 1];
    if (token.text === ";") edits.push({ ...token, text: " " });
    if (isKeyword(token, "interval") && next?.kind === "parameter")
      edits.push({ start: token.start, end: next.end, text: "INTERVAL (", parts: [next, ")"] });
  }
  return { edits, respelled, unnamed };
}

function withinLimits<T>(text: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw error instanceof RangeError ? queryErrorAt(text, 0, "the query is too large: it nests too deeply") : error;
  }
}

function onlyCompares(statement: Node): boolean {
  const nodes = [statement];
  for (const node of nodes) {
    const compares =
      node.class === "COMPARISON" ||
      node.class === "BETWEEN" ||
      node.type === "COMPARE_IN" ||
      node.type === "COMPARE_NOT_IN";
    for (const child of childrenOf(node)) {
      if (child.class === "PARAMETER" && !compares) return false;
      nodes.push(child);
    }
  }
  return true;
}

/** The first place from `offset` on where `parts` are written with dots between them. */
function locate(tokens: readonly Token[], offset: number, parts: readonly string[]): WrittenName | undefined {
  for (let at = firstFrom(tokens, offset); at < tokens.length; at++) {
    const name = parts.flatMap((text, part) => {
      const token = tokens[at + 2 * part];
      const dotted = part === 0 || tokens[at + 2 * part - 1]?.text === ".";
      return token && dotted && unquoted(token) === text ? [{ text, quoted: token.kind !== "word", token }] : [];
    });
    if (name.length === parts.length && tokens[at + 1]?.text !== ":") return name;
  }
  return undefined;
}

const unquoted = ({ kind, text }: Token) => (kind === "word" ? text : unquote(text));

const QUERY_WORDS = ["select", "from", "with", "values", "table", "pivot", "unpivot", "pivot_wider", "pivot_longer"];
/** After SHOW, these list DuckDB's own objects. */
const LISTINGS = ["tables", "all", "databases", "schemas", "variables"];

/**
 * Writes `TABLE t` as `FROM t`, and `DESCRIBE t` as `DESCRIBE FROM t`. A table's name is replaced by a subquery, which
 * only FROM takes.
 */
function tableQueryEdits(tokens: readonly Token[]): Edit[] {
  const startsQuery = (at: number): boolean =>
    [undefined, ";", "("].includes(tokens[at - 1]?.text) ||
    isKeyword(tokens[at - 1], "union", "all", "except", "intersect") ||
    describes(at - 1);
  const describes = (at: number) => isKeyword(tokens[at], "describe", "desc", "summarize", "show") && startsQuery(at);
  return tokens.flatMap((token, at) => {
    if (isKeyword(token, "table")) return startsQuery(at) ? { ...token, text: "FROM" } : [];
    const next = tokens[at + 1];
    const isName = next?.kind === "name" || (next?.kind === "word" && !isKeyword(next, ...QUERY_WORDS));
    const isListing = isKeyword(token, "show") && isKeyword(next, ...LISTINGS);
    return isName && !isListing && describes(at) ? { ...token, text: `${token.text} FROM` } : [];
  });
}
