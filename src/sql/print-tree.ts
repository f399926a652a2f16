import { stringify } from "lossless-json";
import type { Database } from "../duckdb/database.js";
import { DuckDbError } from "../duckdb/error.js";
import { quoteText } from "../duckdb/quote.js";
import { select, star } from "./stable-order/nodes.js";
import { type Node, nodeAt, nodesAt, parseSql, rewriteTree } from "./tree.js";

/** The text of an exact tree. DuckDB's printer has faults, so check the statement with `roundTrips`. */
export async function printSql(database: Database, statement: Node, signal: AbortSignal): Promise<string> {
  const json = stringify({ error: false, statements: [rewriteTree(statement, printable)] }) ?? "";
  const rows = await database.all(`SELECT json_deserialize_sql(${quoteText(json)})`, { signal });
  return String(rows[0]?.[0]);
}

/** Whether the statement's text is read back as the same statement. */
export async function roundTrips(database: Database, statement: Node, signal: AbortSignal): Promise<boolean> {
  const normalized = (tree: Node) => stringify(rewriteTree(rewriteTree(tree, printable), withoutSpelling));
  try {
    const [again] = await parseSql(database, await printSql(database, statement, signal), true, signal);
    return !!again && normalized(again) === normalized(statement);
  } catch (error) {
    if (error instanceof DuckDbError) return false;
    throw error;
  }
}

function castFromText(text: string, type: Node, alias: unknown = ""): Node {
  const value = { type: { id: "VARCHAR", type_info: null }, is_null: false, value: text };
  const child = { class: "CONSTANT", type: "VALUE_CONSTANT", alias: "", value };
  return { class: "CAST", type: "OPERATOR_CAST", alias, child, cast_type: type, try_cast: false };
}

/** The same node in a form that the printer does not change. */
function printable(node: Node): Node {
  // CROSS JOIN is printed as a comma, which binds more loosely than the joins around it.
  if (node.type === "JOIN" && node.ref_type === "CROSS") {
    return { ...node, ref_type: "REGULAR", condition: castFromText("t", { id: "BOOLEAN", type_info: null }) };
  }
  const constant = nodeAt(node, "value");
  if (node.class !== "CONSTANT" || constant.is_null) return node;
  const { value } = constant;
  const type = nodeAt(constant, "type");
  if (type.id === "BOOLEAN") return castFromText(value ? "t" : "f", type, node.alias);
  // `0.1e0` would be read back as a DECIMAL, and `1.` as an INTEGER.
  const whole = type.id === "DECIMAL" && String(nodeAt(type, "type_info").scale) === "0";
  return type.id === "DOUBLE" || (whole && !nodeAt(constant, "value").upper)
    ? castFromText(String(value), type, node.alias)
    : node;
}

/** Drops what differs between two spellings of one statement. */
function withoutSpelling({ query_location: _, ...node }: Node): Node {
  // Grouping sets are printed in an order of their own.
  if (Array.isArray(node.group_sets) && node.group_sets.length > 1) {
    const groups = nodesAt(node, "group_expressions").map((group) => stringify(group));
    const sets = node.group_sets.map((set: unknown[]) => set.map((at) => groups[Number(at)]).sort());
    return { ...node, group_expressions: groups.toSorted(), group_sets: sets };
  }
  if (node.type === "DECIMAL_TYPE_INFO") return { scale: node.scale };
  // Each printing wraps VALUES in one more SELECT.
  const inner = nodeAt(nodeAt(node, "subquery"), "node");
  const wraps = node.alias === "valueslist" && nodesAt(inner, "select_list")[0]?.class === "STAR";
  return wraps && nodeAt(inner, "from_table").type === "EXPRESSION_LIST" ? nodeAt(inner, "from_table") : node;
}

/**
 * The same query in less memory, or undefined if it has no UNION. DuckDB gives each branch of one its own hash tables
 * for the grouping or join above it, and cannot spill them all. A materialized CTE makes it one input, which spills.
 */
export async function withSerialUnions(database: Database, sql: string, signal: AbortSignal) {
  const [statement] = await parseSql(database, sql, true, signal);
  const unions = new Map<Node, Node>();
  const serial = rewriteTree(statement ?? {}, (node) => {
    if (!String(node.setop_type).startsWith("UNION")) return node;
    const [left, right] = [nodeAt(node, "left"), nodeAt(node, "right")].map((side) => unions.get(side) ?? side);
    const union = { ...node, left, right };
    const wrapped = materialized(union, `union ${unions.size}`);
    unions.set(wrapped, union);
    return wrapped;
  });
  const faithful = statement && unions.size > 0 && (await roundTrips(database, statement, signal));
  return faithful ? printSql(database, serial, signal) : undefined;
}

function materialized(node: Node, name: string): Node {
  const cte = { key: name, value: { query: { node }, materialized: "CTE_MATERIALIZE_ALWAYS" } };
  return { ...select([star()], { type: "BASE_TABLE", table_name: name }), cte_map: { map: [cte] } };
}
