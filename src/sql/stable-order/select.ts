import { type Node, nodeAt, nodesAt } from "../tree.js";
import {
  demandOfAll,
  groupingOf,
  groupKeys,
  hasGroupingSets,
  inputTypes,
  macroExpander,
  stableAggregates,
  type TypesOf,
  unorderedWarning,
  withFirstKeys,
} from "./aggregates.js";
import { type Context, Demand, isFloat, type Key, type Ordered, type Scope, strongest } from "./context.js";
import { keyTerm, readInput } from "./input.js";
import {
  ALL_CLAUSES,
  aliased,
  call,
  clausesOf,
  column,
  distinctOn,
  hasStar,
  integer,
  isLimit,
  isOrderByAll,
  isUnnest,
  nodesIn,
  OUTPUT_CLAUSES,
  orderBy,
  ordersOf,
  partsOf,
  patched,
  replaceIn,
  term,
  varies,
  withoutRepeats,
} from "./nodes.js";
import { columnsRead, type Input, Outputs, seesHiddenColumns, tiesOf, withoutHiddenColumns } from "./relations.js";
import { copyNumber, stableWindows, windowDemand, windowsDemand, windowsOf } from "./windows.js";

/** The order in which rows leave a SELECT, before its own ORDER BY. */
type RowOrder = Readonly<{ terms: readonly Node[]; implicit?: string | undefined }>;

/** `isResult` says that its rows are the statement's. */
export async function stableSelect(
  written: Node,
  demand: Demand,
  scope: Scope,
  isResult: boolean,
  context: Context,
): Promise<Ordered> {
  const from = nodeAt(written, "from_table");
  const modifiers = nodesAt(written, "modifiers");
  const distinct = modifiers.find((modifier) => modifier.type === "DISTINCT_MODIFIER");
  const isDistinctOn = nodesAt(distinct ?? {}, "distinct_on_targets").length > 0;
  const isSorted = ordersOf(written).length > 0;
  // A result's floating-point columns are compared without the sign of a zero.
  const shownType = (type = "") => (isResult && isFloat(type) ? "" : type);
  const picksVariant = !!distinct && !isDistinctOn && !!(await context.variantsIn(written, scope, shownType));
  /** Whether the order of its rows decides which of them it keeps. */
  const picks = modifiers.some(isLimit) || isDistinctOn || picksVariant;
  const wanted = picks ? Demand.Full : demand;
  const outputDemand = wanted && (isSorted || (distinct && !isDistinctOn)) ? Demand.Sorted : wanted;

  const isExpanded = (part: Node) => context.isAggregate(part) || (outputDemand === Demand.Full && isUnnest(part));
  const expanded = replaceIn(written, OUTPUT_CLAUSES, macroExpander(context.binder, isExpanded));
  const readers = clausesOf(expanded, OUTPUT_CLAUSES);
  const aggregates = partsOf(...readers).filter((part) => context.isAggregate(part));
  const isGrouped =
    aggregates.length > 0 ||
    !!written.having ||
    written.aggregate_handling === "FORCE_AGGREGATES" ||
    nodesAt(written, "group_expressions").length > 0;
  const windows = windowsOf(expanded);
  const typesOf: TypesOf = async (exprs) => {
    const items = [...nodesAt(written, "select_list"), ...exprs.map((expr) => aliased(expr, ""))];
    const all = await context.tryColumns({ ...written, select_list: items, modifiers: [] }, scope);
    return all?.slice(-exprs.length).map(({ type }) => type) ?? [];
  };
  const inputDemand = isGrouped
    ? await demandOfAll(aggregates, inputTypes({ from, scope }, context), context)
    : strongest(outputDemand, await windowsDemand(windows, typesOf, context));
  const exposed = seesHiddenColumns(clausesOf(expanded, ALL_CLAUSES), from);
  const own = new Set(partsOf(...clausesOf(expanded, ALL_CLAUSES)));
  const nestedNames = nodesIn(expanded).filter((part) => part.class === "COLUMN_REF" && !own.has(part));
  const input = await readInput(from, { demand: inputDemand, scope, readers, exposed, nestedNames }, context);
  const stated: RowOrder = isGrouped ? { terms: [] } : { terms: input.order, implicit: input.implicit };

  const rowOrder = async () => {
    if (!isGrouped) return withoutRepeats([...stated.terms, ...(await tiesOf(input.relations, readers, context))]);
    const keys = (await groupKeys(expanded, input, context)).filter(varies);
    return [...keys, ...(hasGroupingSets(written) ? keys.map(groupingOf) : [])].map((key) => term(key));
  };
  let node = await stableWindows(expanded, { rowOrder, typesOf, implicit: stated.implicit }, context);

  let rows: Omit<Ordered, "node"> = { keys: [], hidden: [] };
  if (wanted) {
    let order = stated;
    if (wanted === Demand.Full && !stated.implicit && (isDistinctOn || !distinct)) {
      order = await afterWindows(windows, stated, rowOrder);
      if (!isSorted) order = await afterUnnests(expanded, order, rowOrder, typesOf);
    }
    const implicit = isSorted || (distinct && !isDistinctOn) ? undefined : order.implicit;
    if (implicit) {
      if (picks) context.warnings.add(unorderedWarning(isDistinctOn ? "DISTINCT ON" : "LIMIT", implicit));
      rows = { ...rows, implicit };
    } else if (picks || isSorted || order.terms.length > 0) {
      const outputs = new Outputs(
        nodesAt(expanded, "select_list"),
        await context.columns(written, scope),
        input.relations,
      );
      const request = {
        outputs,
        input,
        below: order.terms,
        picks,
        picksVariant,
        exposes: demand > Demand.None,
        isRowForRow: !isGrouped && !distinct && windows.length === 0 && !partsOf(...readers).some(isUnnest),
        shownType,
      };
      ({ node, ...rows } = await stableRows(node, request, context));
    }
  }

  if (isGrouped) {
    const grouping = { from, input, scope };
    node = await withFirstKeys(node, grouping, isResult, context);
    node = await stableAggregates(node, OUTPUT_CLAUSES, grouping, context);
  }
  node = await withoutHiddenColumns(node, input);
  if (!isResult) node = await withWrittenNames(node, written, scope, context);
  node = await context.withSubqueries(node, ALL_CLAUSES, { outer: scope, from });
  return { ...rows, node: patched(node, { from_table: input.ref }) };
}

