import { type Node, nodeAt, nodesAt } from "../tree.js";
import { type Binder, type Context, Demand, isFloat, type Scope, strongest, withoutSignedZero } from "./context.js";
import {
  aliased,
  bareName,
  call,
  clausesOf,
  column,
  hasStar,
  integer,
  integerOf,
  lower,
  OUTPUT_CLAUSES,
  orderBy,
  partsOf,
  replaceBelow,
  replaceIn,
  replaceParts,
  sameExpression,
  select,
  star,
  term,
  varies,
  withoutRepeats,
} from "./nodes.js";
import { columnsRead, type Input, tiesOf } from "./relations.js";

// The aggregates of a group all see its rows in one order: the order that the query states, then the arguments of the
// first aggregate, then those of the second, and so on. Each is sorted only as far as its own arguments, since rows
// that tie up to there are the same to it.

/** Any aggregate that is in none of these collects its rows or picks among them. */
const ORDER_FREE =
  /^(count(_star|_?if)?|regr_count|approx_count_distinct|bool_(and|or)|bit_(and|or|xor)|bitstring_agg|histogram_exact)$/;
/** These give one of their values, or group by them, so only which of two equal values they show can vary. */
const BY_VALUE = /^(min|max|median|mad|quantile(_cont|_disc)?|histogram)$/;
/** These round, unless their argument is exact. */
const SUMS = /^(sum|sum_no_overflow|avg|mean)$/;
const ROUNDING =
  /^(fsum|favg|kahan_sum|sumkahan|product|stddev\w*|var_\w+|variance|sem|corr|covar_\w+|regr_\w+|skewness|kurtosis\w*|entropy)$/;

/** Beyond this many arguments, one hash stands for the rest, so that a row of sums does not cost their square. */
const MAX_ROUNDING_KEYS = 3;

const nameOf = (aggregate: Node) => lower(aggregate.function_name);
const ownOrder = (aggregate: Node) => [
  ...nodesAt(nodeAt(aggregate, "order_bys"), "orders"),
  ...nodesAt(aggregate, "arg_orders"),
];
const argumentsOf = (aggregate: Node) => nodesAt(aggregate, "children").filter(varies);
const rounds = (aggregate: Node) => SUMS.test(nameOf(aggregate)) || ROUNDING.test(nameOf(aggregate));

/** How much of its input's order an aggregate needs, whatever the types. */
export function demandOf(aggregate: Node): Demand {
  const name = nameOf(aggregate);
  if (ORDER_FREE.test(name) || BY_VALUE.test(name) || aggregate.distinct) return Demand.None;
  if (argumentsOf(aggregate).length === 0) return Demand.None;
  return rounds(aggregate) || ownOrder(aggregate).length > 0 ? Demand.Sorted : Demand.Full;
}

/** Whether the aggregate is a sum or an average that does not round. */
function isExactSum(aggregate: Node, typeOf: TypeOf, context: Context): boolean {
  const type = typeOf(argumentsOf(aggregate)[0]);
  return SUMS.test(nameOf(aggregate)) && type !== undefined && !isFloat(type) && !context.binder.untyped;
}

/** How much of their input's order some aggregates need, plain or in windows. */
export async function demandOfAll(aggregates: readonly Node[], typesOf: TypesOf, context: Context): Promise<Demand> {
  const typeOf = await argumentTypes(aggregates, typesOf, context);
  return strongest(...aggregates.filter((each) => !isExactSum(each, typeOf, context)).map(demandOf));
}

type TypeOf = (arg: Node | undefined) => string | undefined;

/** The types of some expressions, each undefined if it cannot be told. */
export type TypesOf = (exprs: readonly Node[]) => Promise<readonly (string | undefined)[]>;

