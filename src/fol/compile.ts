import { ErrorCode, queryErrorAt, RpcError } from "../protocol/errors.js";
import { nearest } from "../util/nearest.js";
import type { BuiltIn } from "./built-ins/built-in.js";
import { NUMBERS } from "./built-ins/numbers.js";
import { TEXT } from "./built-ins/text.js";
import { TIME } from "./built-ins/time.js";
import type { Relation } from "./formula.js";
import { parse } from "./grammar.js";
import { normalize } from "./normalize.js";
import { order } from "./order.js";
import { CompileError, foldName, isGlobal, type Name, type Wff } from "./syntax.js";
import { toSql } from "./to-sql.js";

/** The built-in relations, by folded name. */
export const BUILT_INS: ReadonlyMap<string, BuiltIn> = new Map(
  [...NUMBERS, ...TEXT, ...TIME].map((relation) => [relation.name, relation]),
);

export interface CompiledFol {
  /** Our SQL, with `?1`, `?2`, ... */
  readonly sql: string;
  readonly parameterNames: string[];
}

/** Finds a table, or throws `RpcError`. */
export type FindTable = (name: Name) => Promise<Relation>;

/** Reads no rows. Throws `invalidQuery` with the place in `text` of what is wrong. `twoStates` is for a subscription. */
export async function compileFol(
  text: string,
  findTable: FindTable,
  allowParameters: boolean,
  maxDepth?: number,
  twoStates = false,
): Promise<CompiledFol> {
  try {
    const query = parse(text, maxDepth);
    const relations = new Map<string, Relation | BuiltIn>();
    for (const name of query.kind === "name" ? [query] : relationNames(query.body)) {
      if (!relations.has(keyOf(name))) relations.set(keyOf(name), await findRelation(name, findTable, text));
    }
    const resolve = (name: Name) => relations.get(keyOf(name)) as Relation | BuiltIn;
    const normal = normalize(query, resolve, allowParameters, twoStates);
    const columns = [...relations.values()].flatMap((relation) => ("columns" in relation ? relation.columns : []));
    const columnNames = [...columns, ...normal.head].map(({ name }) => name);
    return { sql: toSql(normal.head, order(normal), columnNames), parameterNames: normal.parameterNames };
  } catch (error) {
    throw error instanceof CompileError ? queryErrorAt(text, error.at, error.message) : error;
  }
}

const keyOf = ({ namespace, text, escaped }: Name) =>
  JSON.stringify([namespace?.toLowerCase(), escaped ? text : text.toLowerCase(), escaped]);

function relationNames(wff: Wff): Name[] {
  if (wff.kind === "atom") return [wff.relation];
  return ("parts" in wff ? wff.parts : "body" in wff ? [wff.body] : [wff.left, wff.right]).flatMap(relationNames);
}

async function findRelation(name: Name, findTable: FindTable, text: string): Promise<Relation | BuiltIn> {
  const global = isGlobal(name);
  const builtIn = global ? BUILT_INS.get(foldName(name.text)) : undefined;
  if (builtIn) return builtIn;
  try {
    const table = await findTable(name);
    if (table.columns.length === 0) throw new CompileError(name.at, `the table ${table.shownName} has no columns`);
    return table;
  } catch (error) {
    if (!(error instanceof RpcError) || error.code !== ErrorCode.invalidQuery) throw error;
    const words = [...BUILT_INS.keys()].filter((word) => word.length > 2);
    const suggestion = global && !error.data?.suggestion ? nearest(name.text, words) : undefined;
    if (!suggestion) throw queryErrorAt(text, name.at, error.message, error.data);
    throw queryErrorAt(text, name.at, `${error.message}; did you mean ${suggestion}?`, { ...error.data, suggestion });
  }
}
