// The rows that a SELECT reads: its FROM clause, rewritten, with the order that the query states for them.
import { type Node, nodeAt, nodesAt, textsAt } from "../tree.js";
import { demandOf, macroExpander, stableAggregates } from "./aggregates.js";
import { type Context, Demand, findCte, type Key, type Ordered, type Scope } from "./context.js";
import {
  aliased,
  bareName,
  column,
  distinctOn,
  integer,
  integerOf,
  lower,
  nodesIn,
  partsOf,
  patched,
  replaceIn,
  select,
  star,
  subquery,
  term,
  varies,
} from "./nodes.js";
import { type Input, type Relation, tiesOf } from "./relations.js";

export interface InputRequest {
  readonly demand: Demand;
  readonly scope: Scope;
  /** The SELECT's clauses. */
  readonly readers: readonly Node[];
  /** The readers would see a hidden column, so there can be none. */
  readonly exposed: boolean;
  /** What the SELECT's subqueries and its FROM clause name without a table. One may be a whole row, hidden columns too. */
  readonly nestedNames: readonly Node[];
}

export async function readInput(ref: Node, request: InputRequest, context: Context): Promise<Input> {
  const { demand, scope } = request;
  if (ref.type === "JOIN") return readJoin(ref, request, context);
  if (ref.type === "EMPTY") return { ref, relations: [], order: [] };
  const relation = relationOf(ref, scope, context);
  const plain = (rewritten: Node): Input => ({ ref: rewritten, relations: [relation], order: [] });
  switch (ref.type) {
    case "SUBQUERY": {
      const query = nodeAt(nodeAt(ref, "subquery"), "node");
      const rows = await context.query(query, demand, scope);
      return ordered(rows.node === query ? ref : { ...ref, subquery: { node: rows.node } }, rows, relation, request);
    }
    case "BASE_TABLE": {
      const rows = await findCte(ref.table_name, scope)?.read(demand);
      return rows ? ordered(ref, rows, relation, request) : plain(ref);
    }
    case "EXPRESSION_LIST": {
      const list = await context.withSubqueries(ref, ["values"], scope);
      const rows = list.values as readonly Node[][];
      if (!demand || rows.length < 2) return plain(list);
      const name = `col${rows[0]?.length}`;
      const numbered = { ...list, values: rows.map((row, at) => [...row, integer(at)]) };
      return {
        ref: numbered,
        relations: [{ ...relation, hidden: [name] }],
        order: [term(column(relation.alias, name))],
      };
    }
    case "TABLE_FUNCTION":
      return readFunction(await context.withSubqueries(ref, ["function"], scope), relation, request, context);
    case "PIVOT":
      return { ...(await readPivot(ref, request, context)), relations: [relation], order: [] };
    default:
      return { ...plain(ref), implicit: "DESCRIBE or SUMMARIZE" };
  }
}

function relationOf(ref: Node, scope: Scope, context: Context): Relation {
  const renamed = textsAt(ref, "column_name_alias").length > 0;
  const known = renamed ? undefined : context.binder.tableColumns(String(ref.table_name));
  return {
    alias: String(ref.alias || ref.table_name || nodeAt(ref, "function").function_name),
    hidden: [],
    columns: async () => known ?? context.columns(select([star()], ref), scope),
  };
}

async function canHideColumns(ref: Node, { alias, columns }: Relation, request: InputRequest): Promise<boolean> {
  if (request.exposed) return false;
  const uses = request.nestedNames.filter((name) => bareName(name) === lower(alias));
  const own = new Set(uses.length > 0 ? nodesIn(ref).map(({ query_location }) => String(query_location)) : []);
  if (uses.every(({ query_location }) => own.has(String(query_location)))) return true;
  return (await columns()).some(({ name }) => lower(name) === lower(alias));
}

const EXPOSED = "a relation that is read by column number, renamed by a pattern, or read whole in a subquery";

export function keyTerm({ term, collation }: Key, child: Node): Node {
  return { ...term, expression: collation ? { class: "COLLATE", type: "COLLATE", child, collation } : child };
}

