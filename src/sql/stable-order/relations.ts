import { type Node, nodeAt, nodesAt, textsAt } from "../tree.js";
import type { Column, Context } from "./context.js";
import {
  ALL_CLAUSES,
  aliased,
  bareName,
  call,
  clausesOf,
  column,
  hasStar,
  integerOf,
  isStar,
  isUnnest,
  lower,
  nodesIn,
  partsOf,
  replaceIn,
  sameExpression,
  star,
} from "./nodes.js";

/** One table, subquery or function of a FROM clause. */
export interface Relation {
  readonly alias: string;
  readonly hidden: readonly string[];
  /** Without the hidden ones. */
  columns(): Promise<readonly Column[]>;
}

export interface Input {
  readonly ref: Node;
  readonly relations: readonly Relation[];
  /** Terms over the relations' columns. */
  readonly order: readonly Node[];
  readonly implicit?: string | undefined;
}

/** The columns that `readers` may read, in the order in which they name them. */
export async function columnsRead(relations: readonly Relation[], readers: readonly Node[]) {
  const all: Readonly<{ table: string; name: string; expr: Node; type: string }>[] = [];
  for (const { alias, columns } of relations) {
    for (const { name, type } of await columns())
      all.push({ table: lower(alias), name: lower(name), expr: column(alias, name), type });
  }
  const own = new Set(partsOf(...readers));
  const read = nodesIn(...readers).flatMap((part) => {
    if (part.class === "POSITIONAL_REFERENCE" && own.has(part)) return all[Number(String(part.index)) - 1] ?? [];
    if (isStar(part) && (own.has(part) || part.relation_name)) {
      const excluded = textsAt(part, "exclude_list").map(lower);
      const ofTable = all.filter(({ table }) => table === lower(part.relation_name));
      return (ofTable.length > 0 || !own.has(part) ? ofTable : all).filter(({ name }) => !excluded.includes(name));
    }
    // `x.lower()` has its column where a schema would be.
    const [first, second] = (
      part.schema ? [part.catalog, part.schema].filter(Boolean) : textsAt(part, "column_names")
    ).map(lower);
    const qualified = all.filter(({ table, name }) => table === first && name === second);
    const named = qualified.length > 0 ? qualified : all.filter(({ name }) => name === first);
    return named.length > 0 ? named : all.filter(({ table }) => table === first);
  });
  return [...new Set(read)];
}

/** Terms under which only rows are tied that `readers` cannot tell apart. */
export async function tiesOf(
  relations: readonly Relation[],
  readers: readonly Node[],
  context: Context,
): Promise<Node[]> {
  const terms: Node[] = [];
  for (const { expr, type } of await columnsRead(relations, readers))
    terms.push(...(await context.termsFor(expr, type)));
  return terms;
}

/** Whether the clauses read columns in a way from which hidden ones cannot be kept: by number, or by `\1` in a name. */
export function seesHiddenColumns(clauses: readonly Node[], from: Node): boolean {
  return partsOf(...clauses).some(
    (part) =>
      (part.class === "POSITIONAL_REFERENCE" && from.type === "JOIN") ||
      (/\\\d/.test(String(part.alias)) && partsOf(part).some((each) => isStar(each) && each.expr)),
  );
}

/** What `COLUMNS('pattern')` chooses, as a filter over a star. */
function namesMatching(pattern: Node): Node {
  const name = column("name");
  const test = { class: "LAMBDA", type: "LAMBDA", lhs: name, expr: call("regexp_matches", name, pattern) };
  return call("list_filter", star(), test);
}

