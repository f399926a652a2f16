import { type ColumnRef, conjunctsOf, type Expr } from "../../../plan/expr.js";
import type { Ids } from "../../../plan/ids.js";
import { ONE_ROW, type Opaque } from "../../../plan/nodes.js";
import type { Computed, Plan, Query } from "../../../plan/plan.js";
import { OTHER_TYPE, readType, readValue } from "../../../sql/serialized-plan.js";
import { type Node, nodeAt, nodesAt, textsAt } from "../../../sql/tree.js";
import { slotOfLimit } from "../../binding/bound-query.js";
import { uniqueOn } from "../facts.js";
import type { TableLeaf, UsedTable } from "../leaves.js";
import { readComparison, UnreadablePlan } from "./expressions.js";
import { type OuterScope, PlanReader, readAggregate, readDistinct, readWindow, type Subplan } from "./reader.js";

/** A CTE is read once for each use, so nested ones can multiply. */
const MAX_OPERATORS = 5000;

/** DuckDB's logical plan as ours. Throws `UnreadablePlan`. */
export function readPlan(
  root: Node,
  tables: readonly UsedTable[],
  ids: Ids,
): Subplan & { notExecutable: string | undefined } {
  let operators = 0;
  const reader = new PlanReader(tables, ids, (self, node, scope) => {
    if (++operators > MAX_OPERATORS) throw new UnreadablePlan("too many steps");
    if (["left_projection_map", "right_projection_map"].some((map) => textsAt(node, map).length > 0)) {
      throw new UnreadablePlan("a join that drops columns");
    }
    const whole = readOperator(self, node, scope);
    const kept = [...textsAt(node, "projection_map"), ...textsAt(node, "projections")];
    const read = kept.length > 0 ? { ...whole, outputs: kept.flatMap((at) => whole.outputs[Number(at)] ?? []) } : whole;
    if (node.table_index !== undefined) self.byOperator.set(node.table_index, read.outputs);
    return read;
  });
  return { ...reader.read(root, { ctes: new Map() }), notExecutable: reader.notExecutable };
}

function readOperator(reader: PlanReader, node: Node, scope: OuterScope): Subplan {
  const children = nodesAt(node, "children");
  const input = () => reader.read(children[0], scope);
  const inputs = () => children.map((child) => reader.read(child, scope));
  const types = (member: string) => nodesAt(node, member).map(readType);
  const kind = String(node.type).replace("LOGICAL_", "");
  switch (kind) {
    case "DUMMY_SCAN":
      // It has one column, which nothing reads.
      return { plan: ONE_ROW, outputs: [reader.ids.column("INTEGER", "nothing")] };
    case "EMPTY_RESULT": {
      const columns = types("return_types").map((type) => reader.ids.column(type, "nothing"));
      return { plan: { kind: "values", rows: [], columns }, outputs: columns };
    }
    case "EXPRESSION_GET": {
      const { plan, outputs } = input();
      if (plan !== ONE_ROW) return reader.opaque("VALUES", [{ plan, outputs }], types("expr_types"));
      const columns = types("expr_types").map((type, at) => reader.ids.column(type, `col${at}`));
      const rows = (node.expressions as Node[][]).map((row) => row.map((each) => reader.expr(each, outputs)));
      return { plan: { kind: "values", rows, columns }, outputs: columns };
    }
    case "PROJECTION": {
      const { plan, outputs } = input();
      const exprs = nodesAt(node, "expressions").map((each) => reader.expr(each, outputs));
      return project(reader, plan, exprs);
    }
    case "FILTER": {
      const { plan, outputs } = input();
      const where = nodesAt(node, "expressions").flatMap((each) => conjunctsOf(reader.expr(each, outputs)));
      return { plan: { kind: "select", inputs: [plan], where }, outputs };
    }
    case "ORDER_BY": {
      const { plan, outputs } = input();
      const keys = nodesAt(node, "orders").map((order) => ({
        expr: reader.expr(nodeAt(order, "expression"), outputs),
        descending: order.type === "DESCENDING",
        nullsFirst: /FIRST/.test(String(order.null_order)),
      }));
      return { plan: { kind: "sort", input: plan, keys }, outputs };
    }
    case "LIMIT":
      return readScan(reader, node) ?? readLimit(reader, node, input());
    case "SAMPLE":
      return reader.perPartition("sample", node, input());
    case "AGGREGATE_AND_GROUP_BY":
      return readAggregate(reader, node, input());
    case "DISTINCT":
      return readDistinct(reader, node, input());
    case "WINDOW":
      return readWindow(reader, node, input());
    case "UNNEST":
      return readUnnest(reader, node, input());
    case "GET":
      return readTableFunction(reader, node, inputs()[0]);
    case "CROSS_PRODUCT":
    case "COMPARISON_JOIN":
    case "DELIM_JOIN":
    case "ANY_JOIN":
      return readJoin(reader, node, scope);
    case "ASOF_JOIN":
    case "POSITIONAL_JOIN": {
      const sides = inputs();
      const shown = /SEMI|ANTI/.test(String(node.join_type)) ? sides.slice(0, 1) : sides;
      return reader.opaque(kind.replace("_", " "), sides, shown.flatMap(typesOf));
    }
    case "DELIM_GET":
      if (scope.outer?.outputs.length !== types("chunk_types").length) throw new UnreadablePlan("a stray correlation");
      return reader.opaque("correlation", [], typesOf(scope.outer), scope.outer);
    case "UNION":
    case "EXCEPT":
    case "INTERSECT":
    case "RECURSIVE_CTE":
      return readSetOperation(reader, kind, node, inputs());
    case "MATERIALIZED_CTE":
      return reader.read(children[1], {
        ...scope,
        ctes: new Map([...scope.ctes, [node.table_index, cte(reader, children[0], scope)]]),
      });
    case "CTE_REF": {
      const read = scope.ctes.get(node.cte_index)?.() ?? reader.opaque("recursion", [], types("chunk_types"));
      if (read.outputs.length !== types("chunk_types").length) throw new UnreadablePlan("a CTE of another width");
      return read;
    }
    default:
      throw new UnreadablePlan(`the step ${kind}`);
  }
}

