import { type ColumnRef, conjunctsOf, type Expr } from "../../../plan/expr.js";
import type { Ids } from "../../../plan/ids.js";
import type { Computed, Plan } from "../../../plan/plan.js";
import { OTHER_TYPE, readType, readValue } from "../../../sql/serialized-plan.js";
import { type Node, nodeAt, nodesAt, textsAt } from "../../../sql/tree.js";
import { slotOfLimit } from "../../binding/placeholders.js";
import { uniqueOn } from "../facts.js";
import type { TableLeaf, UsedTable } from "../leaves.js";
import { ONE_ROW, type Opaque } from "../nodes.js";
import { readComparison, UnreadablePlan } from "./expressions.js";
import { type Dependencies, type Read, Reading, readAggregate, readDistinct, readWindow } from "./reading.js";

/** A CTE is read once for each use, so nested ones can multiply. */
const MAX_OPERATORS = 5000;

/** DuckDB's logical plan as ours. Throws `UnreadablePlan`. */
export function readPlan(
  root: Node,
  tables: readonly UsedTable[],
  ids: Ids,
): Read & { unfaithful: string | undefined } {
  let operators = 0;
  const reading = new Reading(tables, ids, (self, node, around) => {
    if (++operators > MAX_OPERATORS) throw new UnreadablePlan("too many steps");
    if (["left_projection_map", "right_projection_map"].some((map) => textsAt(node, map).length > 0)) {
      throw new UnreadablePlan("a join that drops columns");
    }
    const whole = readOperator(self, node, around);
    const kept = [...textsAt(node, "projection_map"), ...textsAt(node, "projections")];
    const read = kept.length > 0 ? { ...whole, outputs: kept.flatMap((at) => whole.outputs[Number(at)] ?? []) } : whole;
    if (node.table_index !== undefined) self.byOperator.set(node.table_index, read.outputs);
    return read;
  });
  return { ...reading.read(root, { ctes: new Map() }), unfaithful: reading.unfaithful };
}

function readOperator(reading: Reading, node: Node, around: Dependencies): Read {
  const children = nodesAt(node, "children");
  const input = () => reading.read(children[0], around);
  const inputs = () => children.map((child) => reading.read(child, around));
  const types = (member: string) => nodesAt(node, member).map(readType);
  const kind = String(node.type).replace("LOGICAL_", "");
  switch (kind) {
    case "DUMMY_SCAN":
      // It has one column, which nothing reads.
      return { plan: ONE_ROW, outputs: [reading.ids.column("INTEGER", "nothing")] };
    case "EMPTY_RESULT": {
      const columns = types("return_types").map((type) => reading.ids.column(type, "nothing"));
      return { plan: { kind: "values", rows: [], columns }, outputs: columns };
    }
    case "EXPRESSION_GET": {
      const { plan, outputs } = input();
      if (plan !== ONE_ROW) return reading.opaque("VALUES", [{ plan, outputs }], types("expr_types"));
      const columns = types("expr_types").map((type, at) => reading.ids.column(type, `col${at}`));
      const rows = (node.expressions as Node[][]).map((row) => row.map((each) => reading.expr(each, outputs)));
      return { plan: { kind: "values", rows, columns }, outputs: columns };
    }
    case "PROJECTION": {
      const { plan, outputs } = input();
      return project(
        reading,
        plan,
        nodesAt(node, "expressions").map((each) => reading.expr(each, outputs)),
      );
    }
    case "FILTER": {
      const { plan, outputs } = input();
      const where = nodesAt(node, "expressions").flatMap((each) => conjunctsOf(reading.expr(each, outputs)));
      return { plan: { kind: "select", inputs: [plan], where }, outputs };
    }
    case "ORDER_BY": {
      const { plan, outputs } = input();
      const keys = nodesAt(node, "orders").map((order) => ({
        expr: reading.expr(nodeAt(order, "expression"), outputs),
        descending: order.type === "DESCENDING",
        nullsFirst: /FIRST/.test(String(order.null_order)),
      }));
      return { plan: { kind: "sort", input: plan, keys }, outputs };
    }
    case "LIMIT":
      return readScan(reading, node) ?? readLimit(reading, node, input());
    case "SAMPLE":
      return reading.perPartition("sample", node, input());
    case "AGGREGATE_AND_GROUP_BY":
      return readAggregate(reading, node, input());
    case "DISTINCT":
      return readDistinct(reading, node, input());
    case "WINDOW":
      return readWindow(reading, node, input());
    case "UNNEST":
      return readUnnest(reading, node, input());
    case "GET":
      return readTableFunction(reading, node, inputs()[0]);
    case "CROSS_PRODUCT":
    case "COMPARISON_JOIN":
    case "DELIM_JOIN":
    case "ANY_JOIN":
      return readJoin(reading, node, around);
    case "ASOF_JOIN":
    case "POSITIONAL_JOIN": {
      const sides = inputs();
      const shown = /SEMI|ANTI/.test(String(node.join_type)) ? sides.slice(0, 1) : sides;
      return reading.opaque(kind.replace("_", " "), sides, shown.flatMap(typesOf));
    }
    case "DELIM_GET":
      if (around.outer?.outputs.length !== types("chunk_types").length) throw new UnreadablePlan("a stray correlation");
      return reading.opaque(
        "correlation",
        [],
        around.outer.outputs.map(({ type }) => type),
        around.outer,
      );
    case "UNION":
    case "EXCEPT":
    case "INTERSECT":
    case "RECURSIVE_CTE":
      return readSetOperation(reading, kind, node, inputs());
    case "MATERIALIZED_CTE":
      return reading.read(children[1], {
        ...around,
        ctes: new Map([...around.ctes, [node.table_index, cte(reading, children[0], around)]]),
      });
    case "CTE_REF": {
      const read = around.ctes.get(node.cte_index)?.() ?? reading.opaque("recursion", [], types("chunk_types"));
      if (read.outputs.length !== types("chunk_types").length) throw new UnreadablePlan("a CTE of another width");
      return read;
    }
    default:
      throw new UnreadablePlan(`the step ${kind}`);
  }
}

