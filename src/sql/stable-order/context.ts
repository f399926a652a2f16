import { type Node, nodeAt, nodesAt } from "../tree.js";
import {
  aliased,
  call,
  cast,
  integer,
  lower,
  partsOf,
  patched,
  replaceIn,
  select,
  star,
  subquery,
  term,
  textOf,
} from "./nodes.js";

export type Column = Readonly<{ name: string; type: string; inPrimaryKey?: boolean }>;
export type Macro = Readonly<{ parameters: readonly string[]; body: Node }>;

/** What the rewrite has to know of a statement's names and types. */
export interface Binder {
  readonly aggregates: ReadonlySet<string>;
  /** The overloads of each macro that expands to an aggregate or to `unnest`. */
  readonly macros: ReadonlyMap<string, readonly Macro[]>;
  /** Text in the statement may compare by a collation. */
  readonly collated: boolean;
  /** A parameter has no type, so an expression's type may change with its value. */
  readonly untyped: boolean;
  /** Whether the statement has intervals, and whether its result can show the sign of a floating-point zero. */
  traits(): Promise<Readonly<{ intervals: boolean; signedZeros: boolean }>>;
  /** Undefined for a name that is not a table's. */
  tableColumns(name: string): readonly Column[] | undefined;
  /** Undefined if the query does not bind. */
  queryColumns(query: Node): Promise<readonly Column[] | undefined>;
}

/**
 * How much of a relation's order its reader needs. `Sorted` is what costs nothing to name: an ORDER BY, the place in a
 * VALUES, a series. `Full` adds the place in a list, the branch of a UNION ALL and the depth of a recursion.
 */
export const Demand = { None: 0, Sorted: 1, Full: 2 } as const;
export type Demand = (typeof Demand)[keyof typeof Demand];
export const strongest = (...demands: Demand[]) => Math.max(Demand.None, ...demands) as Demand;

/** A sort key among a query's columns: one of its own by its place from 0, or a hidden one by its name. */
export type Key = Readonly<{ column: number | string; term: Node; collation?: unknown }>;

/** A rewritten query, and the order of its rows. */
export interface Ordered {
  readonly node: Node;
  readonly keys: readonly Key[];
  /** The columns that it has after its own, for `keys`. */
  readonly hidden: readonly string[];
  /** What gives the rows an order that no key expresses. Their reader then has to take them as they come. */
  readonly implicit?: string | undefined;
}

export const unordered = (node: Node): Ordered => ({ node, keys: [], hidden: [] });

export interface Cte {
  /** The entry of the `cte_map`, as written. */
  readonly entry: Node;
  read(demand: Demand): Promise<Ordered>;
}

/** The names that a query can see, the nearest first, all as written. */
export type Scope = Readonly<{ outer: Scope; ctes?: readonly Cte[]; from?: Node }> | undefined;

export function findCte(name: unknown, scope: Scope): Cte | undefined {
  return scope && (scope.ctes?.findLast(({ entry }) => lower(entry.key) === lower(name)) ?? findCte(name, scope.outer));
}

/** The statement has a part whose columns cannot be found out. */
export class UnknownColumns extends Error {}

export const isFloat = (type: string | undefined) => type === "DOUBLE" || type === "FLOAT";
/** `-0.0 + 0` is `0.0`. */
export const withoutSignedZero = (expr: Node): Node => call("+", aliased(expr, ""), integer(0));

/** The state of one statement's rewrite. */
export class Context {
  /** Why the result can still depend on the order of storage. Each completes "since ...". */
  readonly warnings = new Set<string>();
  readonly #columns = new Map<string, Promise<readonly Column[] | undefined>>();
  #names = 0;

  constructor(
    readonly binder: Binder,
    /** Rewrites a query of any kind. */
    readonly query: (node: Node, demand: Demand, scope: Scope) => Promise<Ordered>,
  ) {}

  hiddenName(): string {
    return `__order_key_${++this.#names}`;
  }

  isAggregate(part: Node): boolean {
    return part.class === "FUNCTION" && this.binder.aggregates.has(lower(part.function_name));
  }

  /** The columns of a query as written. */
  async columns(query: Node, scope: Scope): Promise<readonly Column[]> {
    const columns = await this.tryColumns(query, scope);
    if (!columns) throw new UnknownColumns();
    return columns;
  }

