import { quoteName } from "../../duckdb/quote.js";
import {
  niladicOf,
  printPath,
  translateCall,
  translateNode,
  translateOrder,
  translateTerm,
  translateWindow,
} from "./expression.js";
import { Level, type Node, placeholderOf, type SelectNode, type TableNode } from "./grammar.js";
import { holdsQuery, is, splitAtCommas } from "./items.js";
import { type Branch, type Marker, mask } from "./mask.js";
import type { Group, Item, Source, Span } from "./source.js";
import type { Path, Term } from "./terms.js";
import { printName } from "./value.js";

/** @param named Whether anything can see the names of the result's columns. */
export function translateQuery(source: Source, items: readonly Item[], within: Span, named: boolean): string {
  const level = new Level(source, items, "query", within);
  const head = level.tree.with ? translateCommonTables(level, level.tree.with) : "";
  let body = "";
  let operator = "";
  let node = level.tree;
  for (const branch of level.masked.branches) {
    const compound = level.masked.branches.length > 1;
    const top = branch.top ? ` LIMIT ${translateTerm(source, branch.top).sql}` : "";
    const select = translateBranch(level, node, branch, named);
    // SQLite takes its set operators strictly from the left. In ours, INTERSECT binds tighter.
    if (source.dialect === "sqlite" && operator === " INTERSECT ") body = `(${body})`;
    body += operator + (compound && top ? `(${select}${top})` : select);

    if (!node._next) {
      if (top && node.limit && !compound) throw source.refuse(branch, "TOP and OFFSET cannot be used together");
      const order = node.orderby ? ` ${translateOrder(level, node.orderby)}` : "";
      return `${head}${body}${order}${compound ? "" : top}${node.limit ? translateLimit(level, node.limit) : ""}`;
    }
    if (node.orderby || node.limit)
      throw source.refuse(branch, "before a set operator, a SELECT with ORDER BY or LIMIT needs parentheses");
    operator = ` ${node.set_op?.toUpperCase()} `;
    node = node._next;
  }
  throw source.unexpected(level.span);
}

function translateCommonTables(level: Level, tables: NonNullable<SelectNode["with"]>): string {
  const { source } = level;
  let recursive = tables.some((table) => table.recursive);
  const definitions = tables.map(({ name, stmt }) => {
    const term = level.term(name.value);
    const body = level.term(placeholderOf(stmt.ast.columns[0]?.expr));
    if (body.kind !== "group") throw source.unexpected(body);
    const before = source.tablesRead.length;
    const sql = `${translateAlias(source, term)} AS (${translateQuery(source, body.items, body, true)})`;
    // Only MySQL needs the word RECURSIVE for a table to mean itself.
    const own = term.kind === "call" ? term.name : term.kind === "path" ? term.parts[0] : undefined;
    if (own && source.dialect !== "mysql") recursive ||= source.tablesRead.includes(own.value.toLowerCase(), before);
    return sql;
  });
  return `WITH ${recursive ? "RECURSIVE " : ""}${definitions.join(", ")} `;
}

function translateBranch(level: Level, node: SelectNode, branch: Branch, named: boolean): string {
  const { source } = level;
  if (branch.query) return `(${translateQuery(source, branch.query.items, branch.query, named)})`;
  if (branch.rows) {
    const names = branch.rows.map((row) => translateTerm(source, row));
    const nameOf = (at: number) => (source.dialect === "mysql" ? `column_${at}` : `column${at + 1}`);
    const columns = Array.from({ length: names[0]?.length ?? 1 }, (_, at) => nameOf(at));
    return `SELECT * FROM (VALUES ${names.map((row) => row.sql).join(", ")}) AS "values"(${columns.join(", ")})`;
  }

  const value = (expr: Node) => translateNode(level, expr).sql;
  const columns = node.columns.map((column, at) =>
    translateColumn(level, column, named ? branch.columns[at] : undefined),
  );
  const tables = node.from && translateTables(level, node.from, false);
  const keys = node.groupby?.columns.map(value).join(", ");
  const windows = branch.windows.map(
    ([name, definition]) => `${printName(source, name)} AS ${translateWindow(source, definition)}`,
  );
  return [
    `SELECT ${node.distinct ? "DISTINCT " : ""}${columns.join(", ")}`,
    tables && `FROM ${tables}`,
    node.where && `WHERE ${value(node.where)}`,
    keys && `GROUP BY ${node.groupby?.modifiers.some(Boolean) ? `ROLLUP (${keys})` : keys}`,
    node.having && `HAVING ${value(node.having)}`,
    windows.length > 0 && `WINDOW ${windows.join(", ")}`,
  ]
    .filter(Boolean)
    .join(" ");
}

