// Paging hints: the usual ways in which a reply shows that its list goes on, whatever the table's paging declares.
import { nearest } from "../../util/nearest.js";
import type { Reply } from "../http/client.js";
import { isEmpty, isObject, type Json, type JsonObject, type JsonPath, showPath, textAt } from "../http/json.js";
import { header, showStatus } from "../http/reply.js";

/**
 * A header or a member that bears on whether the list goes on. `next` leads to a next page. A `cursor` may, but
 * services also send one with a last page. `more` and `end` say it outright, and `rows` and `pages` count the whole
 * list. `previous` says that a page comes before this one, and `position` numbers this one. `name` is what `ignore`
 * takes, and `shown` is for errors.
 */
export type Hint = Readonly<{ name: string; shown: string }> &
  Readonly<
    | { kind: "next" | "cursor" | "more" | "end" | "previous" }
    | { kind: "rows" | "pages"; count: number }
    | { kind: "position"; number: number }
  >;

// These match a name in lower case, without its punctuation.
const NEXT =
  /^(odata|hydra)?next(page|records|results?)?(ur[li]|link|href|token|cursor|offset|marker|key|number|start)?$|^(next)?continuation(token|marker)?$|^(continue|lastevaluated(key|tablename))$/;
const CURSOR = /^((after|end|page)?cursor|after(url)?|(page|paging|pagination)token|marker|offset)$/;
const MORE =
  /^(has)?more(pages?|items|results|records|rows|data|entries|elements)?(available|incollection)?$|^hasnext(page)?$|^(is)?truncated$|^(incompleteresults|exceededtransferlimit|timedout)$/;
const LAST = /^(is)?last(page)?$|^endofstream$/;
/** When true, these may speak of a job whose results have many pages. */
const DONE = /^(is|list)?(done|complete)$/;
const PREVIOUS = /^(has)?prev(ious)?(page)?(ur[li]|link)?$/;
const FIRST = /^(is)?first(page)?$/;
const PAGE_NUMBER = /^(current)?page(no|num|number|index)?$|^number$/;
const ROWS =
  /^total(count|size)?$|^(i|hydra)?total(num|numberof)?(result|item|(display)?record|row|element|entrie|hit|doc|object|matche)s?(count)?$|^(odata)?count$|^(result|record|item|row)s?count$|^(result|record|row)stotal$|^(recordsfiltered|num(found|results)|nbhits)$/;
/** DataTables counts the rows both before and after its search. */
const UNFILTERED = /^(recordstotal|itotalrecords)$/;
const FILTERED = /^(recordsfiltered|itotaldisplayrecords)$/;
const PAGES = /^(total|num|nb|(total)?numberof)?pages$|^(total)?pages?count$|^(last|total)page$|^pagestotal$/;
/** Members that hold such members. */
const CONTAINER =
  /^(response|result|search|page)?(meta|metadata|info|information)$|paging|pagination|^(links|pager|pages?|page(able|context|details)|cursors?|(hydra)?view|additionaldata|attr)$/;
const POSITION = /^(limit|offset|skip|start(at|index)?|(current|per)?page(size|number)?|prev(ious)?)$/;
const LINK_PART = /^(href|ur[li]|link|path|(starting)?after|cursor|offset|page|token)$/;
/** A record with a list in it, such as an order with its lines, uses these words for its own data. */
const PLAIN_WORD = /^(total|count|totalsize|next|first|last|after|pages|continue|marker|timedout)$/;
const RECORD_PART = /^(id|uuid|currency|subtotal)$/;
const TASK_PART = /^(name|title|text|task)$|amount$/;
const AMOUNT = /(amount|price|total|cost|count|quantity|qty|votes)$/;
const PAGE_PARAMETER = /page(no|num|number)?$|offset|cursor|skip|start$|after$|token$|marker$/;
const OTHER_LINK = /self|first|last|prev|before|current|delta|sync|request|^(id|ur[li]|href|link|path)$/;