/** Gives the types of the arguments of aggregates, plain or in windows. It asks only for those that can matter. */
export async function argumentTypes(aggregates: readonly Node[], typesOf: TypesOf, context: Context) {
  const relevant = aggregates.filter((each) => !ORDER_FREE.test(nameOf(each)) && argumentsOf(each).length > 0);
  const sums = relevant.filter((each) => SUMS.test(nameOf(each)));
  const all = relevant.length > sums.length && (await context.hasVariants());
  const args = (all ? relevant : sums).flatMap(argumentsOf).filter((arg) => !hasStar(arg));
  const types = args.length > 0 ? await typesOf(args) : [];
  return (arg: Node | undefined) => (arg ? types[args.indexOf(arg)] : undefined);
}

/**
 * An aggregate, plain or in a window, with its input sorted by `order` if its value can depend on that.
 * `order` is given the aggregate's own terms, and is not called otherwise.
 */
export async function stableAggregate(
  aggregate: Node,
  typeOf: TypeOf,
  order: (own: readonly Node[]) => Promise<Node[]>,
  context: Context,
): Promise<Node> {
  const name = nameOf(aggregate);
  const args = argumentsOf(aggregate);
  const [first] = args;
  if (!first || ORDER_FREE.test(name)) return aggregate;
  const type = typeOf(first);
  if (isExactSum(aggregate, typeOf, context) && !(aggregate.distinct && type === "INTERVAL")) return aggregate;
  const sorted = (node: Node, terms: readonly Node[]) =>
    node.class === "WINDOW"
      ? { ...node, arg_orders: withoutRepeats(terms) }
      : { ...node, order_bys: orderBy(withoutRepeats(terms)) };

  const byValue = BY_VALUE.test(name);
  if (!byValue && !aggregate.distinct) return sorted(aggregate, await order(ownOrder(aggregate)));
  const variants = rounds(aggregate) && isFloat(type) ? undefined : await context.variants(type);
  const isExtreme = /^(min|max)$/.test(name) && nodesAt(aggregate, "children").length === 1;
  let settled = aggregate;
  if (variants && isExtreme && isFloat(type)) {
    // Outside the aggregate, so that a source can still compute it.
    return aliased(withoutSignedZero(aggregate), String(aggregate.alias ?? ""));
  } else if (variants && isExtreme) {
    const extreme = { ...aggregate, function_name: "any_value", distinct: false };
    return sorted(extreme, await order([term(first, name === "max" ? "DESCENDING" : "ASCENDING")]));
  } else if (variants && isFloat(type) && ownOrder(aggregate).length === 0) {
    settled = {
      ...aggregate,
      children: nodesAt(aggregate, "children").map((arg) => (arg === first ? withoutSignedZero(arg) : arg)),
    };
  } else if (variants) {
    context.warnings.add(`${name}(${aggregate.distinct ? "DISTINCT ..." : ""}) shows any one of ${variants}`);
  }
  // With DISTINCT, an aggregate can be sorted by nothing but its arguments.
  return byValue ? settled : sorted(settled, [...ownOrder(settled), ...argumentsOf(settled).map((arg) => term(arg))]);
}

export interface Grouping {
  /** The FROM clause as written. */
  readonly from: Node;
  readonly input: Input;
  readonly scope: Scope;
}

export function inputTypes({ from, scope }: Pick<Grouping, "from" | "scope">, context: Context): TypesOf {
  return async (exprs) => {
    const items = exprs.map((expr) => aliased(expr, ""));
    const columns = await context.tryColumns(select(items, from), scope);
    return columns?.length === exprs.length ? columns.map(({ type }) => type) : [];
  };
}

