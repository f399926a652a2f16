import { assertNever, messageOf } from "../../protocol/errors.js";
import { type Reply, withQuery } from "../http/client.js";
import { isObject, type Json, type JsonPath, showPath, showShape, textAt, valueAt } from "../http/json.js";
import { flagAt, nextOrFail, type Page, type Paging } from "../http/pages.js";
import { HttpError, header } from "../http/reply.js";
import { bodyHints, type Hint, headerHints, nextAmong, rangeTotal } from "./hints.js";
import { ignores, itemsOf } from "./items.js";
import type { RestPaging, RestTable } from "./settings.js";

type Before = Parameters<Paging["page"]>[1];

/** Some services link to a next page however far past the end they are asked. */
const MAX_EMPTY_PAGES = 3;
/** How services refuse a page past the last. */
const PAST_END = [400, 404, 416, 422];

export const IF_FROM_ZERO = 'if its pages are numbered from 0, set "first": 0';

/** The count that a setting, or its twin for a header, points to. */
function countOf(
  setting: "total" | "totalPages",
  paging: Partial<Pick<RestPaging & { style: "page" }, typeof setting | `${typeof setting}Header`>>,
  reply: Reply,
  optional: boolean,
): number | undefined {
  const [path, headerName = ""] = [paging[setting], paging[`${setting}Header`]];
  if (!path && !headerName) return undefined;
  const text = path ? textAt(valueAt(reply.body, path)) : header(reply, headerName.toLowerCase());
  const count = /^\d+$/.test(text ?? "") ? Number(text) : rangeTotal(text);
  if (count !== undefined || optional) return count;
  const [place, given] = path ? [showPath(path), setting] : [headerName, `${setting}Header`];
  const what = `count of ${setting === "total" ? "rows" : "pages"}`;
  throw new Error(`the reply of ${reply.url.pathname} has no ${what} in "${place}" (correct or remove "${given}")`);
}

/** A cursor or a link. Services end a list with null, false, empty text or no member at all. */
function tokenAt(holder: Json | undefined, path: JsonPath, reply: Reply, setting: string): string | undefined {
  const value = valueAt(holder, path);
  if (setting === "next" && Array.isArray(value) && value.every((link) => isObject(link))) return nextAmong(value);
  const text = textAt(value);
  if (text !== undefined || !value) return text || undefined;
  const found = `"${showPath(path)}" in the reply of ${reply.url.pathname} is ${showShape(value)}`;
  throw new Error(`${found}, not text (correct "${setting}")`);
}

function cursorOf(paging: RestPaging & { style: "cursor" }, reply: Reply, items: readonly Json[]): string | undefined {
  const { cursor = [], rowCursor, cursorHeader, param } = paging;
  if (!rowCursor) {
    const text = cursorHeader
      ? header(reply, cursorHeader.toLowerCase())
      : tokenAt(reply.body, cursor, reply, "cursor");
    // A service that always gives a cursor ends with no rows and the one that it was sent.
    return items.length === 0 && text === reply.url.searchParams.get(param) ? undefined : text || undefined;
  }
  if (items.length === 0) return undefined;
  const text = tokenAt(items.at(-1), rowCursor, reply, "rowCursor");
  if (text !== undefined) return text;
  throw new Error(
    `the last row of ${reply.url.pathname} has no "${showPath(rowCursor)}" to go on from (correct "rowCursor")`,
  );
}

/** Where the page after this one would be, by the declared style. */
function following(paging: RestPaging, first: URL, reply: Reply, items: readonly Json[], before: Before): Page["next"] {
  const at = (param: string, value: string | number | undefined) =>
    value === undefined ? undefined : withQuery(first, { [param]: String(value) });
  switch (paging.style) {
    case "none":
      return undefined;
    case "link":
      return reply.next;
    case "next":
      return tokenAt(reply.body, paging.next, reply, "next");
    case "cursor":
      return at(paging.param, cursorOf(paging, reply, items));
    case "page":
      return at(paging.param, (paging.first ?? 1) + before.pages + 1);
    case "offset":
      return at(paging.param, paging.first + before.items + items.length);
    default:
      return assertNever(paging);
  }
}

/** Where the body has the link or cursor, if the table's paging takes one from there. */
function tokenPath({ paging }: RestTable): JsonPath | undefined {
  return paging?.style === "next" ? paging.next : paging?.style === "cursor" ? paging.cursor : undefined;
}

