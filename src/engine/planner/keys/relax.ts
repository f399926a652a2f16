import { type ColumnRef, columnsIn, type Expr } from "../../../plan/expr.js";
import { constant, readsOnly, weaken } from "../../../plan/expressions.js";
import { components, idsOf, idsOfAll, type Opaque, select, type TiedLimit } from "../../../plan/nodes.js";
import { type Computed, columnsOf, nodesOf, type Plan, type PlanOf } from "../../../plan/plan.js";
import { assertNever } from "../../../protocol/errors.js";
import { isFloat } from "../../../protocol/sql-types.js";
import type { Leaf } from "../leaves.js";
import { opaquePart, unprintable } from "../print.js";

/** A plan with every row of the original, in the columns that it still has. If `exact`, it has no others. */
type Relaxed = Readonly<{ plan: Plan; exact: boolean }>;

/**
 * A plan in which `keys` take every value that they take in `supplier`, and maybe more. It reads only leaves that are
 * `fetched`, can be written as SQL, and does not depend on how ties are broken. Undefined if there is none.
 */
export function relaxSupplier(
  supplier: Plan,
  keys: readonly Expr[],
  fetched: (leaf: Leaf) => boolean,
): Plan | undefined {
  const plan = new Relaxer(originsOf(keys, supplier), fetched).relax(supplier, true)?.plan;
  return plan && keys.every((key) => computable(key, idsOf(plan))) ? plan : undefined;
}

const computable = (expr: Expr, ids: ReadonlySet<string>) => readsOnly(expr, ids) && !opaquePart(expr);
const inexact = (relaxed: Relaxed | undefined) => relaxed && { plan: relaxed.plan, exact: false };

/** The ids of every column that the keys are computed from. */
function originsOf(keys: readonly Expr[], supplier: Plan): ReadonlySet<string> {
  const origins = new Set(keys.flatMap(columnsIn).map((column) => column.name));
  const follow = (plan: Plan) => {
    for (const node of nodesOf(plan)) {
      for (const { as, expr } of definitionsIn(node)) {
        if (origins.has(as.name)) for (const column of columnsIn(expr)) origins.add(column.name);
      }
      const { within } = node as Opaque;
      if (within) follow(within.plan);
    }
  };
  follow(supplier);
  return origins;
}

function definitionsIn(plan: Plan): readonly Computed[] {
  const paired = (columns: readonly ColumnRef[], exprs: readonly Expr[] = []) =>
    columns.map((as, at) => ({ as, expr: exprs[at] ?? as }));
  switch (plan.kind) {
    case "project":
      return plan.columns;
    case "aggregate":
      return [...plan.groups, ...plan.aggregates.flatMap(({ as, args }) => args.map((expr) => ({ as, expr })))];
    case "union":
      return plan.branches.flatMap((branch) => paired(plan.columns, branch.outputs));
    case "unnest":
      return [{ as: plan.as, expr: plan.list }];
    case "opaque":
      return paired(plan.columns, (plan as Opaque).within?.outputs);
    default:
      return [];
  }
}

/** What is left of conditions over fewer columns. */
function weakened(conditions: readonly Expr[], inputs: readonly Plan[]): { left: Expr[]; whole: boolean } {
  const ids = idsOfAll(inputs);
  const left = conditions.flatMap((condition) => weaken(condition, (part) => computable(part, ids)) ?? []);
  return { left, whole: conditions.every((condition) => left.includes(condition)) };
}

function distinct(input: Relaxed | undefined, columns: readonly Computed[]): Relaxed | undefined {
  const groups = columns.filter(({ expr }) => input && computable(expr, idsOf(input.plan)));
  if (!input || groups.length === 0) return undefined;
  return { plan: { kind: "aggregate", input: input.plan, groups, aggregates: [] }, exact: false };
}

class Relaxer {
  readonly #origins: ReadonlySet<string>;
  readonly #fetched: (leaf: Leaf) => boolean;

  constructor(origins: ReadonlySet<string>, fetched: (leaf: Leaf) => boolean) {
    this.#origins = origins;
    this.#fetched = fetched;
  }

  /** `top` says that nothing above needs the result to be exact. */
  relax(plan: Plan, top = false): Relaxed | undefined {
    switch (plan.kind) {
      case "scan":
        return this.#fetched(plan as Leaf) ? { plan, exact: true } : undefined;
      case "values":
        return unprintable(plan) ? undefined : { plan, exact: true };
      case "select":
        return this.#select(plan, top);
      case "project": {
        const input = this.relax(plan.input, top);
        if (!input) return undefined;
        const columns = plan.columns.filter(({ expr }) => computable(expr, idsOf(input.plan)));
        return { ...input, plan: { ...plan, input: input.plan, columns } };
      }
      case "unnest": {
        const input = this.relax(plan.input, top);
        if (!input || !computable(plan.list, idsOf(input.plan))) return inexact(input);
        return { ...input, plan: { ...plan, input: input.plan } };
      }
      case "sort":
        return this.relax(plan.input, top);
      case "limit":
        return this.#limit(plan);
      case "aggregate":
        return this.#aggregate(plan);
      case "join":
      case "mark":
        return this.#join(plan);
      case "union":
        return this.#union(plan);
      case "opaque": {
        const { within, keepsRows, inputs } = plan as Opaque;
        if (within) return distinct(this.relax(within.plan, true), definitionsIn(plan));
        return keepsRows && inputs[0] ? inexact(this.relax(inputs[0], true)) : undefined;
      }
      default:
        return assertNever(plan);
    }
  }