/** Sorts the input of the aggregates in some members of a node. */
export async function stableAggregates(
  node: Node,
  members: readonly string[],
  grouping: Grouping,
  context: Context,
): Promise<Node> {
  const { input } = grouping;
  const aggregates = partsOf(...clausesOf(node, members)).filter((part) => context.isAggregate(part));
  const typeOf = await argumentTypes(aggregates, inputTypes(grouping, context), context);
  const rowOrder = [...input.order];
  const hashOfRounded = () => {
    const args = aggregates.filter((each) => rounds(each) && !isExactSum(each, typeOf, context)).flatMap(argumentsOf);
    return term(call("hash", ...args.filter((arg) => !hasStar(arg))));
  };
  const settled = new Map<Node, Node>();
  const prefixes = new Map<Node, number>();
  for (const aggregate of aggregates.toSorted((one, other) => Number(rounds(one)) - Number(rounds(other)))) {
    if (input.implicit && demandOf(aggregate) === Demand.Full) {
      context.warnings.add(unorderedWarning(`${nameOf(aggregate)}()`, input.implicit));
      continue;
    }
    const order = async (own: readonly Node[]) => {
      let length = input.order.length;
      for (const arg of argumentsOf(aggregate)) {
        const known = [...prefixes].find(
          ([earlier]) =>
            JSON.stringify(earlier.column_names) === JSON.stringify(arg.column_names) && sameExpression(earlier, arg),
        );
        if (!known && rounds(aggregate) && prefixes.size >= MAX_ROUNDING_KEYS && !hasStar(arg)) {
          return [...own, ...rowOrder, hashOfRounded(), ...argumentsOf(aggregate).map((each) => term(each))];
        }
        if (!known) {
          const type = rounds(aggregate) ? undefined : typeOf(arg);
          rowOrder.push(
            ...(await (hasStar(arg) ? tiesOf(input.relations, [arg], context) : context.termsFor(arg, type))),
          );
          prefixes.set(arg, rowOrder.length);
        }
        length = Math.max(length, known?.[1] ?? rowOrder.length);
      }
      return [...own, ...rowOrder.slice(0, length)];
    };
    settled.set(aggregate, await stableAggregate(aggregate, typeOf, order, context));
  }
  return replaceIn(node, members, (part) => settled.get(part));
}

export const unorderedWarning = (reader: string, source: string) => `${reader} takes rows as they come from ${source}`;

/** What a SELECT groups by, with numbers, aliases and ALL written out. */
export async function groupKeys(node: Node, { relations }: Input, context: Context): Promise<Node[]> {
  const items = nodesAt(node, "select_list");
  const expanded: Node[] = [];
  for (const item of items)
    expanded.push(...(item.class === "STAR" ? (await columnsRead(relations, [item])).map(({ expr }) => expr) : [item]));
  if (node.aggregate_handling === "FORCE_AGGREGATES") {
    const isLate = (part: Node) => context.isAggregate(part) || part.class === "WINDOW";
    return expanded.filter((item) => varies(item) && !partsOf(item).some(isLate)).map((item) => aliased(item, ""));
  }
  const keys: Node[] = [];
  for (const key of nodesAt(node, "group_expressions")) {
    const named = items.find(({ alias }) => alias && lower(alias) === bareName(key));
    const isColumn = named && (await columnsRead(relations, [star()])).some(({ name }) => name === bareName(key));
    keys.push(aliased(expanded[(integerOf(key) ?? 0) - 1] ?? (isColumn ? key : (named ?? key)), ""));
  }
  return keys;
}

export const hasGroupingSets = (node: Node) => Array.isArray(node.group_sets) && node.group_sets.length > 1;
export const groupingOf = (key: Node): Node => ({ class: "OPERATOR", type: "GROUPING_FUNCTION", children: [key] });