/** A reply's hints that the table does not ignore. The style `none` asks for one reply, whatever else there is. */
export function hintsOf(table: RestTable, reply: Reply, items: readonly Json[]): Hint[] {
  if (table.paging?.style === "none") return [];
  const hints = [...headerHints(reply), ...bodyHints(reply, showPath(table.rows), items, tokenPath(table))];
  // One object is all that was asked for, and a total or a link beside it is about others.
  const ofOne = table.single && isObject(valueAt(reply.body, table.rows));
  return hints.filter(({ name }) => !ignores(table, name) && (!ofOne || name === "link" || name === "206"));
}

const mayStartLate = ({ paging }: RestTable) => paging?.style === "page" && paging.first !== 0;

function explain(hint: Hint, rows: number, table: RestTable): string {
  const claim = "count" in hint ? `counts ${hint.count} ${hint.kind}` : "shows that the list has a next page";
  const remedy = table.paging
    ? `correct the table's "paging"${"count" in hint && mayStartLate(table) ? `: ${IF_FROM_ZERO}` : ""}`
    : 'give the table "paging", with "style": "none" if one reply is enough';
  return `${hint.shown} ${claim}, but the read ends after ${rows} rows (${remedy}; or, if it means something else, add "${hint.name.slice(0, 80)}" to "ignore")`;
}

/** One pass over a list. It pages as the table declares, and checks the end against all that the replies show. */
class PassState {
  readonly #table: RestTable;
  readonly #first: URL;
  /** The least of each count so far: rows that come or go meanwhile do not make the pass short. */
  readonly #counts = new Map<string, Hint & { count: number }>();
  #emptyPages = 0;
  #firstItem: string | undefined;
  #previousPage: string | undefined;
  /** Whether the pass goes on by counting, so that it may ask for a page past the last. */
  #isCounting = false;
  #hasRepeated = false;

  constructor(table: RestTable, first: URL) {
    this.#table = table;
    this.#first = first;
  }