async function ordered(ref: Node, rows: Ordered, relation: Relation, request: InputRequest): Promise<Input> {
  const { keys, hidden, implicit } = rows;
  if (hidden.length > 0 && !(request.demand && (await canHideColumns(ref, relation, request)))) {
    const own = subquery(select([star(hidden)], ref), relation.alias);
    return { ref: own, relations: [relation], order: [], implicit: EXPOSED };
  }
  const wanted = request.demand ? keys : [];
  const columns = wanted.some((key) => typeof key.column === "number") ? await relation.columns() : [];
  const nameOf = (key: Key) => (typeof key.column === "string" ? key.column : String(columns[key.column]?.name));
  const order = wanted.map((key) => keyTerm(key, column(relation.alias, nameOf(key))));
  return { ref, relations: [{ ...relation, hidden }], order, implicit };
}

async function readFunction(ref: Node, relation: Relation, request: InputRequest, context: Context): Promise<Input> {
  const { demand } = request;
  const input = { ref, relations: [relation], order: [] };
  const name = lower(nodeAt(ref, "function").function_name);
  if (!demand || name === "repeat") return input;

  const names = async () => (await relation.columns()).map((each) => each.name);
  const by = (name: string | undefined, type?: string) => [term(column(relation.alias, String(name)), type)];
  if (ref.with_ordinality === "WITH_ORDINALITY") return { ...input, order: by((await names()).at(-1)) };
  // A series is ordered by its values, which leaves it a series to the planner.
  const direction =
    /^(range|generate_series)$/.test(name) && directionOf(nodesAt(nodeAt(ref, "function"), "children")[2]);
  if (direction) return { ...input, order: by((await names())[0], direction) };
  if (demand < Demand.Full) return input;
  if (!(await canHideColumns(ref, relation, request))) return { ...input, implicit: EXPOSED };

  const place = context.hiddenName();
  const numbered = {
    alias: relation.alias,
    with_ordinality: "WITH_ORDINALITY",
    column_name_alias: [...(await names()), place],
  };
  return { ref: { ...ref, ...numbered }, relations: [{ ...relation, hidden: [place] }], order: by(place) };
}

/** Undefined unless the step is a plain number or interval. */
function directionOf(step: Node | undefined): string | undefined {
  const number = step ? integerOf(step) : 1;
  if (number !== undefined) return number < 0 ? "DESCENDING" : "ASCENDING";
  const isPositive = (part: Node) =>
    part.class === "CONSTANT"
      ? !/-|ago/i.test(String(nodeAt(part, "value").value))
      : !part.class || part.class === "CAST" || /^(to_[a-z]+s|trunc)$/.test(String(part.function_name));
  return step && partsOf(step).every(isPositive) ? "ASCENDING" : undefined;
}

async function readJoin(join: Node, request: InputRequest, context: Context): Promise<Input> {
  const { scope, readers } = request;
  const [leftRef, rightRef] = [nodeAt(join, "left"), nodeAt(join, "right")];
  const filters = /^(SEMI|ANTI)$/.test(String(join.join_type));
  const expands = expandsRows(rightRef);
  // DuckDB promises no order after a join, so only what is free to keep is kept, and the order of each row's own list.
  const sorted = Math.min(request.demand, Demand.Sorted) as Demand;
  const left = await readInput(leftRef, { ...request, demand: filters ? request.demand : sorted }, context);

  const beside = { outer: scope, from: leftRef };
  const matched = join.ref_type === "ASOF" && !filters ? await withoutAsOfTies(join, scope, context) : rightRef;
  // A NATURAL JOIN would compare the hidden columns that two uses of one CTE have.
  const demand = filters || join.ref_type === "NATURAL" ? Demand.None : expands ? request.demand : sorted;
  const right = await readInput(matched, { ...request, demand, scope: beside }, context);
  if (join.ref_type === "POSITIONAL" && nodesIn(join).some((node) => node.type === "BASE_TABLE"))
    context.warnings.add("a POSITIONAL JOIN pairs rows by their places");

  const sides = patched(join, { left: left.ref, right: right.ref });
  const ref = await context.withSubqueries(sides, ["condition"], { outer: scope, from: join });
  if (filters) return { ...left, ref };
  const perRow = expands && right.order.length > 0 ? await tiesOf(left.relations, [...readers, rightRef], context) : [];
  const order = [...left.order, ...perRow, ...right.order];
  return { ref, relations: [...left.relations, ...right.relations], order };
}