const typesOf = ({ outputs }: Query) => outputs.map(({ type }) => type);

function project(reader: PlanReader, input: Plan, exprs: readonly Expr[]): Subplan {
  const columns: Computed[] = [];
  const outputs = exprs.map((expr): ColumnRef => {
    if (expr.kind === "column") return expr;
    const computed = reader.ids.computed(expr);
    columns.push(computed);
    return computed.as;
  });
  return { plan: columns.length > 0 ? { kind: "project", input, columns } : input, outputs };
}

/** The slot of the table whose placeholder the operator is, if it is one. */
function slotOf(node: Node): number | undefined {
  return node.type === "LOGICAL_LIMIT" ? slotOfLimit(Number(nodeAt(node, "limit_val").constant_integer)) : undefined;
}

function readScan(reader: PlanReader, node: Node): Subplan | undefined {
  const slot = slotOf(node);
  const used = slot === undefined ? undefined : reader.tables[slot];
  if (slot === undefined || !used) return undefined;
  const { table, columnNames } = used.found;
  if (nodesAt(nodesAt(node, "children")[0] ?? {}, "expressions").length !== table.columns.length) {
    throw new UnreadablePlan("a table of another width");
  }
  const columns = table.columns.map(({ name, type }, at) => ({
    as: reader.ids.column(type, `${table.name}.${columnNames[at]}`),
    name,
  }));
  const plan: TableLeaf = { kind: "scan", table: used.table, columns, slot, used };
  return { plan, outputs: columns.map((column) => column.as) };
}

function readLimit(reader: PlanReader, node: Node, input: Subplan): Subplan {
  const [limit, offset] = [nodeAt(node, "limit_val"), nodeAt(node, "offset_val")].map((bound) => {
    if (bound.type === "UNSET") return undefined;
    return bound.type === "CONSTANT_VALUE" ? Number(bound.constant_integer) : Number.NaN;
  });
  if (!Number.isSafeInteger((limit ?? 0) + (offset ?? 0))) return reader.perPartition("computed LIMIT", node, input);
  return { plan: { kind: "limit", input: input.plan, limit, offset: offset ?? 0 }, outputs: input.outputs };
}