  page(reply: Reply, before: Before): Page {
    const { paging } = this.#table;
    const found = itemsOf(this.#table, reply);
    const items = found ?? [];
    const rows = before.items + items.length;
    this.#emptyPages = items.length === 0 ? this.#emptyPages + 1 : 0;
    const hints = hintsOf(this.#table, reply, items);
    const exceeded = this.#exceededCount(hints, rows, before.pages + 1);
    const stated = hints.find(({ kind }) => kind === "more");
    const pointer = this.#pointer(hints, reply, before);
    const end = (hint: Hint | undefined) => ({ items, unfinished: hint && explain(hint, rows, this.#table) });
    if (!paging) return end(stated ?? pointer ?? exceeded);

    // A service that leaves out an empty list leaves out a 0 and a false too.
    const total = countOf("total", paging, reply, !found);
    const next = following(paging, this.#first, reply, items, before);
    const continued = { items, total, next };
    const finish = (hint: Hint | undefined): Page => {
      if (hint || total === undefined || total <= rows || !mayStartLate(this.#table)) return { ...end(hint), total };
      return { items, total, unfinished: `it announced ${total} rows and gave ${rows} (${IF_FROM_ZERO})` };
    };
    const [flag, setting] = paging.isLast ? [paging.isLast, "isLast"] : [paging.hasMore, "hasMore"];
    if (flag && (found || valueAt(reply.body, flag) !== undefined)) {
      if (flagAt(reply, flag, ` (correct or remove "${setting}")`) === (setting === "isLast"))
        return finish(stated ?? exceeded);
      return { ...continued, next: nextOrFail(next, reply, 'way to them (correct the table\'s "paging")') };
    }

    const pages = paging.style === "page" ? countOf("totalPages", paging, reply, !found) : undefined;
    const counted = paging.style === "page" || paging.style === "offset";
    this.#isCounting = counted;
    if (pages !== undefined) {
      if (this.#repeats(items, before) || before.pages + 1 < pages) return continued;
      if (items.length > 0 || pages <= 1 || before.pages >= pages || "first" in paging)
        return finish(stated ?? pointer ?? exceeded);
      return { items, unfinished: `the last of its ${pages} pages is empty (${IF_FROM_ZERO}; if not, "first": 1)` };
    }

    if (items.length === 0 && (counted || (paging.style === "cursor" && paging.rowCursor))) {
      // A page that the service has filtered can be empty, and only a page number can go on past it.
      const sparse =
        paging.style === "page" && rows !== total && (stated || (pointer && this.#emptyPages < MAX_EMPTY_PAGES));
      if (sparse) return continued;
      // Pages from 0 that are read from 1 end a page early, so this empty one does not count, unless the rows add up.
      const addsUp = rows === total || hints.some((hint) => hint.kind === "rows" && hint.count === rows && rows > 0);
      const isShort = mayStartLate(this.#table) && !addsUp && before.pages > 0;
      return finish(stated ?? (isShort ? this.#exceededCount([], rows, before.pages) : exceeded));
    }
    if (!counted) return next === undefined ? finish(stated ?? pointer ?? exceeded) : continued;
    // A short page proves nothing, since a service may give fewer rows than it was asked for. Nor does a total that
    // was reached by reading one page again and again, or that the reply contradicts.
    const repeated = this.#repeats(items, before);
    return rows === total && !repeated && !stated && !pointer ? finish(exceeded) : continued;
  }

  #exceededCount(hints: readonly Hint[], rows: number, pages: number): Hint | undefined {
    for (const hint of hints) {
      if ("count" in hint && hint.count < (this.#counts.get(hint.name)?.count ?? Number.POSITIVE_INFINITY)) {
        this.#counts.set(hint.name, hint);
      }
    }
    return [...this.#counts.values()].find(({ kind, count }) => count > (kind === "rows" ? rows : pages));
  }

  /** A link or cursor to a next page, unless the reply also says that there is none. */
  #pointer(hints: readonly Hint[], { body }: Reply, before: Before): Hint | undefined {
    if (hints.some(({ kind }) => kind === "end")) return undefined;
    const declared = tokenPath(this.#table);
    const pagingWorks = before.pages > 0 || (declared !== undefined && valueAt(body, declared) !== undefined);
    return hints.find(({ kind }) => kind === "next" || (kind === "cursor" && !pagingWorks));
  }

  /** Whether this is the first page again, or the previous one. */
  #repeats(items: readonly Json[], before: Before): boolean {
    const [item, page] = [JSON.stringify(items[0]), JSON.stringify([items[0], items.at(-1)])];
    const isPrevious = items.length > 0 && page === this.#previousPage;
    this.#firstItem ??= item;
    this.#previousPage = page;
    const repeats = before.items > 0 && (item === this.#firstItem || isPrevious);
    this.#hasRepeated ||= repeats;
    return repeats;
  }

  /** Whether this failure may come of asking for a page past the last. */
  mayHaveOverrun(error: unknown): boolean {
    return this.#isCounting && (error instanceof HttpError ? PAST_END.includes(error.status) : this.#hasRepeated);
  }
}

/** The paging of one list, and what its latest pass has seen. */
export interface ListPaging extends Paging {
  firstReply(): Reply | undefined;
  /** Throws the failure of a read, with advice if it may have come past the last page. */
  fail(error: unknown): never;
}

/** How a table's lists are paged, given the address of one without its paging parameters. */
export function pagingOf(table: RestTable): (url: URL) => ListPaging {
  const { paging } = table;
  let longestPage = 0;
  // An ETag covers the body alone, and a full last page can gain a link to a next one while its body stays the same.
  const cacheable = (reply: Reply) => {
    if (paging?.style === "page" && paging.totalPagesHeader) return false;
    if (paging?.totalHeader || (paging?.style === "cursor" && paging.cursorHeader)) return false;
    const heeded = paging?.style === "none" ? [] : headerHints(reply).filter(({ name }) => !ignores(table, name));
    if (heeded.some(({ name }) => name !== "link" || paging?.style !== "link")) return false;
    if (paging?.style !== "link") return true;
    const found = valueAt(reply.body, table.rows);
    const length = Array.isArray(found) ? found.length : Number(isObject(found));
    longestPage = Math.max(longestPage, length);
    return reply.next !== undefined || length < longestPage;
  };
  const start = {
    ...(paging?.sizeParam && { [paging.sizeParam]: String(paging.size) }),
    ...((paging?.style === "page" || paging?.style === "offset") && { [paging.param]: String(paging.first ?? 1) }),
  };
  return (address) => {
    const url = withQuery(address, start);
    let pass: PassState | undefined;
    let firstReply: Reply | undefined;
    const page = (reply: Reply, before: Before) => {
      if (before.pages === 0) firstReply = reply;
      if (!pass || before.pages === 0) pass = new PassState(table, url);
      return pass.page(reply, before);
    };
    const fail = (error: unknown) => {
      if (!pass?.mayHaveOverrun(error)) throw error;
      const settings = `"total", ${paging?.style === "page" ? '"totalPages", ' : ""}"hasMore" or "isLast"`;
      const advice = `if that is past the last page, give "paging" its ${settings}${mayStartLate(table) ? `; ${IF_FROM_ZERO}` : ""}`;
      throw new Error(`${messageOf(error)} (${advice})`, { cause: error });
    };
    return { url, cacheable, anyContent: true, page, fail, firstReply: () => firstReply };
  };
}