/** Where the rows of a group can spell its key differently, the group shows the key of its first row. */
export async function withFirstKeys(
  node: Node,
  grouping: Grouping,
  isResult: boolean,
  context: Context,
): Promise<Node> {
  const hasKeys = node.aggregate_handling === "FORCE_AGGREGATES" || nodesAt(node, "group_expressions").length > 0;
  if (!hasKeys || !(await context.hasVariants())) return node;
  const keys = await groupKeys(node, grouping.input, context);
  const types = await inputTypes(grouping, context)(keys);
  const kinds = await Promise.all(keys.map((_, at) => context.variants(types[at])));
  const unsettled = keys.filter((_, at) => kinds[at]);
  if (unsettled.length === 0) return node;
  const items = nodesAt(node, "select_list");
  if (items.some(hasStar)) {
    context.warnings.add(`a * over a GROUP BY shows any one of ${kinds.find((kind) => kind)}`);
    return node;
  }

  // A result's floating-point columns are compared without the sign of a zero.
  const isUnsigned = (part: Node) =>
    isResult && items.includes(part) && keys.some((key, at) => isFloat(types[at]) && sameExpression(key, part));
  const aliases = items.map(({ alias }) => lower(alias));
  const aliasRefs = partsOf(...nodesAt(node, "modifiers")).filter((part) => aliases.includes(bareName(part) ?? "*"));
  const replace = (part: Node): Node | undefined => {
    if (context.isAggregate(part) || part.type === "GROUPING_FUNCTION" || aliasRefs.includes(part)) return part;
    if (part.class === "LAMBDA" || isUnsigned(part)) return part;
    const key = unsettled.find((each) => sameExpression(each, part));
    if (!key) return keys.some((each) => sameExpression(each, part)) ? part : replaceBelow(part, replace);
    const first = call("first", key);
    const isKept = { class: "COMPARISON", type: "COMPARE_EQUAL", left: groupingOf(key), right: integer(0) };
    const ifKept = {
      class: "CASE",
      type: "CASE_EXPR",
      case_checks: [{ when_expr: isKept, then_expr: first }],
      else_expr: integer(null),
    };
    return aliased(hasGroupingSets(node) ? ifKept : first, String(part.alias ?? ""));
  };
  const sets = hasGroupingSets(node) ? node.group_sets : [keys.map((_, at) => at)];
  const explicit = { group_expressions: keys, group_sets: sets, aggregate_handling: "STANDARD_HANDLING" };
  const replaced = replaceIn(node, OUTPUT_CLAUSES, replace);
  return replaced === node ? node : { ...replaced, ...explicit };
}

const SCHEMAS = /^(|main|pg_catalog|system)$/;

/**
 * For `replaceParts`: writes out the macros that expand to a `wanted` call, since a macro takes no ORDER BY. It also
 * turns `x.sum()` into `sum(x)`.
 */
export function macroExpander(binder: Binder, wanted: (part: Node) => boolean): (part: Node) => Node | undefined {
  const expand = (written: Node): Node | undefined => {
    const name = lower(written.function_name);
    if (!binder.macros.has(name) && !binder.aggregates.has(name)) return undefined;
    const node = replaceBelow(withReceiver(written), expand);
    const args = nodesAt(node, "children");
    const macro = binder.macros.get(name)?.find(({ parameters }) => parameters.length === args.length);
    if (!macro) return node;

    const body = replaceParts(macro.body, expand);
    if (!partsOf(body).some(wanted)) return node;
    const substitute = (part: Node): Node | undefined => {
      const at = macro.parameters.indexOf(bareName(part) ?? "");
      const arg = args.find(({ alias }) => alias && lower(alias) === macro.parameters[at]) ?? args[at];
      if (arg) return aliased(arg, String(part.alias ?? ""));
      // In a built-in macro `/` divides exactly, as the function does. The operator would divide integers whole.
      if (part.function_name === "/") return { ...replaceBelow(part, substitute), is_operator: false };
      if (node.class !== "WINDOW" || !binder.aggregates.has(lower(part.function_name))) return undefined;
      const children = replaceParts(part.children, substitute);
      return { ...node, alias: "", function_name: part.function_name, children };
    };
    return aliased(replaceParts(body, substitute), String(node.alias ?? ""));
  };
  return expand;
}

function withReceiver(node: Node): Node {
  if (SCHEMAS.test(lower(node.schema))) return node;
  const receiver = column(...[node.catalog, node.schema].filter((name) => name).map(String));
  return { ...node, catalog: "", schema: "", children: [receiver, ...nodesAt(node, "children")] };
}
