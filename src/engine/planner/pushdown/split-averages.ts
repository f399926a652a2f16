import type { Expr } from "../../../plan/expr.js";
import type { Ids } from "../../../plan/ids.js";
import { type Aggregate, type Computed, columnsOf, mapInputs, type Plan } from "../../../plan/plan.js";
import { decimalShape, type SqlType } from "../../../protocol/sql-types.js";
import { soleSource } from "../leaves.js";
import { AVERAGE } from "../print.js";

/** A database rounds an average in its own way. It is asked for the sum and the count, and the engine divides them. */
export function splitAverages(plan: Plan, ids: Ids): Plan {
  const node = mapInputs(plan, (input) => splitAverages(input, ids));
  if (node.kind !== "aggregate") return node;
  const columns: Computed[] = [];
  const aggregates = node.aggregates.flatMap((aggregate): Aggregate[] => {
    const type = aggregate.name === "avg" && sumType(aggregate.args[0]?.type ?? "");
    if (!type) return [aggregate];
    const part = (name: string, type: SqlType): Aggregate => {
      const call: Expr = { kind: "call", type, name, args: aggregate.args };
      return { ...aggregate, name, as: ids.column(type, call) };
    };
    const parts = [part("sum", type), part("count", "BIGINT")];
    const args = parts.map(({ as }) => as);
    columns.push({ as: aggregate.as, expr: { kind: "call", type: aggregate.as.type, name: AVERAGE, args } });
    return parts;
  });
  if (columns.length === 0) return node;
  const input = { ...node, aggregates };
  const taken = soleSource(input)?.source.translate?.({ plan: input, outputs: columnsOf(input) }).ok;
  return taken ? { kind: "project", input, columns } : node;
}

/** DuckDB averages narrower types with fewer bits than it does their sums, and sums of wider ones can overflow. */
function sumType(type: SqlType): SqlType | undefined {
  if (type === "INTEGER" || type === "BIGINT") return "HUGEINT";
  const { width = 0, scale } = decimalShape(type) ?? {};
  return width > 4 && width <= 18 ? `DECIMAL(38,${scale})` : undefined;
}
