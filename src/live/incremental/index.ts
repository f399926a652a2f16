import type { LogicalPlan, PlanTable } from "../../engine/statement.js";
import { nodesOf, type Plan } from "../../plan/plan.js";
import { Builder } from "./build/builder.js";
import { rowOrder, sortKeysOf, withStatedOrder } from "./build/ordering.js";
import { type ClosingAggregate, WindowFinder } from "./build/window-finder.js";
import { type Compiled, type CompileOptions, NotIncremental } from "./dataflow.js";
import { OperatorTree } from "./operator-tree.js";

export { type Compiled, type CompileOptions, type Dataflow, EvaluationError, type MemoryLimit } from "./dataflow.js";

/** A new, empty dataflow for the plan, or the reason why the query has to be run again instead. */
export function compile(plan: LogicalPlan, options: CompileOptions = {}): Compiled {
  if (!plan.ok) return { ok: false, reason: plan.reason };
  try {
    return build(plan, options);
  } catch (error) {
    if (error instanceof NotIncremental) return { ok: false, reason: error.message };
    throw error;
  }
}

function build(logical: LogicalPlan & { ok: true }, options: CompileOptions): Compiled {
  const { tables, query } = logical;
  const { emitOnClose = false, maxRows = 2_000_000 } = options;
  const finder = new WindowFinder(query.plan, (scan) => {
    const table = logical.tableOf(scan);
    return { table, column: options.watermarkColumn?.(tables[table] as PlanTable) };
  });
  const closing = lastClosing(query.plan, finder);
  if (
    emitOnClose &&
    !closing &&
    nodesOf(query.plan).some((node) => node.kind === "aggregate" && finder.closingOf(node))
  ) {
    throw new NotIncremental(
      "only a filter and a select list can follow a grouping by windows; put the rest in a second stream",
    );
  }

  const clock = { watermark: -Infinity };
  const builder = new Builder(logical, { finder, closing, clock, emitOnClose });
  const root = options.ordered ? withStatedOrder(query.plan) : query.plan;
  const keys = options.ordered ? sortKeysOf(root) : [];
  const outputs = [...query.outputs, ...keys.map(({ expr }) => expr)];
  const { operator, steps } = builder.query({ plan: root, outputs }, []);
  const compare =
    keys.length > 0
      ? rowOrder(
          keys,
          keys.map((_, at) => query.outputs.length + at),
        )
      : undefined;
  const window = closing && {
    tables: [...new Set(closing.windows.map(({ table }) => table))],
    column: closing.windows[0].column,
    size: closing.windows[0].size,
  };
  const closingWindows = [...builder.closingWindows.values()];
  return {
    ok: true,
    steps,
    dataflow: new OperatorTree(operator, { tables, compare, window, clock, closingWindows, maxRows }),
  };
}

/** Windows close only where nothing above their grouping has state, so that a closed window's rows are the result's. */
function lastClosing(plan: Plan, finder: WindowFinder): ClosingAggregate | undefined {
  if (plan.kind === "aggregate") return finder.closingOf(plan);
  if (plan.kind === "project" || plan.kind === "sort") return lastClosing(plan.input, finder);
  return plan.kind === "select" && plan.inputs.length === 1 ? lastClosing(plan.inputs[0] as Plan, finder) : undefined;
}