const plain = (name: string) => name.toLowerCase().replace(/[^a-z\d]/g, "");
const hasMember = (holder: JsonObject, pattern: RegExp) =>
  Object.keys(holder).some((name) => pattern.test(plain(name)));

/** The target of the `next` one among links such as `{ "rel": "next", "href": "..." }`. */
export function nextAmong(links: readonly Json[]): string | undefined {
  const link = links.find((each) => (textAt(each, "rel") ?? textAt(each, "relation"))?.toLowerCase() === "next");
  return textAt(link, "href") ?? textAt(link, "url") ?? textAt(link, "uri");
}

/** The length of the whole list in `items 0-24/319`. */
export function rangeTotal(range: string | undefined): number | undefined {
  const [, total] = /^(?!bytes)[^/]*\/\s*(\d+)$/i.exec(range ?? "") ?? [];
  return total === undefined ? undefined : Number(total);
}

/** Whether a value leads to a page. Services end a list with nothing, 0 or -1, and some repeat what they were sent. */
function pointsToNextPage(word: string, value: Json, { url }: Reply): boolean {
  if (Array.isArray(value)) return word !== "next" && value.length > 0;
  if (isObject(value)) {
    return Object.entries(value).some(
      ([name, part]) => !isEmpty(part) && (word !== "next" || LINK_PART.test(plain(name))),
    );
  }
  const text = textAt(value) ?? "";
  if (/^(0|-1|null|none|false|)$/i.test(text)) return false;
  const isNumeric = /^[-+\d][-+\d:.TZ ]*$/.test(text);
  // A number or a time under one of these vague names describes this page.
  if (isNumeric && /^(offset|after)$/.test(word)) return false;
  // A next offset may well equal the page size that was sent.
  const sent = !(isNumeric && NEXT.test(word)) && [...url.searchParams.values()].includes(text);
  return !sent && !(URL.canParse(text, url.href) && new URL(text, url).href === url.href);
}

/** Whether `text` is this list's address with another position in it. */
function isLaterPage(text: string, { url }: Reply): boolean {
  const target = text.includes("?") && URL.canParse(text, url.href) ? new URL(text, url) : undefined;
  const moves = ([name, value]: [string, string]) =>
    PAGE_PARAMETER.test(plain(name)) && !/^[01]?$/.test(value) && url.searchParams.get(name) !== value;
  return target?.pathname === url.pathname && [...target.searchParams].some(moves);
}

function hintOf(word: string, value: Json, name: string, shown: string, reply: Reply): Hint[] {
  const text = typeof value === "boolean" ? String(value) : (textAt(value) ?? "");
  if (/^(true|false)$/i.test(text) || (MORE.test(word) && /^[01]$/.test(text))) {
    const holds = /^[t1]/i.test(text);
    if (LAST.test(word)) return [{ kind: holds ? "end" : "more", name, shown }];
    if (DONE.test(word)) return holds ? [] : [{ kind: "more", name, shown }];
    if (holds ? PREVIOUS.test(word) : FIRST.test(word)) return [{ kind: "previous", name, shown }];
    // That nothing was truncated does not say that this page is the last.
    if (!holds && /^(incomplete|truncated|exceeded|timedout)/.test(word)) return [];
    return MORE.test(word) || NEXT.test(word) ? [{ kind: holds ? "more" : "end", name, shown }] : [];
  }
  if (NEXT.test(word) || (word === "more" && text.includes("/")))
    return pointsToNextPage(word, value, reply) ? [{ kind: "next", name, shown }] : [];
  if (CURSOR.test(word))
    return !isObject(value) && pointsToNextPage(word, value, reply) ? [{ kind: "cursor", name, shown }] : [];
  if (PREVIOUS.test(word) && /page\w*=0(&|$)/i.test(textAt(value, "href") ?? text))
    return [{ kind: "previous", name, shown }];
  if (PAGE_NUMBER.test(word) && /^\d+$/.test(text)) return [{ kind: "position", name, shown, number: Number(text) }];
  const kind = ROWS.test(word) ? "rows" : PAGES.test(word) ? "pages" : undefined;
  // Elasticsearch's total is an object.
  const count = textAt(value, "value") ?? text;
  return kind && /^\d+$/.test(count) ? [{ kind, name, shown, count: Number(count) }] : [];
}