/** Whether the table is a function of each row before it, such as `unnest(t.tags)`, or a subquery of nothing but one. */
function expandsRows(ref: Node): boolean {
  if (ref.type === "TABLE_FUNCTION") return varies(nodeAt(ref, "function"));
  const nodes = nodesIn(ref);
  const calls = nodes.filter((node) => /^(unnest|json_each|generate_series|range)$/i.test(String(node.function_name)));
  return calls.some(varies) && !nodes.some((node) => node.type === "BASE_TABLE");
}

/** The right side of an ASOF JOIN, with one row for each value of what the join compares. */
async function withoutAsOfTies(join: Node, scope: Scope, context: Context): Promise<Node> {
  const right = nodeAt(join, "right");
  const keys = textsAt(join, "using_columns").map((name) => column(name));
  const conjuncts = (expr: Node): Node[] =>
    expr.type === "CONJUNCTION_AND" ? nodesAt(expr, "children").flatMap(conjuncts) : expr.class ? [expr] : [];
  const readsOnly = async (side: Node, expr: Node) => !!(await context.tryColumns(select([expr], side), scope));
  let settled = right.type !== "JOIN" && /^(INNER|LEFT)$/.test(String(join.join_type));
  for (const conjunct of conjuncts(nodeAt(join, "condition"))) {
    if (await readsOnly(nodeAt(join, "left"), conjunct)) continue;
    const operands = conjunct.class === "COMPARISON" ? [nodeAt(conjunct, "left"), nodeAt(conjunct, "right")] : [];
    const own: Node[] = [];
    for (const operand of (await readsOnly(right, conjunct)) ? [conjunct] : operands)
      if (varies(operand) && (await readsOnly(right, operand))) own.push(operand);
    settled &&= own.length === 1;
    keys.push(...own);
  }
  if (settled) return subquery(select([star()], right, [distinctOn(keys)]), relationOf(right, scope, context).alias);
  context.warnings.add("this form of ASOF JOIN takes any one of the rows that tie");
  return right;
}

async function readPivot(
  pivot: Node,
  request: InputRequest,
  context: Context,
): Promise<Pick<Input, "ref" | "implicit">> {
  const { scope } = request;
  const [source, written] = [nodeAt(pivot, "source"), nodesAt(pivot, "aggregates")];
  // Without GROUP BY, a PIVOT groups by each column that its aggregates do not name, so they cannot name more.
  const grouped = textsAt(pivot, "groups").length > 0;
  const expand = macroExpander(context.binder, (part) => context.isAggregate(part));
  const expanded = replaceIn(pivot, ["aggregates"], expand);
  const picks = partsOf(...nodesAt(expanded, "aggregates")).some(
    (part) => context.isAggregate(part) && demandOf(part) === Demand.Full,
  );
  const demand = picks ? Demand.Full : written.length === 0 ? request.demand : Demand.None;
  const input = await readInput(source, { ...request, demand, readers: written, exposed: !grouped }, context);
  const isOrdered = demand && (input.order.length > 0 || input.implicit);
  if (written.length === 0)
    return { ref: patched(pivot, { source: input.ref }), implicit: isOrdered ? "an UNPIVOT" : undefined };
  if (isOrdered && (!grouped || input.implicit)) {
    context.warnings.add("a PIVOT without GROUP BY takes the rows of an ordered subquery as they come");
    return { ref: patched(pivot, { source: input.ref }) };
  }

  const settled = await stableAggregates(expanded, ["aggregates"], { from: source, input, scope }, context);
  if (settled === pivot) return { ref: patched(pivot, { source: input.ref }) };
  // A PIVOT takes no qualified names, and names its columns after its aggregates if it has several.
  const unqualified = (part: Node) =>
    part.class === "COLUMN_REF" ? { ...part, column_names: textsAt(part, "column_names").slice(-1) } : undefined;
  const names = written.length > 1 ? await context.columns(select(written, source), scope) : [];
  const aggregates = nodesAt(replaceIn(settled, ["aggregates"], unqualified), "aggregates").map((each, at) =>
    names[at] ? aliased(each, names[at].name) : each,
  );
  return { ref: { ...pivot, source: input.ref, aggregates } };
}
