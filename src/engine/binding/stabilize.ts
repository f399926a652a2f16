import type { Database } from "../../duckdb/database.js";
import { DuckDbError } from "../../duckdb/error.js";
import { quoteText } from "../../duckdb/quote.js";
import { printSql, roundTrips } from "../../sql/print-tree.js";
import { type Binder, type Column, withStableOrder } from "../../sql/stable-order/index.js";
import { type Node, nodeAt, nodesAt, parseSql, someNode } from "../../sql/tree.js";
import { type BoundQuery, slotName, Template, templateText, withPlaceholders } from "./bound-query.js";
import { setFunctions } from "./set-functions.js";

export interface Stabilized {
  readonly template: Template;
  /** Why unchanged data may yet give another result. Each completes "since ...". */
  readonly warnings: readonly string[];
}

/**
 * Rewrites the query to break its ties deterministically. One that cannot be rewritten runs as it is, and a tie may
 * then fall either way.
 */
export async function stabilize(bound: BoundQuery, database: Database, signal: AbortSignal): Promise<Stabilized> {
  const { template, tables, parameters } = bound;
  const slots = tables.map((_, slot) => slotName(slot));
  const bindable = (template: Template) => withPlaceholders({ ...bound, template });
  const print = async (statement: Node) => new Template(await printSql(database, statement, signal));
  const columnsOf = async (query: Template | Promise<Template>): Promise<Column[] | undefined> => {
    try {
      const { columns } = await database.describe(bindable(await query), signal);
      return columns.map(({ name, structure }) => ({ name, type: structure.type }));
    } catch (error) {
      if (error instanceof DuckDbError) return undefined;
      throw error;
    }
  };
  let traits: ReturnType<Binder["traits"]> | undefined;
  const binder: Binder = {
    ...(await setFunctions(database)),
    collated: bound.collated,
    untyped: parameters.some(({ type }) => !type),
    traits: () => (traits ??= traitsOf(bindable(template), database, signal)),
    tableColumns(name) {
      const found = tables[slots.indexOf(name)];
      return found?.table.columns.map(({ name, type }, at) => ({
        name: found.columnNames[at] ?? "",
        type,
        inPrimaryKey: !!found.table.primaryKey?.includes(name),
      }));
    },
    queryColumns: (node) => columnsOf(print({ node })),
  };

  const [written = {}] = await parseSql(database, templateText(bound), true, signal);
  const { statement, warnings } = await withStableOrder(written, binder);
  if (!statement) return { template, warnings };
  const typesOf = async (query: Template | Promise<Template>) =>
    (await columnsOf(query))?.map(({ type }) => type).join();
  if (await roundTrips(database, written, signal)) {
    const stable = print(statement);
    const types = await typesOf(stable);
    if (types !== undefined && types === (await typesOf(print(written)))) return { template: await stable, warnings };
  }
  return { template, warnings: ["it cannot be rewritten to settle its ties, so it runs as written"] };
}

/** DuckDB writes these bare, which is not JSON. */
const NON_FINITE = /:(NaN|-?Infinity)(?=[,}])/g;
const NUMERIC = /^(BOOLEAN|U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|DECIMAL|FLOAT|DOUBLE|INTERVAL|DATE|TIME.*)$/;

/** The query's traits, read from the types in DuckDB's plan. Where it has none to show, any trait may hold. */
async function traitsOf(sql: string, database: Database, signal: AbortSignal): ReturnType<Binder["traits"]> {
  const rows = await database.all(`SELECT json_serialize_plan(${quoteText(sql)})::VARCHAR`, { signal });
  const json = String(rows[0]?.[0]);
  const plan = json ? (JSON.parse(json.replace(NON_FINITE, ":0")) as Node) : { error: true };
  if (plan.error) return { intervals: true, signedZeros: true };
  const typeOf = (expr: Node) =>
    String(
      (expr.return_type as Node | undefined)?.id ??
        nodeAt(expr, "target_type").id ??
        nodeAt(nodeAt(expr, "value"), "type").id,
    );
  const isFloat = (expr: Node) => /^(FLOAT|DOUBLE)$/.test(typeOf(expr));
  // The sign of a zero shows once it is text or part of a list or a struct, and to a few functions.
  const showsSign = (node: Node) =>
    /^BOUND_(CAST|FUNCTION|AGGREGATE|WINDOW)$/.test(String(node.expression_class)) &&
    [nodeAt(node, "child"), ...nodesAt(node, "children")].some(isFloat) &&
    (!NUMERIC.test(typeOf(node)) || /^(signbit|atan2|pow|power)$/.test(String(node.name)));
  return { intervals: json.includes('"INTERVAL"'), signedZeros: someNode(plan, showsSign) };
}