function readUnnest(reader: PlanReader, node: Node, input: Subplan): Subplan {
  const unnests = nodesAt(node, "expressions");
  const columns = unnests.map((each) => reader.ids.column(readType(nodeAt(each, "return_type")), "unnest"));
  const lists = unnests.map((each) => reader.expr(nodeAt(each, "child"), input.outputs));
  const [as, list] = [columns[0], lists[0]];
  if (!as || !list || lists.length > 1) return reader.perPartition("unnest", node, input, columns, input.outputs);
  return { plan: { kind: "unnest", input: input.plan, list, as }, outputs: [...input.outputs, as] };
}

/** With an input, the function is called for each row of it, and some of that row's columns are passed on. */
function readTableFunction(reader: PlanReader, node: Node, input: Subplan | undefined): Subplan {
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
    return reader.opaque(name, input ? [input] : [], [
      ...(wanted.length > 0 ? wanted : [OTHER_TYPE]),
      ...passed.map((column) => column.type),
    ]);
  }
  const as = reader.ids.column(type, name);
  return { plan: { kind: "unnest", input: input?.plan ?? ONE_ROW, list, as }, outputs: [as, ...passed] };
}

function readSetOperation(reader: PlanReader, kind: string, node: Node, branches: readonly Subplan[]): Subplan {
  const [first] = branches;
  if (!first || branches.some(({ outputs }) => outputs.length !== first.outputs.length))
    throw new UnreadablePlan(`an uneven ${kind}`);
  if (kind !== "UNION" || !node.setop_all) {
    const within = kind === "EXCEPT" || kind === "INTERSECT" ? first : undefined;
    const name = within && node.setop_all ? `${kind} ALL` : kind.replace("_", " ");
    return reader.opaque(name, branches, typesOf(first), within);
  }
  const columns = first.outputs.map((output) => reader.ids.column(output.type, output));
  return { plan: { kind: "union", branches, columns }, outputs: columns };
}

function cte(reader: PlanReader, definition: Node | undefined, scope: OuterScope): () => Subplan {
  let uses = 0;
  return () => {
    // Two runs of it might break a tie or round a sum differently, where DuckDB runs it once.
    if (++uses === 2 && mayVary(definition ?? {}))
      reader.notExecutable ??= "a CTE has to give the same rows to each of its uses";
    return reader.read(definition, scope);
  };
}

function mayVary(node: Node): boolean {
  if (slotOf(node) !== undefined) return false;
  const rounds = nodesAt(node, "expressions").some(
    (each) => each.expression_class === "BOUND_AGGREGATE" && /DOUBLE|FLOAT/.test(readType(nodeAt(each, "return_type"))),
  );
  return node.type === "LOGICAL_LIMIT" || rounds || nodesAt(node, "children").some(mayVary);
}

export function readJoin(reader: PlanReader, node: Node, scope: OuterScope): Subplan {
  const [left, right] = readSides(reader, node, scope);
  const both = [...left.outputs, ...right.outputs];
  const on: Expr[] = nodesAt(node, "conditions").map((condition) =>
    readComparison(
      String(condition.comparison),
      reader.expr(nodeAt(condition, "left"), left.outputs),
      reader.expr(nodeAt(condition, "right"), right.outputs),
    ),
  );
  for (const extra of [nodeAt(node, "condition"), nodeAt(node, "predicate")]) {
    if (extra.expression_class) on.push(...conjunctsOf(reader.expr(extra, both)));
  }
  const join = (type: "left" | "full" | "semi" | "anti", first: Subplan, second: Subplan): Plan => ({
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
      if (!uniqueOn(right.plan, on)) reader.notExecutable ??= "a subquery has to be checked for giving several rows";
      return { plan: join("left", left, right), outputs: both };
    case "MARK": {
      const as = reader.ids.column("BOOLEAN", "matches");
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
function readSides(reader: PlanReader, node: Node, scope: OuterScope): [Subplan, Subplan] {
  const [first, second] = nodesAt(node, "children");
  if (node.type !== "LOGICAL_DELIM_JOIN") return [reader.read(first, scope), reader.read(second, scope)];
  const outer = reader.read(node.delim_flipped ? second : first, scope);
  const outputs = nodesAt(node, "duplicate_eliminated_columns").map((each) => reader.expr(each, outer.outputs));
  const inner = reader.read(node.delim_flipped ? first : second, { ...scope, outer: { plan: outer.plan, outputs } });
  return node.delim_flipped ? [inner, outer] : [outer, inner];
}