  #holdsKeys(plan: Plan): boolean {
    return columnsOf(plan).some((column) => this.#origins.has(column.name));
  }

  #select(plan: PlanOf<"select">, top: boolean): Relaxed | undefined {
    if (plan.inputs.length === 0 && plan.where.length === 0) return { plan, exact: true };
    const relaxed = plan.inputs.map((input) => this.relax(input));
    const inputs = relaxed.flatMap((input) => input?.plan ?? []);
    const { left, whole } = weakened(plan.where, inputs);
    const exact = whole && relaxed.every((input) => input?.exact);
    if (exact && !top) return { plan: select(inputs, left), exact };

    // What no condition ties to the keys any more would only multiply the rows.
    const groups = components(inputs, left);
    const kept = (groups.length > 1 ? groups.filter((group) => group.some((p) => this.#holdsKeys(p))) : groups).flat();
    return kept.length > 0 || top ? { plan: select(kept, weakened(left, kept).left), exact: false } : undefined;
  }

  #limit({ input, limit, offset }: PlanOf<"limit">): Relaxed | undefined {
    const rows = this.relax(input);
    if (!rows?.exact || input.kind !== "sort" || limit === undefined) return inexact(rows);
    if (!input.keys.every(({ expr }) => computable(expr, idsOf(rows.plan)))) return inexact(rows);
    const sorted = { ...input, input: rows.plan };
    const tied: TiedLimit = { kind: "limit", input: sorted, limit: limit + offset, offset: 0, withTies: true };
    return { plan: tied, exact: false };
  }

  #aggregate(plan: PlanOf<"aggregate">): Relaxed | undefined {
    const input = this.relax(plan.input);
    const has = (expr: Expr | undefined) => !expr || (!!input && computable(expr, idsOf(input.plan)));
    if (!input?.exact || !plan.groups.every(({ expr }) => has(expr))) return distinct(input, plan.groups);
    const aggregates = plan.aggregates.filter((aggregate) => {
      const { name, args, filter } = aggregate;
      const rounds = (name === "sum" || name === "avg") && args.some((arg) => isFloat(arg.type));
      return !rounds && [...args, filter].every(has) && !unprintable({ ...plan, aggregates: [aggregate] });
    });
    return { plan: { ...plan, input: input.plan, aggregates }, exact: true };
  }

  #join(plan: PlanOf<"join" | "mark">): Relaxed | undefined {
    const [left, right] = [this.relax(plan.left), this.relax(plan.right)];
    const type = plan.kind === "mark" ? "mark" : plan.type;
    if (!left || !right) return type === "full" ? undefined : inexact(left);
    const { left: on, whole } = weakened(plan.on, [left.plan, right.plan]);
    const joined = { ...plan, left: left.plan, right: right.plan, on };
    const same = whole && right.exact && (left.exact || type !== "full") && !unprintable(joined);
    if (same || type === "semi") return { plan: joined, exact: same && left.exact };
    if (type !== "full" && !(type === "left" && this.#holdsKeys(right.plan))) return inexact(left);

    // Any row may be one that has no match.
    const columns = columnsOf(joined);
    const branches = [select([left.plan, right.plan], on), left.plan, ...(type === "full" ? [right.plan] : [])].map(
      (rows) => ({
        plan: rows,
        outputs: columns.map((column) => (idsOf(rows).has(column.name) ? column : constant(column.type, null))),
      }),
    );
    return { plan: { kind: "union", branches, columns }, exact: false };
  }

  #union(plan: PlanOf<"union">): Relaxed | undefined {
    const relaxed = plan.branches.flatMap(({ plan: rows, outputs }) => {
      const branch = this.relax(rows);
      return branch ? [{ ...branch, outputs }] : [];
    });
    if (relaxed.length < plan.branches.length) return undefined;
    const inAll = (_: unknown, at: number) =>
      relaxed.every(({ plan: rows, outputs }) => outputs[at] && computable(outputs[at], idsOf(rows)));
    const branches = relaxed.map(({ plan: rows, outputs }) => ({ plan: rows, outputs: outputs.filter(inAll) }));
    const exact = relaxed.every((branch) => branch.exact);
    return { plan: { kind: "union", branches, columns: plan.columns.filter(inAll) }, exact };
  }
}
