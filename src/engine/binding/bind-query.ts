import type { Database } from "../../duckdb/database.js";
import { DuckDbError } from "../../duckdb/error.js";
import { quoteName } from "../../duckdb/quote.js";
import { ErrorCode, queryErrorAt, RpcError } from "../../protocol/errors.js";
import { type Edit, EditedText } from "../../sql/edits.js";
import { type ParsedQuery, parseQuery, type WrittenName } from "../../sql/parse-query.js";
import { isKeyword, readsClock } from "../../sql/tokens.js";
import type { FoundTable } from "../catalog/catalog.js";
import type { TableFinder } from "../catalog/resolution.js";
import { bindingError } from "./binding-error.js";
import { type BoundQuery, placeholder, slotName, Template, withoutPlaceholders } from "./bound-query.js";
import { inferParameterTypes, type TypeHints } from "./parameter-types.js";
import { stabilize } from "./stabilize.js";

export interface BindRequest {
  readonly sql: string;
  readonly namespace: string | undefined;
  readonly use: "once" | "prepared" | "watched";
  readonly typeHints: TypeHints | undefined;
  /** How deeply its brackets may nest. SQL that was compiled from another language has had that language's check. */
  readonly maxDepth?: number | undefined;
  /** For SQL that was compiled from another language, what that language calls `?1`, `?2`, ... */
  readonly parameterNames?: readonly string[] | undefined;
  /** The SQL was made from FOL or from another dialect, and already says what its operators do with each type. */
  readonly isTranslated?: boolean;
}

export async function parseRequest(request: BindRequest, binder: Database, signal: AbortSignal): Promise<ParsedQuery> {
  const query = await parseQuery(binder, request.sql, signal, request.maxDepth, { isTranslated: request.isTranslated });
  const [firstUse] = query.parameters.uses.keys();
  if (!firstUse || request.use !== "once") return query;
  const problem = `${firstUse.text} is a parameter; prepare the query to give it a value`;
  throw queryErrorAt(query.text, firstUse.start, problem);
}

/** Checks a query against the tables that its names reach, with DuckDB's binder. It reads no rows. */
export async function bindQuery(
  request: BindRequest,
  query: ParsedQuery,
  tables: readonly FoundTable[],
  binder: Database,
  signal: AbortSignal,
): Promise<BoundQuery> {
  const names = request.parameterNames ?? query.parameters.names;
  const edit = (table: (found: FoundTable, slot: number) => string, parameter: (index: number) => string) =>
    new EditedText(query.text, [
      ...query.edits,
      ...tableEdits(query, tables, table),
      ...[...query.parameters.uses].map(([token, index]) => ({ ...token, text: ` ${parameter(index)} ` })),
    ]);
  const describe = async (parameter: (index: number) => string) => {
    const edited = edit(placeholder, parameter);
    return binder.describe(edited.text, signal).catch((error: unknown) => {
      throw error instanceof DuckDbError ? bindingError(error, query.text, edited, tables) : error;
    });
  };

  const numbered = (index: number) => `$${index + 1}`;
  const slotted = edit((_, slot) => slotName(slot), numbered).text;

  const { types, shape } = await inferParameterTypes(query, names, request.typeHints, describe, binder, signal);
  const bound = {
    template: new Template(slotted),
    tables,
    columns: shape.columns.map((column) => ({ ...column, name: withoutPlaceholders(column.name) })),
    collated: query.tokens.some((token) => isKeyword(token, "collate")),
    readsClock: readsClock(query.tokens),
    onlyCompares: query.onlyCompares && names.every((_, index) => types[index]),
    named: request.parameterNames !== undefined ? names.length > 0 : query.parameters.named,
    parameters: names.map((name, index) => ({ name, type: types[index] })),
  };
  return request.use === "watched" ? { ...bound, ...(await stabilize(bound, binder, signal)) } : bound;
}

/** Resolves each use of a table, in the query's order. */
export async function findTables(
  query: ParsedQuery,
  namespace: string | undefined,
  catalog: Pick<TableFinder, "find">,
  signal: AbortSignal,
): Promise<FoundTable[]> {
  const lookups = new Map<string, Promise<FoundTable>>();
  const outcomes = await Promise.allSettled(
    query.tables.map(async ({ name }) => {
      const key = name.map((part) => part.token.text).join(".");
      const lookup = lookups.get(key) ?? catalog.find(name, namespace, signal);
      lookups.set(key, lookup);
      try {
        const found = await lookup;
        if (found.table.columns.length > 0) return found;
        throw new RpcError(ErrorCode.invalidQuery, `the table ${found.shownName} has no columns`);
      } catch (error) {
        if (!(error instanceof RpcError) || error.code !== ErrorCode.invalidQuery) throw error;
        throw queryErrorAt(query.text, name[0]?.token.start ?? 0, error.message, error.data);
      }
    }),
  );
  return outcomes.map((outcome) => {
    if (outcome.status === "rejected") throw outcome.reason;
    return outcome.value;
  });
}

const span = (name: WrittenName) => ({ start: name[0]?.token.start ?? 0, end: name.at(-1)?.token.end ?? 0 });
const key = (parts: readonly string[]) => parts.join(".").toLowerCase();

/** Puts a subquery or a slot in each table's place, under the name that its columns are qualified by. */
function tableEdits(
  query: ParsedQuery,
  tables: readonly FoundTable[],
  table: (found: FoundTable, slot: number) => string,
): Edit[] {
  const uses = query.tables.flatMap(({ name, aliased }, slot) => {
    const found = tables[slot];
    const last = name.at(-1)?.text ?? "";
    if (!found) return [];
    const { connector, table: own } = found;
    const prefixes = [
      name.map((part) => part.text),
      [connector, last],
      [connector, own.schema ?? "", last],
      [own.schema ?? "", last],
    ];
    return [{ name, aliased, slot, found, last, prefixes: aliased ? [] : prefixes.map(key) }];
  });

  // `crm.contacts.name` becomes `contacts.name`, unless two different tables are both called `contacts`.
  const isShared = (use: (typeof uses)[number]) =>
    uses.some(
      (other) => !other.aliased && key([other.last]) === key([use.last]) && other.found.sqlName !== use.found.sqlName,
    );
  const tableTokens = new Set(query.tables.flatMap(({ name }) => name.map((part) => part.token)));
  const usedAlone = (word: string) =>
    query.tokens.some(
      (token, at) =>
        !tableTokens.has(token) &&
        query.tokens[at - 1]?.text !== "." &&
        [word, quoteName(word)].some((spelling) => key([spelling]) === key([token.text])),
    );
  const longAliases = new Set(
    uses.filter((use) => isShared(use) && !usedAlone(use.last)).map((use) => use.found.sqlName),
  );
  const columnEdits = query.longColumns.flatMap((column) => {
    for (const length of [3, 2].filter((length) => length < column.length)) {
      const prefix = column.slice(0, length);
      const use = uses.find(({ prefixes }) => prefixes.includes(key(prefix.map((part) => part.text))));
      if (!use) continue;
      const shared = isShared(use);
      if (shared) longAliases.add(use.found.sqlName);
      return [{ ...span(prefix), text: quoteName(shared ? use.found.shownName : use.last) }];
    }
    return [];
  });

  const useEdits = uses.map(({ name, aliased, slot, found, last }) => {
    const alias = aliased ? "" : `AS ${quoteName(longAliases.has(found.sqlName) ? found.shownName : last)} `;
    return { ...span(name), text: ` ${table(found, slot)} ${alias}` };
  });
  return [...columnEdits, ...useEdits];
}
