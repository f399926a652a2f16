import type { HttpClient } from "../http/client.js";
import { isObject, type Json, type JsonObject, textAt, valueAt } from "../http/json.js";
import { flagAt, itemsAt, nextOrFail, type Paging, pagesOf } from "../http/pages.js";
import { HttpError } from "../http/reply.js";
import { rowReader } from "../http/rows.js";
import { cellWriter } from "../kit/cells.js";
import { parseTypeName } from "../kit/type-names.js";
import { describeRestriction, hasArchive, meetsRestriction } from "./restrictions.js";
import { askedIds, idFormsOf, type Selection, type Statement, statementsOf } from "./soql.js";

const page: Paging["page"] = (reply, before) => {
  const items = itemsAt(reply, ["records"]);
  if (!flagAt(reply, ["done"])) {
    return { items, next: nextOrFail(textAt(reply.body, "nextRecordsUrl"), reply, '"nextRecordsUrl"') };
  }
  const [total, count] = [Number(textAt(reply.body, "totalSize")), before.items + items.length];
  if (count < total) throw new Error(`Salesforce announced ${total} records and gave ${count}`);
  return { items };
};

function hasKeys({ object, fields }: Selection, { lists }: Statement): (record: Json) => boolean {
  const checks = lists.map(({ field, keys }) => {
    const write = cellWriter(object, { name: field, type: parseTypeName(fields[field]?.type ?? "") });
    return (record: Json) => keys.has(write(valueAt(record, [field])) ?? "");
  });
  return (record) => checks.every((check) => check(record));
}

/** A record once for each way in which the conditions spell its ids, so that it equals what was asked for. */
function underAskedIds(selection: Selection): (records: readonly Json[]) => readonly Json[] {
  const asked = askedIds(selection);
  return (records) =>
    asked.reduce(
      (all, [field, ids]) =>
        all.flatMap((record) => {
          if (!isObject(record) || !Object.hasOwn(record, field)) throw missingField(selection.object, field);
          const spellings = idFormsOf(textAt(record, field) ?? "").filter((id) => ids.has(id));
          return spellings.map((id) => ({ ...record, [field]: id }));
        }),
      records,
    );
}

const missingField = (object: string, field: string) =>
  new Error(`a record of ${object} came without its field ${field}`);

/** Not every text of an id's form is one, and only Salesforce can tell. */
function refusedId(error: unknown): string {
  return (error instanceof HttpError && /invalid ID field: (\w+)/i.exec(error.message)?.[1]) || "";
}

/** Pages of rows as they arrive. A query's cursor holds a fixed set of records, so its pages cannot shift. */
export async function* readRecords(
  http: HttpClient,
  selection: Selection,
  signal: AbortSignal,
): AsyncGenerator<JsonObject[]> {
  const { object, fields, wanted } = selection;
  if (!meetsRestriction(object, selection.where)) {
    const how = "compare it with a constant, a parameter or an IN list, or join it to a column of another table";
    throw new Error(`${object} cannot be read whole: ${describeRestriction(object)}; ${how}`);
  }
  const read = rowReader(fields, wanted);
  const toRow = (record: Json) => {
    const row = read(record);
    const missing = wanted.find((field) => !Object.hasOwn(row, field));
    if (missing) throw missingField(object, missing);
    return row;
  };
  const statements = statementsOf(selection);
  // A record whose key changes between two statements can come with both.
  const seen = new Set<string>();
  const isSplit = statements.length > 1;
  const isNew = (record: Json) => {
    const id = isSplit ? textAt(record, "Id") : undefined;
    return id === undefined || seen.size < seen.add(id).size;
  };
  const respell = underAskedIds(selection);
  const resource = hasArchive(object, fields) ? "/queryAll" : "/query";
  for (const statement of statements) {
    const paging = { url: http.url(resource, { q: statement.soql }), page, cacheable: () => false };
    const belongs = hasKeys(selection, statement);
    try {
      for await (const { items } of pagesOf(http, paging, signal)) {
        yield respell(items.filter(belongs).filter(isNew)).map(toRow);
      }
    } catch (error) {
      const rest = statement.without(refusedId(error));
      if (!rest) throw error;
      statements.push(...rest);
    }
  }
}
