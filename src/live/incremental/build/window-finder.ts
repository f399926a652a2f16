import { type Expr, underlyingColumn } from "../../../plan/expr.js";
import { equalSides, exprKey } from "../../../plan/expressions.js";
import { expressionsOf, inputsOf, nodesOf, type Plan, type PlanOf } from "../../../plan/plan.js";
import { constantIn } from "../expressions/function.js";
import { fixedLength, isTimestamp } from "../expressions/time.js";

/** One use of TUMBLE or HOP. */
export interface Window {
  readonly node: PlanOf<"unnest">;
  readonly time: Expr;
  readonly slide: number;
  readonly size: number;
}

/** A window over a table's column of event time. */
export interface TimedWindow extends Window {
  readonly table: number;
  readonly column: string;
}

/** A grouping whose groups each lie in one window, and so can be closed. */
export interface ClosingAggregate {
  readonly aggregate: PlanOf<"aggregate">;
  /** The window that is grouped by, and then the windows that are joined to it one to one. */
  readonly windows: readonly [TimedWindow, ...TimedWindow[]];
  /** The place among the groups of the window's start or end, and how far that is from its end. */
  readonly group: number;
  readonly toEnd: number;
  /** Whether a join stands between the windows and the grouping. */
  readonly joins: boolean;
}

/** For a scan, its table's place in the plan and its column of event time. */
export type EventTimeOf = (scan: PlanOf<"scan">) => Readonly<{ table: number; column: string | undefined }>;

/** Recognises what `sql/windows.ts` writes, in the plan that DuckDB makes of it. */
export class WindowFinder {
  readonly #nodes: readonly Plan[];
  readonly #definitions: ReadonlyMap<string, Expr>;
  readonly #eventTimeOf: EventTimeOf;

  constructor(root: Plan, eventTimeOf: EventTimeOf) {
    this.#nodes = nodesOf(root);
    const computed = this.#nodes.flatMap((node) => (node.kind === "project" ? node.columns : []));
    this.#definitions = new Map(computed.map(({ as, expr }) => [as.name, expr]));
    this.#eventTimeOf = eventTimeOf;
  }

  /** `generate_series(time_bucket(slide, time - size) + slide, time, slide)`, with intervals of fixed lengths. */
  windowOf(node: PlanOf<"unnest">): Window | undefined {
    const [first, time, step] = this.#argsOf(node.list, "generate_series");
    const [bucket, ahead] = this.#argsOf(first, "+");
    const [width, earliest, origin] = this.#argsOf(bucket, "time_bucket");
    const [from, length] = this.#argsOf(earliest, "-");
    const [slide, size] = [this.#lengthOf(step), this.#lengthOf(length)];
    if (!time || !from || origin || !slide || !size || !isTimestamp(time.type)) return undefined;
    const sameTime = exprKey(underlyingColumn(time) ?? time) === exprKey(underlyingColumn(from) ?? from);
    return sameTime && this.#lengthOf(ahead) === slide && this.#lengthOf(width) === slide
      ? { node, time, slide, size }
      : undefined;
  }

  /** The elements of a list that is written out. */
  elementsOf(list: Expr): readonly Expr[] | undefined {
    const call = this.#resolve(list);
    if (call.kind === "constant" && call.value === null) return [];
    const isList = call.kind === "call" && call.name === "list_value";
    return isList && (call === list || call.args.every((arg) => arg.kind === "constant")) ? call.args : undefined;
  }

  closingOf(aggregate: PlanOf<"aggregate">): ClosingAggregate | undefined {
    const path = rowPath(aggregate.input);
    for (const [group, { expr }] of aggregate.groups.entries()) {
      const boundary = this.#boundaryOf(expr, path);
      if (!boundary) continue;
      const joins = path.filter((node) => inputsOf(node).length > 1);
      const windows: [TimedWindow, ...TimedWindow[]] = [boundary.window];
      for (const window of windows) {
        for (const peer of joins.flatMap((join) => this.#peersOf(window, join))) {
          if (!windows.some(({ node }) => node === peer.node)) windows.push(peer);
        }
      }
      const isAbove = (join: Plan) => nodesOf(join).includes(boundary.window.node);
      return { aggregate, windows, group, toEnd: boundary.toEnd, joins: joins.some(isAbove) };
    }
    return undefined;
  }

  /** The windows that the join matches with `window` only where the two end together. */
  #peersOf(window: Window, join: Plan): TimedWindow[] {
    // Closing the rows that a NOT IN reads would change its result in the windows that are open.
    if (join.kind === "mark") return [];
    const path = inputsOf(join).flatMap(rowPath);
    return expressionsOf(join)
      .flatMap(equalSides)
      .flatMap(({ one, other }) => {
        const [own, peer] = [this.#boundaryOf(one, path), this.#boundaryOf(other, path)];
        return own?.window.node === window.node && peer?.toEnd === own.toEnd ? [peer.window] : [];
      });
  }

  /** The window on the path whose start or end the expression is. */
  #boundaryOf(expr: Expr, path: readonly Plan[]): { window: TimedWindow; toEnd: number } | undefined {
    const [start = expr, offset] = this.#argsOf(expr, "+");
    const column = this.#resolve(start);
    const node = path.find(
      (each) => each.kind === "unnest" && column.kind === "column" && each.as.name === column.name,
    );
    const window = node?.kind === "unnest" ? this.#timed(this.windowOf(node)) : undefined;
    if (!window || (offset && this.#lengthOf(offset) !== window.size)) return undefined;
    return { window, toEnd: offset ? 0 : window.size };
  }

  #timed(window: Window | undefined): TimedWindow | undefined {
    const time = window && this.#resolve(window.time);
    for (const scan of this.#nodes) {
      if (!window || time?.kind !== "column" || scan.kind !== "scan") continue;
      const { table, column } = this.#eventTimeOf(scan);
      if (column !== undefined && scan.columns.some(({ as, name }) => as.name === time.name && name === column)) {
        return { ...window, table, column };
      }
    }
    return undefined;
  }

  /** What a computed column stands for, apart from casts that change no value. */
  #resolve(expr: Expr): Expr {
    const column = underlyingColumn(expr);
    const definition = column && this.#definitions.get(column.name);
    return definition ? this.#resolve(definition) : (column ?? expr);
  }

  #argsOf(expr: Expr | undefined, name: string): readonly Expr[] {
    const call = expr && this.#resolve(expr);
    return (call?.kind === "call" || call?.kind === "opaque") && call.name === name ? call.args : [];
  }

  #lengthOf(expr: Expr | undefined): number | undefined {
    return expr?.type === "INTERVAL" ? fixedLength(constantIn(this.#resolve(expr))) : undefined;
  }
}

/** The nodes from which each output row derives through exactly one row, so deleting that row deletes only its outputs. */
function rowPath(plan: Plan): Plan[] {
  if (plan.kind === "mark" || (plan.kind === "join" && plan.type !== "full")) return [plan, ...rowPath(plan.left)];
  const passesRows = ["select", "project", "sort", "unnest"].includes(plan.kind);
  return passesRows ? [plan, ...inputsOf(plan).flatMap(rowPath)] : [];
}
