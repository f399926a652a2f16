import type { Database, StatementDescription } from "../../duckdb/database.js";
import { DuckDbError } from "../../duckdb/error.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { type SqlType, TIMESTAMPTZ } from "../../protocol/sql-types.js";
import type { ParsedQuery } from "../../sql/parse-query.js";
import { isKeyword } from "../../sql/tokens.js";
import { typedNull } from "./bound-query.js";

/** Type names that a client gave for the parameters, by position or by name. */
export type TypeHints = readonly (string | null | undefined)[] | Readonly<Record<string, string | null | undefined>>;

/** Each parameter that is inferred by itself costs the binder a pass. Any beyond this many take a value of any type. */
const MAX_INFERRED_ALONE = 32;

/** The protocol's names that are not DuckDB's, or that mean something else there. */
const PROTOCOL_TYPES: Readonly<Record<string, SqlType>> = {
  anyint: "HUGEINT",
  casesensitive: "VARCHAR",
  caseinsensitive: "VARCHAR",
  float: "DOUBLE",
  number: "DOUBLE",
  timestamp: TIMESTAMPTZ,
};

/** The type of each parameter that has one, and the shape of the result with those types. */
export async function inferParameterTypes(
  query: ParsedQuery,
  names: readonly string[],
  hints: TypeHints | undefined,
  describe: (parameter: (index: number) => string) => Promise<StatementDescription>,
  binder: Database,
  signal: AbortSignal,
): Promise<{ types: (SqlType | undefined)[]; shape: StatementDescription }> {
  const types = await Promise.all(
    names.map((name, index) => hintedType(hintFor(hints, name, index), name, binder, signal)),
  );
  for (const [at, token] of query.tokens.entries()) {
    const index = query.parameters.uses.get(token);
    if (index !== undefined && isKeyword(query.tokens[at - 1], "limit", "offset")) types[index] ??= "BIGINT";
  }
  const asNull = (index: number) => typedNull(types[index]);
  const open = () => [...new Set(query.parameters.uses.values())].filter((index) => !types[index]);
  const infer = async (indexes: readonly number[]) => {
    const { parameters } = await describe((index) => (indexes.includes(index) ? `$p${index}` : asNull(index)));
    for (const index of indexes) types[index] = parameters.get(`p${index}`);
  };

  // The binder gives up at the first parameter that it cannot type, so the rest are then tried one at a time.
  if (open().length > 0) await infer(open());
  if (open().length > 1)
    for (const index of open().slice(0, MAX_INFERRED_ALONE)) await infer([index]).catch(() => signal.throwIfAborted());
  const plain = types.map((type) => (type?.startsWith("ENUM(") && !type.endsWith("]") ? "VARCHAR" : type));
  try {
    const shape = await describe(asNull);
    if (!types.some(Boolean)) return { types: plain, shape };
    // The binder folds `NULL || 'a'` to a NULL with no type, which a real value would not give.
    const unfolded = await describe((index) => (types[index] ? `CAST($p${index} AS ${types[index]})` : "NULL")).catch(
      () => signal.throwIfAborted(),
    );
    return { types: plain, shape: unfolded?.columns.length === shape.columns.length ? unfolded : shape };
  } catch (error) {
    const [untyped] = open();
    if (untyped === undefined || !(error instanceof RpcError) || !/NULL/.test(error.message)) throw error;
    throw new RpcError(error.code, `${error.message}; give ${names[untyped]} a type with CAST`, error.data);
  }
}

function hintFor(hints: TypeHints | undefined, name: string, index: number): string | undefined {
  if (Array.isArray(hints)) return hints[index] ?? undefined;
  const bare = (text: string) => text.replace(/^[:?]/, "").toLowerCase();
  return Object.entries(hints ?? {}).find(([key]) => bare(key) === bare(name))?.[1] ?? undefined;
}

async function hintedType(
  hint: string | undefined,
  name: string,
  binder: Database,
  signal: AbortSignal,
): Promise<SqlType | undefined> {
  if (!hint) return undefined;
  if (Object.hasOwn(PROTOCOL_TYPES, hint.toLowerCase())) return PROTOCOL_TYPES[hint.toLowerCase()];
  const unknown = new RpcError(ErrorCode.parameter, `${hint}, given for ${name}, is not a type`);
  if (!/^[a-z][\w ]*(\(\d+(, ?\d+)?\))?(\[\])*$/i.test(hint)) throw unknown;
  const { columns } = await binder.describe(`SELECT CAST(NULL AS ${hint})`, signal).catch((error: unknown) => {
    throw error instanceof DuckDbError ? unknown : error;
  });
  return columns[0]?.structure.type;
}
