import { type Node, nodesAt } from "../tree.js";
import { argumentTypes, demandOf, demandOfAll, stableAggregate, type TypesOf, unorderedWarning } from "./aggregates.js";
import { type Context, Demand, strongest } from "./context.js";
import { clausesOf, lower, OUTPUT_CLAUSES, partsOf, replaceIn, withoutRepeats } from "./nodes.js";

/** Window functions that count rows, so that the order among peers shows. */
const BY_POSITION = /^WINDOW_(ROW_NUMBER|NTILE|LAG|LEAD)$/;
const PICKS_FROM_FRAME = /^WINDOW_(FIRST|LAST|NTH)_VALUE$/;

const isAggregate = (window: Node) => window.type === "WINDOW_AGGREGATE";
const picks = (window: Node) => PICKS_FROM_FRAME.test(String(window.type));
const countsRows = (window: Node) => BY_POSITION.test(String(window.type));
const usesFrame = (window: Node) => picks(window) || isAggregate(window) || nodesAt(window, "arg_orders").length > 0;
const DEFAULT_FRAME = {
  start: "UNBOUNDED_PRECEDING",
  end: "CURRENT_ROW_RANGE",
  start_expr: null,
  end_expr: null,
  exclude_clause: "NO_OTHER",
};
/** Whether the order among peers decides which rows are in the frame. */
const hasRowsFrame = (window: Node) =>
  usesFrame(window) && [window.start, window.end].some((edge) => String(edge).endsWith("_ROWS"));

/** How much of their input's order the windows of a SELECT need. */
export async function windowsDemand(windows: readonly Node[], typesOf: TypesOf, context: Context): Promise<Demand> {
  const byValues = windows.filter((window) => isAggregate(window) && !hasRowsFrame(window));
  const others = windows.filter((window) => !byValues.includes(window));
  return strongest(await demandOfAll(byValues, typesOf, context), ...others.map(windowDemand));
}

export const windowsOf = (select: Node) =>
  partsOf(...clausesOf(select, OUTPUT_CLAUSES)).filter((part) => part.class === "WINDOW");

/** How much of its input's order a window function needs. */
export function windowDemand(window: Node): Demand {
  const positional = countsRows(window) || picks(window) || hasRowsFrame(window);
  const demand = positional ? Demand.Full : isAggregate(window) ? demandOf(window) : Demand.None;
  return demand && nodesAt(window, "orders").length > 0 ? Demand.Sorted : demand;
}

export interface WindowInput {
  /** The one order in which all windows of the SELECT see rows that their own ORDER BY leaves tied. */
  rowOrder(): Promise<readonly Node[]>;
  readonly typesOf: TypesOf;
  readonly implicit: string | undefined;
}

export async function stableWindows(select: Node, input: WindowInput, context: Context): Promise<Node> {
  const windows = windowsOf(select);
  const typeOf = await argumentTypes(windows.filter(isAggregate), input.typesOf, context);
  const settled = new Map<Node, Node>();
  for (const window of windows) {
    const name = `${lower(window.function_name)}()`;
    if (input.implicit && windowDemand(window) === Demand.Full) {
      context.warnings.add(unorderedWarning(name, input.implicit));
      continue;
    }
    if (window.type === "WINDOW_FILL") context.warnings.add(`${name} takes rows that tie in any order`);
    const [orders, own] = [nodesAt(window, "orders"), nodesAt(window, "arg_orders")];
    const below = async (...terms: readonly Node[]) => withoutRepeats([...terms, ...(await input.rowOrder())]);

    // A longer ORDER BY changes which rows are peers. Where that would show, the function's own input is sorted instead.
    const peersShow = window.exclude_clause === "GROUP" || window.exclude_clause === "TIES";
    if (hasRowsFrame(window) && peersShow)
      context.warnings.add(`the ROWS frame of ${name} has EXCLUDE ${window.exclude_clause}, so ties decide its rows`);
    const extended = usesFrame(window) ? hasRowsFrame(window) && !peersShow : countsRows(window);
    // A frame with an offset allows only one sort key, even where it makes no difference.
    const frame = usesFrame(window) ? {} : DEFAULT_FRAME;
    let next = extended ? { ...window, ...frame, orders: await below(...orders) } : window;
    if (isAggregate(window)) {
      // Rows come to a frame in the window's order.
      const inOrder = extended && own.length === 0 && demandOf(window) > Demand.None;
      if (!inOrder) next = await stableAggregate(next, typeOf, (terms) => below(...terms, ...orders), context);
    } else if (own.length > 0 ? picks(window) || countsRows(window) : picks(window) && !extended) {
      next = { ...next, arg_orders: await below(...own, ...orders) };
    }
    settled.set(window, next);
  }
  return replaceIn(select, OUTPUT_CLAUSES, (part) => settled.get(part));
}

/** A number that tells apart the rows that agree in `partitions`. */
export function copyNumber(partitions: readonly Node[]): Node {
  return { class: "WINDOW", type: "WINDOW_ROW_NUMBER", function_name: "row_number", partitions, ...DEFAULT_FRAME };
}
