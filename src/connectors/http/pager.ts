import { LRUCache } from "lru-cache";
import type { HttpClient } from "./client.js";
import type { Json, JsonObject } from "./json.js";
import { digest, type Page, type Paging, pagesOf } from "./pages.js";
import { HttpError } from "./reply.js";
import { checkSize, sizeOf } from "./rows.js";

/** A paged list, and how to read it. */
export interface Listing extends Paging {
  /** Undefined leaves the item out. */
  row(item: Json): JsonObject | undefined;
  /** What tells items apart. Without it, items are compared by their rows, and equal ones are different items. */
  readonly key?: ((item: Json) => string) | undefined;
  /**
   * What a change between two requests can do to the other items. `none`: nothing, since paging is by a fixed key or
   * over a snapshot. `shift`: push them across pages, but never past each other; this needs a `key`. By default, anything.
   */
  readonly movement?: "none" | "shift" | undefined;
  /** Whether this failure of the first page means that the list is empty. */
  readonly absent?: ((error: HttpError) => boolean) | undefined;
  /** Whether a list that ends after this many items may have been cut off by the service. */
  readonly capped?: ((items: number) => boolean) | undefined;
  /** Added to the error for such a list. */
  readonly capAdvice?: string | undefined;
  /** Whether no wanted item can come after this page. */
  readonly enough?: ((page: Page) => boolean) | undefined;
  readonly limit?: number | undefined;
  /** Added to the error for a list that keeps changing. */
  readonly advice?: string | undefined;
}

/** One pass over the pages. */
interface Pass {
  readonly rows: JsonObject[];
  /** For each page, what identifies its items. */
  readonly pages: string[][];
  /** Why these rows cannot be a consistent state of the list. */
  readonly inconsistency?: string;
}

const MAX_PASSES = 5;
const MAX_CHECKED_LISTS = 10_000;
const DEAD_LINK = [400, 404, 410, 422];

/** Returns a function that takes each page of a later pass, and is true once they prove that this pass missed no item. */
function verifierOf({ pages }: Pass, listing: Listing): (identities: string[], index: number) => boolean {
  const before = pages.slice(0, -1);
  if (listing.movement === "shift") {
    // Items that keep their order can be passed over only when one before them leaves.
    const unseen = new Set(before.flat());
    return (identities) => {
      for (const identity of identities) unseen.delete(identity);
      return unseen.size === 0;
    };
  }
  let same = true;
  return (identities, index) => {
    same &&= identities.join() === before[index]?.join();
    return same && index === before.length - 1;
  };
}

/**
 * Reads paged lists whole.
 *
 * When an item moves or goes while a list is being paged, another may slip onto a page that has already been read,
 * and nothing in the replies shows it. So every page but the last is read again: if each still holds the same items,
 * they are the list as it was when the last page was served. A pass that finds what the last checked one found needs
 * no check, so polling an unchanged list costs one pass.
 */
export class Pager {
  readonly #http: HttpClient;
  readonly #checked = new LRUCache<string, string>({ max: MAX_CHECKED_LISTS });

  constructor(http: HttpClient) {
    this.#http = http;
  }

  async read(listing: Listing, signal: AbortSignal): Promise<JsonObject[]> {
    let candidate: Pass | undefined;
    let inconsistency = "";
    for (let passes = 0; passes < MAX_PASSES; passes++) {
      const pass = await this.#readPass(listing, candidate, inconsistency !== "", signal);
      if (pass.inconsistency === undefined && this.#isComplete(listing, pass, pass === candidate)) return pass.rows;
      inconsistency =
        pass.inconsistency ??
        (candidate ? `its pages held other rows each time${listing.advice ?? ""}` : inconsistency);
      candidate = pass.inconsistency === undefined ? pass : undefined;
    }
    throw new Error(`${listing.url.pathname} could not be read whole in ${MAX_PASSES} tries: ${inconsistency}`);
  }

  #isComplete(listing: Listing, { pages, rows }: Pass, confirmed: boolean): boolean {
    if (listing.movement === "none" || pages.length <= 1) return true;
    // Any rows will do under a limit, if they are known to be different ones.
    if (listing.key && rows.length >= (listing.limit ?? Number.POSITIVE_INFINITY)) return true;
    const name = digest(`${listing.url.href} ${Object.keys(rows[0] ?? {})}`);
    const content = digest(pages.map((page) => digest(page.join())).join());
    if (confirmed) this.#checked.set(name, content);
    return this.#checked.get(name) === content;
  }

  /** Returns `candidate` itself as soon as it has been proved complete. */
  async #readPass(listing: Listing, candidate: Pass | undefined, fresh: boolean, signal: AbortSignal): Promise<Pass> {
    const pass: Pass = { rows: [], pages: [] };
    const proves = candidate && verifierOf(candidate, listing);
    const shifts = listing.movement === "shift";
    const keys = new Set<string>();
    let linkIsOld = false;
    let announced: number | undefined;
    let items = 0;
    let size = 0;

    try {
      for await (const page of pagesOf(this.#http, listing, signal, fresh)) {
        const identities: string[] = [];
        for (const item of page.items) {
          const key = listing.key?.(item);
          if (key !== undefined && keys.size === keys.add(key).size) {
            if (shifts) continue;
            return { ...pass, inconsistency: `the row with the key ${key.slice(0, 100)} came twice` };
          }
          const row = listing.row(item);
          const text = JSON.stringify(row ?? null);
          identities.push(key ?? text);
          items++;
          size += sizeOf(text);
          if (row) pass.rows.push(row);
        }
        checkSize(size, this.#http.limits);
        if (candidate && proves?.(identities.sort(), pass.pages.length)) return candidate;
        pass.pages.push(identities.sort());
        // Items that were added to pages already read count in later totals, but do not make this pass short.
        announced = shifts
          ? Math.min(announced ?? Number.POSITIVE_INFINITY, page.total ?? 0)
          : (page.total ?? announced);
        if (pass.rows.length >= (listing.limit ?? Number.POSITIVE_INFINITY) || listing.enough?.(page)) return pass;
        if (page.unfinished !== undefined) {
          // Only the replies of several pages can disagree because the list changed.
          if (pass.pages.length > 1) return { ...pass, inconsistency: page.unfinished };
          throw new Error(`${listing.url.pathname}: ${page.unfinished}`);
        }
        linkIsOld = page.notModified;
      }
    } catch (error) {
      if (!(error instanceof HttpError)) throw error;
      if (pass.pages.length === 0 && listing.absent?.(error)) return pass;
      // The link of an unchanged page may have expired, or lead to a page that is no more.
      if (linkIsOld && DEAD_LINK.includes(error.status)) return { ...pass, inconsistency: error.message };
      throw error;
    }

    if (listing.capped?.(items)) {
      throw new Error(
        `${listing.url.pathname} ends after ${items} rows, where the service cuts lists off, so there may be more${listing.capAdvice ?? ""}`,
      );
    }
    const whole = announced === undefined || (shifts ? items >= announced : items === announced);
    return whole ? pass : { ...pass, inconsistency: `it announced ${announced} rows and gave ${items}` };
  }
}