  async tryColumns(query: Node, scope: Scope): Promise<readonly Column[] | undefined> {
    return (await this.#bind(within(query, scope, false))) ?? this.#bind(within(query, scope, true));
  }

  /** Rewrites the subqueries in some members of a node. Those that are written alike stay alike. */
  async withSubqueries(node: Node, members: readonly string[], scope: Scope): Promise<Node> {
    const queryOf = (part: Node) => nodeAt(nodeAt(part, "subquery"), "node");
    const rewritten = new Map<string, Node | undefined>();
    for (const part of partsOf({ all: members.flatMap((member) => node[member]) })) {
      if (part.class !== "SUBQUERY" || rewritten.has(textOf(queryOf(part)))) continue;
      const { node: query } = await this.query(queryOf(part), Demand.None, scope);
      rewritten.set(textOf(queryOf(part)), query === queryOf(part) ? undefined : query);
    }
    const replace = (part: Node): Node | undefined => {
      const query = part.class === "SUBQUERY" && rewritten.get(textOf(queryOf(part)));
      return query ? patched(replaceIn(part, ["child"], replace), { subquery: { node: query } }) : undefined;
    };
    return rewritten.size > 0 ? replaceIn(node, members, replace) : node;
  }

  /** Whether any values of the statement can have `variants`. */
  async hasVariants(): Promise<boolean> {
    return this.binder.collated || Object.values(await this.binder.traits()).includes(true);
  }

  /** Variants are values that are equal and yet look different. This names those of a type, if it has any. */
  async variants(type = ""): Promise<string | undefined> {
    if (this.binder.collated && /\bVARCHAR\b/.test(type)) return "texts that a collation calls equal";
    if (/\b(DOUBLE|FLOAT)\b/.test(type) && (await this.binder.traits()).signedZeros) return "0.0 and -0.0";
    return /\bINTERVAL\b/.test(type) ? "equal intervals, such as 1 month and 30 days" : undefined;
  }

  /** `variants` of the first of a query's columns that has any. */
  async variantsIn(query: Node, scope: Scope, shown = (type: string) => type): Promise<string | undefined> {
    if (!(await this.hasVariants())) return undefined;
    const columns = await this.columns(query, scope);
    return (await Promise.all(columns.map(({ type }) => this.variants(shown(type))))).find(Boolean);
  }

  /** The terms that tell apart what sorting by `expr` leaves tied.  */
  async tieBreakers(expr: Node, type: string | undefined): Promise<Node[]> {
    if (!(await this.variants(type))) return [];
    const bare = aliased(expr, "");
    // In a list, DuckDB sorts intervals by their months, days and microseconds. A dataflow can do that too.
    if (type === "INTERVAL") return [term(call("list_value", bare))];
    return [term(isFloat(type) ? call("signbit", bare) : call("encode", cast(bare, "VARCHAR")))];
  }

  /** The terms that leave only rows tied in which `expr` looks the same. */
  async termsFor(expr: Node, type: string | undefined): Promise<Node[]> {
    const finer = await this.tieBreakers(expr, type);
    // DuckDB restores a sorted column from its sort key, which has no sign for a zero.
    return [term(finer.length > 0 && isFloat(type) ? withoutSignedZero(expr) : expr), ...finer];
  }

  #bind(query: Node): Promise<readonly Column[] | undefined> {
    const key = textOf(query);
    const columns = this.#columns.get(key) ?? this.binder.queryColumns(query);
    this.#columns.set(key, columns);
    return columns;
  }
}

/** The query as a statement of its own: under the CTEs that it sees, and if `correlated`, beside the outer tables. */
function within(query: Node, scope: Scope, correlated: boolean): Node {
  if (!scope) return query;
  const { outer, ctes = [], from } = scope;
  const alias = "__probe";
  if (from && correlated && from.type !== "EMPTY") {
    const join = { type: "JOIN", join_type: "INNER", ref_type: "CROSS", left: from, right: subquery(query, alias) };
    return within(select([star([], alias)], join), outer, correlated);
  }
  if (ctes.length === 0) return within(query, outer, correlated);
  const hasOwn = nodesAt(nodeAt(query, "cte_map"), "map").length > 0;
  const body = hasOwn ? select([star()], subquery(query)) : query;
  return within({ ...body, cte_map: { map: ctes.map(({ entry }) => entry) } }, outer, correlated);
}