const typesOf = ({ outputs }: Read) => outputs.map(({ type }) => type);

function project(reading: Reading, input: Plan, exprs: readonly Expr[]): Read {
  const columns: Computed[] = [];
  const outputs = exprs.map((expr): ColumnRef => {
    if (expr.kind === "column") return expr;
    const computed = reading.ids.computed(expr);
    columns.push(computed);
    return computed.as;
  });
  return { plan: columns.length > 0 ? { kind: "project", input, columns } : input, outputs };
}

/** The slot of the table that the operator stands in for, if it does. */
function slotOf(node: Node): number | undefined {
  return node.type === "LOGICAL_LIMIT" ? slotOfLimit(Number(nodeAt(node, "limit_val").constant_integer)) : undefined;
}

function readScan(reading: Reading, node: Node): Read | undefined {
  const slot = slotOf(node);
  const used = slot === undefined ? undefined : reading.tables[slot];
  if (slot === undefined || !used) return undefined;
  const { table, columnNames } = used.found;
  if (nodesAt(nodesAt(node, "children")[0] ?? {}, "expressions").length !== table.columns.length) {
    throw new UnreadablePlan("a table of another width");
  }
  const columns = table.columns.map(({ name, type }, at) => ({
    as: reading.ids.column(type, `${table.name}.${columnNames[at]}`),
    name,
  }));
  const plan: TableLeaf = { kind: "scan", table: used.table, columns, slot, used };
  return { plan, outputs: columns.map((column) => column.as) };
}

function readLimit(reading: Reading, node: Node, input: Read): Read {
  const [limit, offset] = [nodeAt(node, "limit_val"), nodeAt(node, "offset_val")].map((bound) => {
    if (bound.type === "UNSET") return undefined;
    return bound.type === "CONSTANT_VALUE" ? Number(bound.constant_integer) : Number.NaN;
  });
  if (!Number.isSafeInteger((limit ?? 0) + (offset ?? 0))) return reading.perPartition("computed LIMIT", node, input);
  return { plan: { kind: "limit", input: input.plan, limit, offset: offset ?? 0 }, outputs: input.outputs };
}

function readUnnest(reading: Reading, node: Node, input: Read): Read {
  const unnests = nodesAt(node, "expressions");
  const columns = unnests.map((each) => reading.ids.column(readType(nodeAt(each, "return_type")), "unnest"));
  const lists = unnests.map((each) => reading.expr(nodeAt(each, "child"), input.outputs));
  const [as, list] = [columns[0], lists[0]];
  if (!as || !list || lists.length > 1) return reading.perPartition("unnest", node, input, columns, input.outputs);
  return { plan: { kind: "unnest", input: input.plan, list, as }, outputs: [...input.outputs, as] };
}

/** With an input, the function is called for each row of it, and some of that row's columns are passed on. */
function readTableFunction(reading: Reading, node: Node, input: Read | undefined): Read {
  const name = String(node.name);
  const returned = nodesAt(node, "returned_types").map(readType);
  const wanted = nodesAt(node, "column_indexes").map(({ index }) => returned[Number(index)] ?? OTHER_TYPE);
  const passed = ((node.projected_input ?? []) as number[]).flatMap((at) => input?.outputs[at] ?? []);
  const args = input
    ? input.outputs.slice(0, nodesAt(node, "input_table_types").length)
    : nodesAt(node, "parameters").map(readValue);
  const [type = OTHER_TYPE] = returned;
  const series: Expr = { kind: "call", type: `${type}[]`, name, args };
  const list = name === "unnest" ? args[0] : name === "range" || name === "generate_series" ? series : undefined;
  if (!list || returned.length !== 1 || wanted.length !== 1 || type === OTHER_TYPE) {
    return reading.opaque(name, input ? [input] : [], [
      ...(wanted.length > 0 ? wanted : [OTHER_TYPE]),
      ...passed.map((column) => column.type),
    ]);
  }
  const as = reading.ids.column(type, name);
  return { plan: { kind: "unnest", input: input?.plan ?? ONE_ROW, list, as }, outputs: [as, ...passed] };
}