/** Rows leave in the order of a window over them all, so that `row_number() OVER (...)` with a LIMIT starts at 1. */
async function afterWindows(
  windows: readonly Node[],
  stated: RowOrder,
  rowOrder: () => Promise<Node[]>,
): Promise<RowOrder> {
  const whole = windows.filter((window) => nodesAt(window, "partitions").length === 0);
  const [sorted = []] = whole.map((window) => nodesAt(window, "orders")).filter((terms) => terms.length > 0);
  const below = whole.some((window) => windowDemand(window) > Demand.None) ? await rowOrder() : stated.terms;
  const isPlain = (each: Node) => varies(each) && !hasStar(each);
  return { terms: [...sorted.filter(isPlain), ...below] };
}

/** An `unnest` in the select list gives the elements of one row's list, in their order, before those of the next. */
async function afterUnnests(
  node: Node,
  order: RowOrder,
  rowOrder: () => Promise<Node[]>,
  typesOf: TypesOf,
): Promise<RowOrder> {
  // The windows of HOP are a set.
  const items = nodesAt(node, "select_list").filter(({ alias }) => alias !== "window_start");
  const unnests = partsOf(...items).filter(isUnnest);
  const args = unnests.map((unnest) => nodesAt(unnest, "children")[0] ?? {});
  if (args.length === 0) return order;
  const implicit = { terms: [], implicit: "a recursive unnest, or one of COLUMNS" };
  if (args.some(hasStar)) return implicit;
  const types = await typesOf(args);
  const isDeep = (unnest: Node, at: number) =>
    nodesAt(unnest, "children").length > 1 && /\]\[\d*\]$/.test(types[at] ?? "][]");
  if (unnests.some(isDeep)) return implicit;
  const lists = args.filter((_, at) => types[at]?.endsWith("]") ?? true);
  if (lists.length === 0) return order;

  const rows = withoutRepeats([...order.terms, ...(await rowOrder())]);
  const hasRows = nodeAt(node, "from_table").type !== "EMPTY";
  const copies = hasRows ? [copyNumber(rows.map((each) => nodeAt(each, "expression")))] : [];
  const subscripts = lists.map((list) => call("unnest", call("range", call("len", list))));
  return { terms: [...rows, ...[...copies, ...subscripts].map((expr) => term(expr))] };
}

interface RowsRequest {
  readonly outputs: Outputs;
  readonly input: Input;
  /** What orders the rows that its own ORDER BY leaves tied. */
  readonly below: readonly Node[];
  readonly picks: boolean;
  /** The SELECT has a plain DISTINCT over values that can be equal and look different. */
  readonly picksVariant: boolean;
  /** Each of its rows is made from a different row of its input. */
  readonly isRowForRow: boolean;
  /** Its reader needs the keys of its order. */
  readonly exposes: boolean;
  shownType(type: string | undefined): string;
}

