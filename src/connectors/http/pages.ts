import { createHash } from "node:crypto";
import type { GetOptions, HttpClient, Reply } from "./client.js";
import { type Json, type JsonPath, showPath, showShape, valueAt } from "./json.js";

export interface Page {
  readonly items: readonly Json[];
  /** Absent on the last page. */
  readonly next?: URL | string | undefined;
  /** How many items the service says the whole list has. */
  readonly total?: number | undefined;
  /** On the last page: how the replies show that the list has more items, which cannot be reached. */
  readonly unfinished?: string | undefined;
}

/** How a list is paged. */
export interface Paging extends Pick<GetOptions, "cacheable" | "anyContent"> {
  readonly url: URL;
  /** Throws unless the reply is a page. `before` counts what earlier pages held. */
  page(reply: Reply, before: Readonly<{ pages: number; items: number }>): Page;
}

/** A list may hold equal rows, so a few equal pages are not yet a loop. */
const MAX_EQUAL_PAGES = 20;

export const digest = (text: string) => createHash("sha256").update(text).digest("base64");

/** The list at `path` of a reply. Anything else is an error, never an empty list. */
export function itemsAt({ body, url }: Reply, path: JsonPath, advice = ""): readonly Json[] {
  const items = valueAt(body, path);
  if (Array.isArray(items)) return items;
  const found = path.length > 0 ? `"${showPath(path)}" is ${showShape(items)}, and the reply` : "it";
  throw new Error(`the reply of ${url.pathname} has no list of rows: ${found} is ${showShape(body)}${advice}`);
}

/** The boolean that says whether a list goes on. A reply without it cannot be taken for the last page. */
export function flagAt({ body, url }: Reply, path: JsonPath, advice = ""): boolean {
  const flag = valueAt(body, path);
  if (typeof flag === "boolean") return flag;
  throw new Error(
    `"${showPath(path)}" in the reply of ${url.pathname} is ${showShape(flag)}, not true or false${advice}`,
  );
}

/** What a page that is not the last has to say about the next. */
export function nextOrFail<T>(next: T | undefined, { url }: Reply, what: string): T {
  if (next) return next;
  throw new Error(`the reply of ${url.pathname} says that there are more rows, but has no ${what}`);
}

/** Throws when paging returns to an address, or when new addresses keep giving the same page. */
function loopDetector(): (url: URL, items: readonly Json[], next: URL) => void {
  const visited = new Set<string>();
  const counts = new Map<string, number>();
  return (url, items, next) => {
    const loop = `paging loop at ${url.pathname}`;
    if (visited.add(url.href).has(next.href)) throw new Error(`${loop}: the next page is one that was already read`);
    if (items.length === 0) return;
    const content = digest(JSON.stringify([items[0], items.at(-1)]));
    const count = (counts.get(content) ?? 0) + 1;
    counts.set(content, count);
    if (count > MAX_EQUAL_PAGES) {
      throw new Error(`${loop}: the same page came ${count} times, so the service may ignore the paging "param"`);
    }
  };
}

/** One pass over a list. A page is asked for only once the one before it has been taken. */
export async function* pagesOf(
  http: HttpClient,
  paging: Paging,
  signal: AbortSignal,
  fresh = false,
): AsyncGenerator<Page & Pick<Reply, "notModified">> {
  const { maxPages } = http.limits;
  const checkLoop = loopDetector();
  let { url } = paging;
  for (let pages = 0, items = 0; pages < maxPages; pages++) {
    const reply = await http.get(url, signal, { fresh, cacheable: paging.cacheable, anyContent: paging.anyContent });
    const page = paging.page(reply, { pages, items });
    yield { ...page, notModified: reply.notModified };
    if (page.next === undefined) return;
    const next = http.follow(String(page.next), reply.url, "the next page");
    checkLoop(url, page.items, next);
    items += page.items.length;
    url = next;
  }
  throw new Error(`${url.pathname} has more than ${maxPages} pages (the "maxPages" setting)`);
}
