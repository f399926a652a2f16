import type { LogicalPlan } from "../../../engine/statement.js";
import type { Expr } from "../../../plan/expr.js";
import { type Needed, withColumnsOf } from "../../../plan/expressions.js";
import type { Opaque } from "../../../plan/nodes.js";
import type { Plan, PlanOf, Query } from "../../../plan/plan.js";
import { assertNever } from "../../../protocol/errors.js";
import type { Row } from "../../values/index.js";
import { add, type Int } from "../../values/int.js";
import { printIsoInterval } from "../../values/intervals.js";
import { measureOf } from "../aggregates/measures.js";
import { NotIncremental } from "../dataflow.js";
import { evaluator, isKeyType } from "../expressions/evaluator.js";
import { Aggregate, WindowAggregate } from "../operators/aggregate.js";
import { Constant, Scan } from "../operators/scan.js";
import { SET_OPERATIONS, SetOperation } from "../operators/set-operation.js";
import { Union, Unnest } from "../operators/stateless.js";
import { Top } from "../operators/top.js";
import { Windows } from "../operators/windows.js";
import type { EventClock } from "../state/open-windows.js";
import { type Flow, flowOf, keyed, narrowed, projected } from "./flow.js";
import { joined, joinedAll, marked, semiJoined } from "./joins.js";
import { rowOrder, sortKeysOf } from "./ordering.js";
import type { ClosingAggregate, WindowFinder } from "./window-finder.js";

/** A correlated subquery is built on a copy of its outer side, so nested ones multiply. */
const MAX_NODES = 5000;

export interface Windowing {
  readonly finder: WindowFinder;
  readonly closing: ClosingAggregate | undefined;
  readonly clock: EventClock;
  readonly emitOnClose: boolean;
}

const idsOf = (columns: readonly Readonly<{ name: string }>[]) => columns.map((column) => column.name);

/** Turns the nodes of one plan into operators. Its methods throw `NotIncremental`. */
export class Builder {
  /** The window operators that drop late rows, by the column id of their windows' start. */
  readonly closingWindows = new Map<string, Windows>();
  readonly #plan: LogicalPlan & { ok: true };
  readonly #windowing: Windowing;
  #nodes = 0;

  constructor(plan: LogicalPlan & { ok: true }, windowing: Windowing) {
    this.#plan = plan;
    this.#windowing = windowing;
  }