/** Completes the ORDER BY of a SELECT that picks rows, and puts the keys of its order among its columns. */
async function stableRows(node: Node, request: RowsRequest, context: Context): Promise<Ordered> {
  const { outputs, exposes } = request;
  const modifiers = nodesAt(node, "modifiers");
  let distinct = modifiers.filter((modifier) => modifier.type === "DISTINCT_MODIFIER");
  const isPlainDistinct = distinct.some((modifier) => nodesAt(modifier, "distinct_on_targets").length === 0);
  const numbers = outputs.columns.map((_, at) => integer(at + 1));
  const written = ordersOf(node);
  const own: Node[] = isOrderByAll(written) ? numbers.map((expression) => ({ ...written[0], expression })) : written;
  const opaque = own.some(hasStar);

  // An expression that no column shows stays an expression here.
  const located: (Key | Readonly<{ column: undefined; term: Node }>)[] = [];
  for (const each of [...own, ...request.below]) {
    const expr = nodeAt(each, "expression");
    const [named, collation] = expr.class === "COLLATE" ? [nodeAt(expr, "child"), expr.collation] : [expr];
    const place = own.includes(each) ? outputs.named(named) : undefined;
    const shown = place ?? (hasStar(expr) ? undefined : await outputs.showing(expr));
    if (shown !== undefined)
      located.push({ column: shown, term: each, collation: place === undefined ? undefined : collation });
    // DISTINCT leaves a row no one value of what it does not show.
    else if (isPlainDistinct && !own.includes(each)) break;
    else located.push({ column: undefined, term: each });
  }
  // DuckDB sorts such a DISTINCT by the key of any one of the equal rows. DISTINCT ON takes the first.
  const picksFirst = isPlainDistinct && (request.picksVariant || located.some((key) => key.column === undefined));
  if (picksFirst) distinct = [distinctOn(numbers)];
  for (const [at, modifier] of distinct.entries()) distinct[at] = await withFirstTargets(modifier, request, context);

  const items = nodesAt(node, "select_list");
  const hidden: Node[] = [];
  const keys: Key[] = [];
  const terms = located.map((key) => {
    if (key.column !== undefined) {
      keys.push(key);
      return keyTerm(key, integer(Number(key.column) + 1));
    }
    if (!exposes || opaque || nodeAt(key.term, "expression").class === "CONSTANT") return key.term;
    const name = context.hiddenName();
    keys.push({ column: name, term: key.term });
    hidden.push(aliased(nodeAt(key.term, "expression"), name));
    return { ...key.term, expression: integer(numbers.length + hidden.length) };
  });

  let sorted = patched(node, { select_list: [...items, ...hidden] });
  if (request.picks || picksFirst) {
    const order = withoutRepeats([
      ...terms,
      ...numbers.map((number) => term(number)),
      ...(await tieBreakers(items, request, context)),
    ]);
    sorted = { ...sorted, modifiers: [...distinct, orderBy(order), ...modifiers.filter(isLimit)] };
  } else if (hidden.length > 0 && own.length > 0) {
    sorted = { ...sorted, modifiers: [...distinct, orderBy(terms.slice(0, own.length))] };
  }
  if (opaque) return { node: sorted, keys: [], hidden: [], implicit: "an ORDER BY over COLUMNS" };
  return { node: sorted, keys, hidden: hidden.map(({ alias }) => String(alias)) };
}

/** A column that is itself a target of DISTINCT ON shows any of the equal values. Beside the target, it shows the first. */
async function withFirstTargets(distinct: Node, { outputs, shownType }: RowsRequest, context: Context): Promise<Node> {
  const targets: Node[] = [];
  for (const target of nodesAt(distinct, "distinct_on_targets")) {
    const place = outputs.named(target) ?? (await outputs.showing(target)) ?? -1;
    const type = shownType(outputs.columns[place]?.type);
    // DuckDB already puts a function around these.
    const wraps = !/^(INTERVAL|VARCHAR)$/.test(type) && (await context.variants(type));
    targets.push(wraps ? call("list_value", outputs.expression(place)) : target);
  }
  return patched(distinct, { distinct_on_targets: targets });
}

/** The terms that tell apart rows whose columns are equal and look different. */
async function tieBreakers(
  items: readonly Node[],
  { outputs, input, shownType, isRowForRow }: RowsRequest,
  context: Context,
): Promise<Node[]> {
  const terms: Node[] = [];
  for (const [at, item] of items.entries()) {
    const place = outputs.places[at];
    const parts =
      place === undefined
        ? await columnsRead(input.relations, [item])
        : [{ expr: item, type: outputs.columns[place]?.type }];
    for (const { expr, type } of parts)
      if (varies(expr)) terms.push(...(await context.tieBreakers(expr, shownType(type))));
  }
  // A primary key does that too, and a database can sort by it.
  const [table, other] = input.relations;
  const key = terms.length > 0 && isRowForRow && table && !other ? await table.columns() : [];
  const byKey = key.filter((each) => each.inPrimaryKey).map(({ name }) => term(column(String(table?.alias), name)));
  return byKey.length > 0 ? byKey : terms;
}

/** DuckDB names a column without an alias after its expression, and an outer query can read that name. */
async function withWrittenNames(node: Node, written: Node, scope: Scope, context: Context): Promise<Node> {
  const before = nodesAt(written, "select_list");
  const items = nodesAt(node, "select_list");
  const isRenamed = (item: Node, at: number) =>
    item !== before[at] && !item.alias && !hasStar(item) && !nodesIn(item).some((part) => part.class === "SUBQUERY");
  if (!items.some(isRenamed)) return node;
  const { columns, places } = new Outputs(before, await context.columns(written, scope), []);
  const named = items.map((item, at) =>
    isRenamed(item, at) ? aliased(item, columns[places[at] ?? -1]?.name ?? "") : item,
  );
  return { ...node, select_list: named };
}