function readSetOperation(reading: Reading, kind: string, node: Node, branches: readonly Read[]): Read {
  const [first] = branches;
  if (!first || branches.some(({ outputs }) => outputs.length !== first.outputs.length))
    throw new UnreadablePlan(`an uneven ${kind}`);
  if (kind !== "UNION" || !node.setop_all) {
    const within = kind === "EXCEPT" || kind === "INTERSECT" ? first : undefined;
    const name = within && node.setop_all ? `${kind} ALL` : kind.replace("_", " ");
    return reading.opaque(name, branches, typesOf(first), within);
  }
  const columns = first.outputs.map((output) => reading.ids.column(output.type, output));
  return { plan: { kind: "union", branches, columns }, outputs: columns };
}

function cte(reading: Reading, definition: Node | undefined, around: Dependencies): () => Read {
  let uses = 0;
  return () => {
    // Two runs of it might break a tie or round a sum differently, where DuckDB runs it once.
    if (++uses === 2 && mayVary(definition ?? {}))
      reading.unfaithful ??= "a CTE has to give the same rows to each of its uses";
    return reading.read(definition, around);
  };
}

function mayVary(node: Node): boolean {
  if (slotOf(node) !== undefined) return false;
  const rounds = nodesAt(node, "expressions").some(
    (each) => each.expression_class === "BOUND_AGGREGATE" && /DOUBLE|FLOAT/.test(readType(nodeAt(each, "return_type"))),
  );
  return node.type === "LOGICAL_LIMIT" || rounds || nodesAt(node, "children").some(mayVary);
}

export function readJoin(reading: Reading, node: Node, around: Dependencies): Read {
  const [left, right] = readSides(reading, node, around);
  const both = [...left.outputs, ...right.outputs];
  const on: Expr[] = nodesAt(node, "conditions").map((condition) =>
    readComparison(
      String(condition.comparison),
      reading.expr(nodeAt(condition, "left"), left.outputs),
      reading.expr(nodeAt(condition, "right"), right.outputs),
    ),
  );
  for (const extra of [nodeAt(node, "condition"), nodeAt(node, "predicate")]) {
    if (extra.expression_class) on.push(...conjunctsOf(reading.expr(extra, both)));
  }
  const join = (type: "left" | "full" | "semi" | "anti", first: Read, second: Read): Plan => ({
    kind: "join",
    type,
    left: first.plan,
    right: second.plan,
    on,
  });

  switch (node.join_type ?? "INNER") {
    case "INNER":
      return { plan: { kind: "select", inputs: [left.plan, right.plan], where: on }, outputs: both };
    case "LEFT":
      return { plan: join("left", left, right), outputs: both };
    case "RIGHT":
      return { plan: join("left", right, left), outputs: both };
    case "FULL":
    case "OUTER":
      return { plan: join("full", left, right), outputs: both };
    case "SEMI":
    case "ANTI":
      return { plan: join(node.join_type === "SEMI" ? "semi" : "anti", left, right), outputs: left.outputs };
    case "RIGHT_SEMI":
    case "RIGHT_ANTI":
      return { plan: join(node.join_type === "RIGHT_SEMI" ? "semi" : "anti", right, left), outputs: right.outputs };
    case "SINGLE":
      if (!uniqueOn(right.plan, on)) reading.unfaithful ??= "a subquery has to be checked for giving several rows";
      return { plan: join("left", left, right), outputs: both };
    case "MARK": {
      const as = reading.ids.column("BOOLEAN", "matches");
      // With NULLs in several columns, DuckDB's answer is not that of three-valued logic.
      if (on.filter((each) => each.kind !== "compare" || each.op !== "is not distinct from").length > 1) {
        const plan: Opaque = {
          kind: "opaque",
          name: "IN over several columns",
          inputs: [left.plan, right.plan],
          columns: [as],
          keepsRows: true,
          reads: on,
        };
        return { plan, outputs: [...left.outputs, as] };
      }
      return { plan: { kind: "mark", left: left.plan, right: right.plan, on, as }, outputs: [...left.outputs, as] };
    }
    default:
      throw new UnreadablePlan(`a ${node.join_type} join`);
  }
}

/** One side of a DELIM_JOIN is computed from the distinct values of the other. */
function readSides(reading: Reading, node: Node, around: Dependencies): [Read, Read] {
  const [first, second] = nodesAt(node, "children");
  if (node.type !== "LOGICAL_DELIM_JOIN") return [reading.read(first, around), reading.read(second, around)];
  const outer = reading.read(node.delim_flipped ? second : first, around);
  const outputs = nodesAt(node, "duplicate_eliminated_columns").map((each) => reading.expr(each, outer.outputs));
  const inner = reading.read(node.delim_flipped ? first : second, { ...around, outer: { plan: outer.plan, outputs } });
  return node.delim_flipped ? [inner, outer] : [outer, inner];
}
