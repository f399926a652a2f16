// The rows of one reply, and when a reply without any stands for an empty list.
import { nearest } from "../../util/nearest.js";
import type { Reply } from "../http/client.js";
import { isEmpty, isObject, type Json, showPath, showShape, valueAt } from "../http/json.js";
import { itemsAt } from "../http/pages.js";
import { showStatus } from "../http/reply.js";
import type { RestTable } from "./settings.js";

const IF_EMPTY = 'if that means no rows, set "missingRows": "empty"';
const SEARCH_DEPTH = 3;

/** Whether the table's `ignore` names this member or header. */
export function ignores({ ignore }: RestTable, name: string): boolean {
  return ignore.some((each) => each.toLowerCase() === name.toLowerCase());
}

/** The lists of a reply that have items, by their paths. */
function listsIn(value: Json | undefined, path: readonly string[] = []): [string, readonly Json[]][] {
  if (Array.isArray(value)) return value.length > 0 ? [[showPath(path), value]] : [];
  if (!isObject(value) || path.length >= SEARCH_DEPTH) return [];
  return Object.entries(value).flatMap(([name, member]) => listsIn(member, [...path, name]));
}

/** A failure in a 200 reply and a mistyped `rows` leave the list out too, and must not delete every row. */
function checkNoRows(table: RestTable, { body, url }: Reply): void {
  const failure = [
    ...["error", "errors"].filter((name) => !isEmpty(valueAt(body, [name]))),
    ...["ok", "success"].filter((name) => valueAt(body, [name]) === false),
    ...["status"].filter((name) => /^(error|fail(ed|ure)?)$/i.test(String(valueAt(body, [name])))),
  ].find((name) => !ignores(table, name));
  if (failure) {
    const advice = `if it means no rows, add "${failure}" to "ignore"`;
    throw new Error(`the reply of ${url.pathname} has no rows, and its "${failure}" reports a failure (${advice})`);
  }

  const rows = showPath(table.rows);
  const paths = Object.entries(table.columns).map(([name, { path = [name] }]) => path);
  const isRow = (item: Json | undefined) =>
    paths.filter((path) => valueAt(item, path) !== undefined).length * 2 > paths.length;
  const [elsewhere] =
    listsIn(body).find(
      ([path, items]) => !ignores(table, path) && (path === "" || nearest(rows, [path]) || isRow(items[0])),
    ) ?? [];
  if (elsewhere === undefined) return;
  const found = elsewhere ? `"${elsewhere}" is a list` : "is itself a list";
  const advice = elsewhere ? `correct "rows", or add "${elsewhere}" to "ignore"` : 'remove "rows"';
  throw new Error(`the reply of ${url.pathname} has nothing at "${rows}", but ${found} (${advice})`);
}

/** Undefined if the reply leaves the list out and the table takes that for an empty one. */
export function itemsOf(table: RestTable, reply: Reply): readonly Json[] | undefined {
  const { body, url, status } = reply;
  const errors = table.errors && valueAt(body, table.errors);
  if (table.errors && !isEmpty(errors)) {
    throw new Error(
      `the reply of ${url.pathname} reports a failure: "${showPath(table.errors)}" is ${showShape(errors)}`,
    );
  }
  const found = valueAt(body, table.rows);
  if (Array.isArray(found)) return found;
  if (table.single && isObject(found)) return [found];
  if (isObject(found) && !Object.keys(found).every((name) => ignores(table, name))) {
    const advice = `give the path of the list in "rows", or set "single": true; or, ${IF_EMPTY} and add its members to "ignore"`;
    return itemsAt(reply, table.rows, ` (${advice})`);
  }
  const isScalar = (value: Json | undefined) => !isEmpty(value) && !isObject(value) && !Array.isArray(value);
  if (isScalar(found) || isScalar(body)) return itemsAt(reply, table.rows, ' (correct "rows")');
  if (table.missingRows === "empty") return void checkNoRows(table, reply);
  if (body !== undefined) return itemsAt(reply, table.rows, ` (correct "rows"; or, ${IF_EMPTY})`);
  throw new Error(`${url.pathname}: ${showStatus(status)}, with an empty body (${IF_EMPTY})`);
}
