import type { Database, RunOptions } from "../duckdb/database.js";
import { quoteText } from "../duckdb/quote.js";
import type { Expr } from "../plan/expr.js";
import { hasFourDigitYear, MICROS_PER_DAY, writeScaled, writeSqlTimestamp } from "../protocol/records/exact.js";
import { decimalShape, integerRange, type SqlType, TIMESTAMPTZ } from "../protocol/sql-types.js";
import { isNode, type Node, nodeAt, nodesAt, withIntegerDivision } from "./tree.js";

/**
 * The optimizers that move filters down and undo correlation. Most others choose by sizes, and the placeholders' are
 * not the tables'.
 */
export const PLANNING_OPTIMIZERS = [
  "expression_rewriter",
  "filter_pullup",
  "filter_pushdown",
  "deliminator",
  "cte_inlining",
  "cte_filter_pusher",
  // It has no statistics to work with, but it settles the operators' types. Otherwise some plans cannot be written down.
  "statistics_propagation",
];

/** A string, which is left alone, or a number that `JSON.parse` would round or refuse. */
const UNSAFE_NUMBER = /"(?:[^"\\]+|\\.)*"|(?<=[:,[])(NaN|-?Infinity|-?\d{16,})(?=[,}\]])/g;

/** DuckDB's logical plan of a query, or undefined for one that it cannot write down. Long integers are strings in it. */
export async function serializePlan(
  binder: Database,
  sql: string,
  options: RunOptions,
  optimize = true,
): Promise<Node | undefined> {
  const rows = await binder.all(
    `SELECT json_serialize_plan(${quoteText(withIntegerDivision(sql))}, optimize := ${optimize})::VARCHAR`,
    options,
  );
  const json = String(rows[0]?.[0]).replace(UNSAFE_NUMBER, (text, number) => (number ? `"${number}"` : text));
  // That is what DuckDB gives for a constant that is not UTF-8, such as a BIT.
  if (json === "") return undefined;
  const reply = JSON.parse(json) as Node;
  return reply.error ? undefined : nodesAt(reply, "plans")[0];
}

/** Stands for every type that the planner does not take apart: structs, maps, enums, text with a collation. */
export const OTHER_TYPE: SqlType = "OTHER";

const PLAIN_TYPES = new Set([
  "BOOLEAN",
  "FLOAT",
  "DOUBLE",
  "VARCHAR",
  "BLOB",
  "UUID",
  "DATE",
  "TIME",
  "TIMESTAMP",
  TIMESTAMPTZ,
  "INTERVAL",
]);

export function readType(type: Node): SqlType {
  const id = String(type.id);
  const info = nodeAt(type, "type_info");
  if (info.collation) return OTHER_TYPE;
  if (info.alias) return info.alias === "JSON" ? "JSON" : OTHER_TYPE;
  if (id === "DECIMAL") return `DECIMAL(${info.width},${info.scale})`;
  if (id !== "LIST") return PLAIN_TYPES.has(id) || integerRange(id) ? id : OTHER_TYPE;
  const element = readType(nodeAt(info, "child_type"));
  return element === OTHER_TYPE ? OTHER_TYPE : `${element}[]`;
}

/** One of DuckDB's values as a constant, where it has a spelling as one. */
export function readValue(node: Node): Expr {
  const type = readType(nodeAt(node, "type"));
  if (type === OTHER_TYPE) return { kind: "opaque", type, name: "constant", args: [] };
  if (node.is_null) return { kind: "constant", type, value: null };
  if (type.endsWith("[]"))
    return { kind: "call", type, name: "list_value", args: nodesAt(nodeAt(node, "value"), "children").map(readValue) };
  const value = spell(type, node.value);
  return value === undefined ? { kind: "opaque", type, name: "constant", args: [] } : { kind: "constant", type, value };
}

function spell(type: SqlType, value: unknown): string | undefined {
  if (integerRange(type)) return String(integer(value));
  const scale = decimalShape(type)?.scale;
  if (scale !== undefined) return writeScaled(integer(value), scale);
  switch (type) {
    case "BOOLEAN":
    case "VARCHAR":
    case "JSON":
      return String(value);
    case "FLOAT":
    case "DOUBLE":
      return float(Number(value), type);
    case "DATE":
      return instant(integer(value) * MICROS_PER_DAY)?.slice(0, 10);
    case "TIME":
      return integer(value) < MICROS_PER_DAY ? instant(integer(value))?.slice(11) : undefined;
    case "TIMESTAMP":
      return instant(integer(value));
    case TIMESTAMPTZ:
      return instant(integer(value))?.concat("+00");
    case "INTERVAL":
      return isNode(value) ? `${value.months} months ${value.days} days ${value.micros} microseconds` : undefined;
    case "BLOB":
      return String(value).replace(
        /\\x(..)|./gs,
        (char, hex?: string) => hex?.toLowerCase() ?? Buffer.from(char).toString("hex"),
      );
    case "UUID":
      // DuckDB flips the top bit, so that UUIDs sort as signed numbers.
      return (integer(value) + 2n ** 127n)
        .toString(16)
        .padStart(32, "0")
        .replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
    default:
      return undefined;
  }
}

function integer(value: unknown): bigint {
  return isNode(value) ? (integer(value.upper) << 64n) + integer(value.lower) : BigInt(String(value));
}

function float(value: number, type: SqlType): string {
  if (!Number.isFinite(value)) return Number.isNaN(value) ? "nan" : value > 0 ? "inf" : "-inf";
  if (Object.is(value, -0)) return "-0.0";
  if (type === "DOUBLE") return String(value);
  let digits = 1;
  while (digits < 9 && Math.fround(Number(value.toPrecision(digits))) !== value) digits++;
  return String(Number(value.toPrecision(digits)));
}

/** Undefined outside the years 1 to 9999, which sources spell in different ways or not at all. */
const instant = (micros: bigint) => (hasFourDigitYear(micros) ? writeSqlTimestamp(micros) : undefined);