export function headerHints(reply: Reply): Hint[] {
  const hints = Object.keys(reply.headers).flatMap((name) => {
    const word = plain(name.replace(/^x-(wp-|ms-)?/, "").replace(/^(pagination|paging)-/, ""));
    return hintOf(word, header(reply, name) ?? null, name, `the header ${name}`, reply);
  });
  if (reply.next !== undefined) hints.unshift({ kind: "next", name: "link", shown: "the Link header" });
  const count = rangeTotal(header(reply, "content-range"));
  if (count !== undefined)
    hints.push({ kind: "rows", name: "content-range", shown: "the header Content-Range", count });
  else if (reply.status === 206) hints.push({ kind: "next", name: "206", shown: showStatus(206) });
  return hints;
}

/** Whether `total` is the sum of an amount that the rows have, as a cart's is. */
function isSumOver(items: readonly Json[], total: number): boolean {
  const amounts = isObject(items[0]) ? Object.keys(items[0]).filter((name) => AMOUNT.test(plain(name))) : [];
  const sum = (name: string) => items.reduce((all: number, item) => all + Number(textAt(item, name)), 0);
  return amounts.some((name) => Math.abs(sum(name) - total) < 1e-6);
}

/**
 * Looks beside the list at `rows` and beside each object on the way to it, but never into a row or other data.
 * `declared` is where the table expects its link or cursor, so that a member of nearly that name counts too.
 */
export function bodyHints(reply: Reply, rows: string, items: readonly Json[], declared: JsonPath = ""): Hint[] {
  const expected = plain(showPath(declared).replace(/.*\./s, ""));
  const mayBeCursor = (word: string, text: string) =>
    (expected.length >= 4 && nearest(expected, [word]) && pointsToNextPage(word, text, reply)) ||
    (!OTHER_LINK.test(word) && isLaterPage(text, reply));

  const visit = (holder: Json | undefined, path: readonly string[]): Hint[] => {
    if (!isObject(holder) && !Array.isArray(holder)) return [];
    const isPaged = isObject(holder) && hasMember(holder, POSITION);
    const isRecord = isObject(holder) && hasMember(holder, RECORD_PART) && !isPaged;
    const isTask = isRecord || (isObject(holder) && hasMember(holder, TASK_PART) && !isPaged);
    const isFiltered = isObject(holder) && hasMember(holder, FILTERED);
    // Some services answer with a pair: an object about the page, and the list.
    const isPair = Array.isArray(holder) && holder.some((_, index) => showPath([...path, String(index)]) === rows);
    return Object.entries<Json>(holder).flatMap(([member, value]): Hint[] => {
      const [word, name] = [plain(member), showPath([...path, member])];
      const shown = `"${name.slice(0, 80)}"`;
      if (name === rows || (isTask && DONE.test(word)) || (isFiltered && UNFILTERED.test(word))) return [];
      const isOnTheWay =
        rows.startsWith(`${name}.`) ||
        (isObject(value) && !NEXT.test(word) && showPath(declared).startsWith(`${name}.`));
      if (isOnTheWay || (isObject(value) && (isPair || CONTAINER.test(word)))) {
        return visit(value, [...path, member]);
      }
      if (Array.isArray(value) && /^links?$/.test(word))
        return hintOf("next", nextAmong(value) ?? null, name, shown, reply);
      const isData = (hint: Hint) =>
        PLAIN_WORD.test(word) && (isRecord || (!isPaged && hint.kind === "rows" && isSumOver(items, hint.count)));
      const hints = hintOf(word, value, name, shown, reply).filter((hint) => !isData(hint));
      const isCursor = hints.length === 0 && typeof value === "string" && mayBeCursor(word, value);
      return isCursor ? [{ kind: "cursor", name, shown }] : hints;
    });
  };
  return rows === "" ? [] : visit(reply.body, []);
}