/** A computed column with no alias is named by its text, `written`, and not by its translation. */
function translateColumn(level: Level, column: SelectNode["columns"][number], written: Span | undefined): string {
  const { source } = level;
  const { expr, as } = column;
  const assigned = source.dialect === "mssql" && !as ? splitAssignment(level, expr) : undefined;
  const { sql } = translateNode(level, assigned?.value ?? expr);
  const alias = assigned?.alias ?? (as ? level.term(as) : undefined);
  if (alias?.kind === "call") throw source.unexpected(alias.group);
  const path = expr.type === "column_ref" ? columnOf(source, level.term(expr.column)) : undefined;
  if (alias && is(path?.parts.at(-1), "*")) throw source.unexpected(alias);
  if (alias) return `${sql} AS ${translateAlias(source, alias)}`;
  return written && !path ? `${sql} AS ${quoteName(source.written(written))}` : sql;
}

/** The column or the star that a term is, in any number of parentheses: `DISTINCT(name)` is a common way to write. */
function columnOf(source: Source, term: Term): Path | undefined {
  if (term.kind === "path") return niladicOf(term) ? undefined : term;
  if (term.kind !== "group" || holdsQuery(term)) return undefined;
  const { pieces, terms } = mask(source, term.items, false);
  return terms[0] && pieces.length === 1 ? columnOf(source, terms[0]) : undefined;
}

/** SQL Server's `name = value`, which the grammar takes for a comparison at the left end of its tree. */
function splitAssignment(level: Level, node: Node): { alias: Term; value: Node } | undefined {
  if (node.type !== "binary_expr") return undefined;
  if (node.left.type !== "column_ref") {
    const inner = splitAssignment(level, node.left);
    return inner && { ...inner, value: { ...node, left: inner.value } };
  }
  if (node.operator !== "=") return undefined;
  const alias = level.term(node.left.column);
  const isName =
    alias.kind === "path" ? alias.parts.length === 1 : alias.kind === "literal" && alias.lexeme.kind === "string";
  return isName ? { alias, value: node.right } : undefined;
}

function translateLimit({ source, masked }: Level, { seperator, value }: NonNullable<SelectNode["limit"]>): string {
  const [first, second] = value.map((index) => {
    const term = masked.terms[Number(index.value)];
    const count = term && translateTerm(source, term);
    // In SQLite a negative limit is none, and so is a negative offset.
    return source.dialect === "sqlite" && (count?.number ?? 0) < 0 ? undefined : count?.sql;
  });
  const [limit, offset] = seperator === "," ? [second, first] : [first, second];
  // The greatest unsigned integer is how MySQL says "all the rest".
  const limited = limit !== undefined && limit !== "18446744073709551615";
  return `${limited ? ` LIMIT ${limit}` : ""}${offset ? ` OFFSET ${offset}` : ""}`;
}

type Join = Omit<Marker, "closed">;

