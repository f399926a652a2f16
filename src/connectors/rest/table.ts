import { type HttpClient, withQuery } from "../http/client.js";
import { type Json, type JsonObject, textAt, valueAt } from "../http/json.js";
import type { Pager } from "../http/pager.js";
import { rowReader } from "../http/rows.js";
import { defineTable, type FilterDeclaration, type TableDefinition, withAdvice } from "../kit/table.js";
import { firstPageCheck } from "./first-page.js";
import { pagingOf } from "./paging.js";
import type { RestColumn, RestTable } from "./settings.js";
import { fillTemplate, placeholdersOf } from "./template.js";

type Columns = Readonly<Record<string, RestColumn>>;
type Where = Readonly<Record<string, unknown>>;

/** The declared columns, after those that only a placeholder names. */
function columnsOf({ path, columns }: RestTable): Columns {
  const placeholders = placeholdersOf(path);
  const undeclared = placeholders.filter((name) => !Object.hasOwn(columns, name));
  const all = [...undeclared.map((name): [string, RestColumn] => [name, { type: "text" }]), ...Object.entries(columns)];
  return Object.fromEntries(
    all.map(([name, column]) => {
      if (placeholders.includes(name)) return [name, { ...column, required: true }];
      return [name, column.required && !column.param ? { ...column, param: { "=": name } } : column];
    }),
  );
}

function filterOf({ param = {}, required, exact }: RestColumn): FilterDeclaration {
  const level = exact || required ? "exact" : "inexact";
  return { required, ...Object.fromEntries(Object.keys(param).map((operator) => [operator, level])) };
}

const textOf = (value: unknown) => (value instanceof Uint8Array ? Buffer.from(value).toString("hex") : String(value));

/** The query parameters that stand for the conditions in `where`. */
function parametersOf(columns: Columns, where: Where): { column: string; param: string; value: string }[] {
  return Object.entries(columns).flatMap(([column, { param: params = {} }]) =>
    Object.entries(params).flatMap(([operator, param]) => {
      const single = Object.keys(params).join() === "=";
      const value = single ? where[column] : (where[column] as Where)[operator];
      return value === undefined || param === undefined ? [] : [{ column, param, value: textOf(value) }];
    }),
  );
}

/** Two conditions in one parameter would overwrite each other. */
function checkParameters(name: string, columns: Columns, { paging }: RestTable): void {
  const filters = Object.values(columns).flatMap(({ param = {} }) => Object.values(param));
  const used = [...filters, paging?.sizeParam, paging && "param" in paging ? paging.param : undefined];
  const twice = used.find((param, index) => param !== undefined && used.indexOf(param) !== index);
  if (twice) throw new TypeError(`table "${name}": the parameter "${twice}" is used twice`);
}

function keyReader(columns: Columns, key: readonly string[]): (item: Json) => string {
  // A required column is the same in all rows of one list.
  const parts = key.filter((name) => !columns[name]?.required);
  return (item) =>
    parts
      .map((name) => {
        const value = valueAt(item, columns[name]?.path ?? [name]) ?? null;
        if (value === null) throw new Error(`a row has no value for its key column "${name}"`);
        return typeof value === "string" ? JSON.stringify(value) : (textAt(value) ?? JSON.stringify(value));
      })
      .join();
}

/** Rows that lack a filtered column would all fail the filter when the engine applies it again. */
function checkFiltered(rows: readonly JsonObject[], name: string): void {
  if (rows.length === 0 || rows.some((row) => Object.hasOwn(row, name))) return;
  throw new Error(`no row has the filtered column "${name}": give its "path", or "required": true if it is an input`);
}

/** Throws a `TypeError` if the declaration cannot work. */
export function restTable(name: string, table: RestTable, http: HttpClient, pager: Pager): TableDefinition {
  const columns = columnsOf(table);
  checkParameters(name, columns, table);
  const filtered = Object.entries(columns).filter(([, { param, required }]) => param || required);
  const inputs = Object.keys(columns).filter((column) => columns[column]?.required);
  const paging = pagingOf(table);
  const checkFirstPage = firstPageCheck(table, http);
  const key = table.key && keyReader(columns, table.key);
  const { cap } = table;

  const defined = defineTable({
    name,
    description: table.description,
    columns,
    filters: Object.fromEntries(filtered.map(([column, declared]) => [column, filterOf(declared)])),
    primaryKey: table.key && [...inputs, ...table.key],
    async rows({ where, columns: wanted, limit, signal }) {
      const parameters = parametersOf(columns, where);
      const path = fillTemplate(table.path, (column) => textOf(where[column]));
      const address = http.url(path, table.query);
      const read = wanted.filter((column) => !inputs.includes(column));
      const list = paging(withQuery(address, Object.fromEntries(parameters.map(({ param, value }) => [param, value]))));
      const reading = pager.read(
        {
          ...list,
          row: rowReader(columns, read, ' (a column of type "json" with "path": "" reads any row)'),
          key,
          limit,
          movement: table.paging?.stable ? "none" : undefined,
          absent: ({ status }) => status === 404 && table.notFound === "empty",
          capped: (items) => cap !== undefined && items >= cap,
          capAdvice: ' (the "cap" setting)',
          advice: key ? "" : ' (if its values change all the time, give the table a "key")',
        },
        signal,
      );
      // A lost first page is also the cause to report for a read that fell short or ran past the end.
      const rows = await reading.catch(list.fail).finally(() => checkFirstPage(list.firstReply(), signal));
      for (const { column } of parameters) if (read.includes(column)) checkFiltered(rows, column);
      return rows;
    },
  });
  return withAdvice(defined, ({ type }) =>
    type === "JSON" ? undefined : 'give it another "type" in "columns": "json" holds any value',
  );
}