  /** Rows of just the query's outputs. */
  query({ plan, outputs }: Query, layout: readonly string[]): Flow {
    return projected(this.#build(plan, withColumnsOf(outputs)), outputs, layout);
  }

  /** The flow has at least those of the plan's columns that are `needed`. */
  #build(plan: Plan, needed: Needed): Flow {
    if (++this.#nodes > MAX_NODES) throw new NotIncremental("it has too many steps");
    const { show } = this.#plan;
    switch (plan.kind) {
      case "scan":
        return this.#scan(plan, needed);
      case "values": {
        const rows = plan.rows.map((row) => row.map((expr) => evaluator(expr, [])));
        return flowOf(new Constant(rows), idsOf(plan.columns), `${rows.length} constant rows`);
      }
      case "select": {
        const wanted = withColumnsOf(plan.where, needed);
        const inputs = plan.inputs.map((input) => ({ plan: input, flow: this.#build(input, wanted) }));
        if (inputs.length === 0) inputs.push({ plan, flow: flowOf(new Constant([[]]), [], "one row") });
        return joinedAll(inputs, plan.where, needed, show);
      }
      case "project": {
        const computed = plan.columns.filter(({ as }) => needed.has(as.name));
        const input = this.#build(
          plan.input,
          withColumnsOf(
            computed.map(({ expr }) => expr),
            needed,
          ),
        );
        return computed.length > 0 ? narrowed(input, needed, computed) : input;
      }
      case "join":
      case "mark": {
        const wanted = withColumnsOf(plan.on, needed);
        const [left, right] = [this.#build(plan.left, wanted), this.#build(plan.right, wanted)];
        if (plan.kind === "mark") return marked(plan.as, left, right, plan.on, needed, show);
        if (plan.type === "semi" || plan.type === "anti")
          return semiJoined(plan.type, left, right, plan.on, needed, show);
        return joined(plan.type, left, right, plan.on, needed, show);
      }
      case "aggregate":
        return this.#aggregate(plan);
      case "sort":
        return this.#build(plan.input, needed);
      case "limit":
        return this.#limit(plan, needed);
      case "union": {
        const layout = idsOf(plan.columns);
        const branches = plan.branches.map((branch) => this.query(branch, layout));
        return flowOf(new Union(branches.map((branch) => branch.operator)), layout, "union", ...branches);
      }
      case "unnest":
        return this.#unnest(plan, needed);
      case "opaque":
        return this.#opaque(plan as Opaque);
      default:
        return assertNever(plan);
    }
  }

  #scan(plan: PlanOf<"scan">, needed: Needed): Flow {
    const columns = plan.columns.filter(({ as }) => needed.has(as.name));
    const names = idsOf(plan.table.columns);
    const positions = columns.length < names.length ? columns.map(({ name }) => names.indexOf(name)) : undefined;
    const scan = new Scan(this.#plan.tableOf(plan), positions);
    return flowOf(scan, idsOf(columns.map(({ as }) => as)), `changes of ${plan.table.name}`);
  }

  #aggregate(plan: PlanOf<"aggregate">): Flow {
    const groups = plan.groups.map(({ expr }) => expr);
    const args = plan.aggregates.flatMap(({ args, filter }) => [...args.slice(0, 1), ...(filter ? [filter] : [])]);
    const input = this.#build(plan.input, withColumnsOf([...groups, ...args]));
    checkKeys(groups);
    const key = groups.map((expr) => evaluator(expr, input.layout));
    const measures = plan.aggregates.map((aggregate) => measureOf(aggregate, input.layout));
    const layout = idsOf([...plan.groups, ...plan.aggregates].map(({ as }) => as));
    const step = groups.length > 0 ? `group by ${groups.map(this.#plan.show).join(", ")}` : "aggregate";

    const { closing, clock, emitOnClose } = this.#windowing;
    if (closing?.aggregate !== plan) return flowOf(new Aggregate(input.operator, key, measures), layout, step, input);
    const endOf = (values: Row) => add(values[closing.group] as Int, closing.toEnd);
    const operator = new WindowAggregate(input.operator, { key, measures, clock, emitOnClose, endOf });
    return flowOf(operator, layout, `${step}, until the watermark closes the window`, input);
  }

  #limit({ input, limit = Infinity, offset }: PlanOf<"limit">, needed: Needed): Flow {
    const keys = sortKeysOf(input);
    const exprs = keys.map(({ expr }) => expr);
    const { flow: rows, positions } = keyed(this.#build(input, withColumnsOf(exprs, needed)), needed, exprs);
    const compare = rowOrder(keys, positions);
    const step = `keep ${limit === Infinity ? "all" : `the first ${limit}`}${offset > 0 ? ` after ${offset}` : ""}`;
    return flowOf(new Top(rows.operator, compare, offset, limit), rows.layout, step, rows);
  }

  #unnest(plan: PlanOf<"unnest">, needed: Needed): Flow {
    const { finder, closing, clock } = this.#windowing;
    const window = finder.windowOf(plan);
    if (!window) {
      const elements = finder.elementsOf(plan.list);
      if (!elements)
        throw new NotIncremental("it has a series or an unnest, or windows whose length is not a fixed one");
      const input = this.#build(plan.input, withColumnsOf(elements, needed));
      const unnest = new Unnest(
        input.operator,
        elements.map((expr) => evaluator(expr, input.layout)),
      );
      return flowOf(unnest, [...input.layout, plan.as.name], "unnest", input);
    }

    const { slide, size } = window;
    const input = this.#build(plan.input, withColumnsOf([window.time], needed));
    const closes = closing?.windows.some(({ node }) => node.as.name === plan.as.name);
    const time = evaluator(window.time, input.layout);
    const operator = new Windows(input.operator, {
      time,
      slide,
      size,
      clock: closes ? clock : undefined,
      retracts: !!closing?.joins,
    });
    if (closes) this.closingWindows.set(plan.as.name, operator);
    const length = (micros: number) => printIsoInterval(`0 0 ${micros}`);
    const step = `windows of ${length(size)}${slide === size ? "" : ` every ${length(slide)}`} over ${this.#plan.show(window.time)}`;
    return flowOf(operator, [...input.layout, plan.as.name], step, input);
  }

  #opaque({ name, inputs, columns, reads, within }: Opaque): Flow {
    const layout = idsOf(columns);
    if (name === "correlation" && within) {
      const groups = columns.map((as, at) => ({ as, expr: within.outputs[at] as Expr }));
      return this.#aggregate({ kind: "aggregate", input: within.plan, groups, aggregates: [] });
    }
    const multiplicity = SET_OPERATIONS.get(name);
    if (!multiplicity || inputs.length !== 2)
      throw new NotIncremental(`it uses ${name === "window" ? "a window function" : name}`);
    checkKeys(columns);
    const [left, right] = inputs.map((plan, at) =>
      this.query({ plan, outputs: reads.slice(at * layout.length, (at + 1) * layout.length) }, layout),
    ) as [Flow, Flow];
    return flowOf(
      new SetOperation(left.operator, right.operator, multiplicity),
      layout,
      name.toLowerCase(),
      left,
      right,
    );
  }
}

function checkKeys(exprs: readonly Expr[]): void {
  const other = exprs.find(({ type }) => !isKeyType(type));
  if (other)
    throw new NotIncremental(`it groups by ${other.type === "OTHER" ? "a nested or uncommon type" : other.type}`);
}