/** A FROM clause, or with `nested` one in parentheses. It is empty for MySQL's DUAL. */
function translateTables(level: Level, nodes: readonly TableNode[], nested: boolean): string {
  const { source } = level;
  // In SQLite a comma is a join like any other. Elsewhere it binds more loosely than JOIN.
  const commaJoins = source.dialect === "sqlite" && nodes.some((node) => node.join);
  const chains: string[][] = [];
  let join: Join | undefined;
  for (const node of nodes) {
    const marker = level.marker(node.table);
    if (marker) {
      join = marker;
      continue;
    }
    const term = level.term(node.table);
    const isDual = term.kind === "path" && term.parts.length === 1 && is(term.parts[0], "dual");
    if (isDual && source.dialect === "mysql" && nodes.length === 1) return "";
    const alias = node.as ? level.term(node.as) : undefined;
    // In SQL Server `t x (NOLOCK)` is a hint. In ours it would rename a column.
    if (term.kind === "path" && alias?.kind === "call") throw source.unexpected(alias.group);
    const table = translateTable(source, term) + (alias ? ` AS ${translateAlias(source, alias)}` : "");
    const condition = conditionOf(level, node);
    const chain = chains.at(-1);
    if (chain && (join || commaJoins))
      chain.push(translateJoin(source, join ?? { ...term, phrase: "join" }, table, condition));
    else if (condition) throw source.refuse(term, "ON and USING need a JOIN");
    else chains.push([table]);
    join = undefined;
  }
  if (!nested) return chains.map((chain) => chain.join(" ")).join(", ");
  const joined = (parts: string[], separator: string) =>
    parts.length > 1 ? `(${parts.join(separator)})` : parts.join("");
  const factors = chains.map((chain) => joined(chain, " "));
  return joined(factors, " CROSS JOIN ");
}

function conditionOf(level: Level, { on, using }: TableNode): string {
  if (on) return ` ON ${translateNode(level, on).sql}`;
  if (!using) return "";
  const columns = level.term(using[0]?.value);
  if (columns.kind !== "group") throw level.source.unexpected(columns);
  return ` USING ${printNames(level.source, columns)}`;
}

function translateJoin(source: Source, join: Join, table: string, condition: string): string {
  const phrase = join.phrase.toUpperCase();
  if (/^NATURAL|APPLY$/.test(phrase) && condition) throw source.refuse(join, `${phrase} takes no ON or USING`);
  if (phrase.startsWith("NATURAL")) return `${phrase} ${table}`;
  if (phrase === "CROSS APPLY") return `CROSS JOIN LATERAL ${table}`;
  if (phrase === "OUTER APPLY") return `LEFT JOIN LATERAL ${table} ON TRUE`;
  const outer = /^(LEFT|RIGHT|FULL)/.test(phrase);
  const mayOmit = source.dialect === "sqlite" || (source.dialect === "mysql" && !outer) || phrase === "CROSS JOIN";
  if (!condition && !mayOmit) throw source.refuse(join, `this ${phrase} needs ON or USING`);
  if (outer) return `${phrase} ${table}${condition || " ON TRUE"}`;
  return `${condition ? "JOIN" : "CROSS JOIN"} ${table}${condition}`;
}

function translateTable(source: Source, term: Term): string {
  if (term.kind === "path") {
    if (term.parts.length === 1) source.tablesRead.push(...term.parts.map((part) => part.value.toLowerCase()));
    return printPath(source, term);
  }
  if (term.kind === "call") return translateCall(source, term).sql;
  if (term.kind !== "group") throw source.unexpected(term);
  if (holdsQuery(term)) return `(${translateQuery(source, term.items, term, true)})`;
  const level = new Level(source, term.items, "tables", term);
  return translateTables(level, level.tree.from ?? [], true);
}

/** A new name, which may come with names for its columns. */
function translateAlias(source: Source, term: Term): string {
  if (term.kind === "literal" && !term.type) return printName(source, term.lexeme);
  if (term.kind === "path" && term.parts[0] && term.parts.length === 1) return printName(source, term.parts[0]);
  if (term.kind === "call" && term.end === term.group.end)
    return printName(source, term.name) + printNames(source, term.group);
  throw source.unexpected(term);
}

function printNames(source: Source, group: Group): string {
  const names = splitAtCommas(group.items).map(([name, extra]) => {
    if (!name || extra) throw source.unexpected(extra ?? group);
    return printName(source, name);
  });
  return `(${names.join(", ")})`;
}