/** Keeps the hidden columns of the input out of a SELECT's stars, and out of rows that it reads as structs. */
export async function withoutHiddenColumns(node: Node, { relations }: Input): Promise<Node> {
  const hiding = relations.filter(({ hidden }) => hidden.length > 0);
  if (hiding.length === 0) return node;
  const named = partsOf(...clausesOf(node, ALL_CLAUSES)).filter((part) => textsAt(part, "column_names").length === 1);
  const structs = new Map<string, Node>();
  for (const { alias, columns } of hiding) {
    if (!named.some((part) => lower(part.column_names) === lower(alias))) continue;
    const isColumn = (await columnsRead(relations, [star()])).some(({ name }) => name === lower(alias));
    const isAlias = nodesAt(node, "select_list").some((item) => lower(item.alias) === lower(alias));
    const fields = (await columns()).map(({ name }) => aliased(column(alias, name), name));
    if (!isColumn && !isAlias) structs.set(lower(alias), call("struct_pack", ...fields));
  }

  const replace = (part: Node): Node | undefined => {
    const struct = part.class === "COLUMN_REF" && structs.get(lower(part.column_names));
    if (struct) return aliased(struct, String(part.alias ?? ""));
    if (!isStar(part)) return undefined;
    const choice = nodeAt(part, "expr");
    if (choice.class === "CONSTANT") return replaceIn({ ...part, expr: namesMatching(choice) }, ["expr"], replace);
    if (choice.class) return undefined;
    const covered = hiding.filter(({ alias }) => !part.relation_name || lower(alias) === lower(part.relation_name));
    const excluded = new Set([...textsAt(part, "exclude_list"), ...covered.flatMap(({ hidden }) => hidden)]);
    return { ...replaceIn(part, ["replace_list"], replace), exclude_list: [...excluded] };
  };
  return replaceIn(node, ALL_CLAUSES, replace);
}

/** The columns of a SELECT, and the items of its list that they come from. Places count from 0. */
export class Outputs {
  readonly columns: readonly Column[];
  /** For each item, its column. Undefined where it may have several, or lies between two that may. */
  readonly places: readonly (number | undefined)[];
  readonly #items: readonly Node[];
  readonly #relations: readonly Relation[];

  constructor(items: readonly Node[], columns: readonly Column[], relations: readonly Relation[]) {
    const expands = (item: Node) => hasStar(item) || (items.length !== columns.length && partsOf(item).some(isUnnest));
    const [first, last] = [items.findIndex(expands), items.findLastIndex(expands)];
    this.places = items.map((_, at) =>
      first < 0 || at < first ? at : at > last ? columns.length - items.length + at : undefined,
    );
    this.columns = columns;
    this.#items = items;
    this.#relations = relations;
  }

  /** The column that an ORDER BY means by a number or a name. */
  named(expr: Node): number | undefined {
    const number = expr.class === "POSITIONAL_REFERENCE" ? Number(String(expr.index)) : integerOf(expr);
    if (number !== undefined) return number - 1;
    const name = bareName(expr);
    if (name === undefined) return undefined;
    return this.places[this.#items.findLastIndex(({ alias }) => lower(alias) === name)] ?? this.#called(name);
  }

  /** The column that shows an expression over the input. */
  async showing(expr: Node): Promise<number | undefined> {
    const place = this.places[this.#items.findIndex((item) => sameExpression(item, expr))];
    if (place !== undefined || expr.class !== "COLUMN_REF") return place;
    const [name, table, field] = textsAt(expr, "column_names").map(lower).reverse();
    const isPlainStar = (item: Node) =>
      isStar(item) && !item.columns && nodesAt(item, "replace_list").length + nodesAt(item, "rename_list").length === 0;
    const others = this.#items.filter((item) => !isPlainStar(item));
    const mayHaveName = (item: Node) =>
      hasStar(item) || lower(item.alias || textsAt(item, "column_names").at(-1)) === name;
    if (field || others.length === this.#items.length || others.some(mayHaveName)) return undefined;
    const [only, second] = (await columnsRead(this.#relations, [star()])).filter((each) => each.name === name);
    return only && !second && only.table === (table ?? only.table) ? this.#called(only.name) : undefined;
  }

  /** What computes a column, or else its name. */
  expression(place: number): Node {
    return aliased(this.#items[this.places.indexOf(place)] ?? column(String(this.columns[place]?.name)), "");
  }

  #called(name: string): number | undefined {
    const place = this.columns.findIndex((column) => lower(column.name) === name);
    return place < 0 ? undefined : place;
  }
}
