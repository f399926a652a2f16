import { assertNever } from "../protocol/errors.js";
import type { ColumnRef, Expr } from "./expr.js";
import type { Table } from "./table.js";

export type Computed = Readonly<{ as: ColumnRef; expr: Expr }>;
export type SortKey = Readonly<{ expr: Expr; descending: boolean; nullsFirst: boolean }>;

/** `name` is DuckDB's: `count_star`, `count`, `sum`, `min`, `max`, `avg`, ... The result's type is that of `as`. */
export type Aggregate = Readonly<{
  as: ColumnRef;
  name: string;
  args: readonly Expr[];
  distinct: boolean;
  filter?: Expr | undefined;
}>;

/** A plan with the columns wanted from it. Its rows are ordered if a `sort` is on top, under only `project` and `limit`. */
export type Query = Readonly<{ plan: Plan; outputs: readonly Expr[] }>;

/** Relational algebra over multisets of rows. Columns are known by ids that are unique in the whole plan. */
export type Plan =
  | Readonly<{ kind: "scan"; table: Table; columns: readonly Readonly<{ as: ColumnRef; name: string }>[] }>
  /** The rows of the product of `inputs` that pass every condition: a filter, or inner joins. No inputs is one row. */
  | Readonly<{ kind: "select"; inputs: readonly Plan[]; where: readonly Expr[] }>
  /** The input's columns, and these beside them. */
  | Readonly<{ kind: "project"; input: Plan; columns: readonly Computed[] }>
  /** `semi` and `anti` are EXISTS and NOT EXISTS, and have only the left's columns. */
  | Readonly<{ kind: "join"; type: "left" | "full" | "semi" | "anti"; left: Plan; right: Plan; on: readonly Expr[] }>
  /** The left's columns and `as`: whether any right row passes `on`, in three-valued logic, as `IN (SELECT ...)` is. */
  | Readonly<{ kind: "mark"; left: Plan; right: Plan; on: readonly Expr[]; as: ColumnRef }>
  /** With no groups it is always one row. With no aggregates it is DISTINCT. */
  | Readonly<{ kind: "aggregate"; input: Plan; groups: readonly Computed[]; aggregates: readonly Aggregate[] }>
  | Readonly<{ kind: "sort"; input: Plan; keys: readonly SortKey[] }>
  | Readonly<{ kind: "limit"; input: Plan; limit: number | undefined; offset: number }>
  /** UNION ALL. */
  | Readonly<{ kind: "union"; branches: readonly Query[]; columns: readonly ColumnRef[] }>
  | Readonly<{ kind: "values"; rows: readonly (readonly Expr[])[]; columns: readonly ColumnRef[] }>
  /** The input's columns and `as`, a row for each element of the list. */
  | Readonly<{ kind: "unnest"; input: Plan; list: Expr; as: ColumnRef }>
  /**
   * Something that only the engine can run. With `keepsRows`, each of its rows is a row of its one input with
   * `columns` beside it (a window, a sample); otherwise `columns` is all that it has.
   */
  | Readonly<{
      kind: "opaque";
      name: string;
      inputs: readonly Plan[];
      columns: readonly ColumnRef[];
      keepsRows: boolean;
    }>;

export type PlanOf<Kind extends Plan["kind"]> = Extract<Plan, { kind: Kind }>;

export function inputsOf(plan: Plan): readonly Plan[] {
  if ("input" in plan) return [plan.input];
  if ("inputs" in plan) return plan.inputs;
  if ("left" in plan) return [plan.left, plan.right];
  return plan.kind === "union" ? plan.branches.map((branch) => branch.plan) : [];
}

/** The plan over other inputs; the same object when none of them changed. */
export function mapInputs(plan: Plan, map: (input: Plan) => Plan): Plan {
  const before = inputsOf(plan);
  const after = before.map(map);
  if (after.every((input, at) => input === before[at])) return plan;
  const [first = plan, second = plan] = after;
  if ("input" in plan) return { ...plan, input: first };
  if ("inputs" in plan) return { ...plan, inputs: after };
  if ("left" in plan) return { ...plan, left: first, right: second };
  if (plan.kind !== "union") return plan;
  return { ...plan, branches: plan.branches.map((branch, at) => ({ ...branch, plan: after[at] ?? branch.plan })) };
}

/** The plan and everything beneath it, parents first. */
export function nodesOf(plan: Plan): Plan[] {
  return [plan, ...inputsOf(plan).flatMap(nodesOf)];
}

/** The columns that expressions above the plan can refer to. */
export function columnsOf(plan: Plan): readonly ColumnRef[] {
  switch (plan.kind) {
    case "scan":
      return plan.columns.map((column) => column.as);
    case "select":
    case "sort":
    case "limit":
      return inputsOf(plan).flatMap(columnsOf);
    case "project":
      return [...columnsOf(plan.input), ...plan.columns.map((column) => column.as)];
    case "join":
      return plan.type === "semi" || plan.type === "anti" ? columnsOf(plan.left) : inputsOf(plan).flatMap(columnsOf);
    case "mark":
      return [...columnsOf(plan.left), plan.as];
    case "unnest":
      return [...columnsOf(plan.input), plan.as];
    case "aggregate":
      return [...plan.groups, ...plan.aggregates].map((column) => column.as);
    case "union":
    case "values":
      return plan.columns;
    case "opaque":
      return [...(plan.keepsRows ? plan.inputs.flatMap(columnsOf) : []), ...plan.columns];
    default:
      return assertNever(plan);
  }
}

/** The expressions that the node itself evaluates over its inputs. */
export function expressionsOf(plan: Plan): readonly Expr[] {
  switch (plan.kind) {
    case "select":
      return plan.where;
    case "project":
      return plan.columns.map((column) => column.expr);
    case "join":
    case "mark":
      return plan.on;
    case "aggregate":
      return [
        ...plan.groups.map((group) => group.expr),
        ...plan.aggregates.flatMap(({ args, filter }) => (filter ? [...args, filter] : args)),
      ];
    case "sort":
      return plan.keys.map((key) => key.expr);
    case "union":
      return plan.branches.flatMap((branch) => branch.outputs);
    case "values":
      return plan.rows.flat();
    case "unnest":
      return [plan.list];
    case "scan":
    case "limit":
    case "opaque":
      return [];
    default:
      return assertNever(plan);
  }
}
