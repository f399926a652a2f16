import type { Database } from "../duckdb/database.js";
import { printSql, printsFaithfully } from "./print-tree.js";
import { select, star } from "./stable-order/nodes.js";
import { type Node, nodeAt, parseSql, rewriteTree } from "./tree.js";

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
  const faithful = statement && unions.size > 0 && (await printsFaithfully(database, statement, signal));
  return faithful ? printSql(database, serial, signal) : undefined;
}

function materialized(node: Node, name: string): Node {
  const cte = { key: name, value: { query: { node }, materialized: "CTE_MATERIALIZE_ALWAYS" } };
  return { ...select([star()], { type: "BASE_TABLE", table_name: name }), cte_map: { map: [cte] } };
}
