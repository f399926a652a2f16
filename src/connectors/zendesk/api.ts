import type { HttpClient } from "../http/client.js";
import { isObject, type Json, textAt, valueAt } from "../http/json.js";
import { type Listing, Pager } from "../http/pager.js";
import { flagAt, itemsAt, nextOrFail } from "../http/pages.js";
import { HttpError } from "../http/reply.js";
import { idOf } from "../http/rows.js";

const PAGE_SIZE = 100;

/** Without this, Zendesk leaves out the tickets of AI agents. */
export const ALL_TICKETS = { support_type_scope: "all" };

/** The parameters that make a list complete. An account can keep the users of its brands apart. */
const LIST_QUERIES: Readonly<Record<string, Readonly<Record<string, string>>>> = {
  tickets: { sort: "id", ...ALL_TICKETS },
  users: { brand_id: "all" },
};

/** Deleted records stay visible in some replies, under a mark that differs by type. */
export function isDeleted(item: Json): boolean {
  return (
    textAt(item, "status") === "deleted" || valueAt(item, ["active"]) === false || valueAt(item, ["deleted"]) === true
  );
}

/** Whether Zendesk says that the record does not exist. Any other 404 may be a wrong address. */
export const isGone = (error: unknown) => error instanceof HttpError && error.code === "RecordNotFound";

/** The ways to read Zendesk's records. `name` is the member of the reply that holds them, such as `tickets`. */
export class Api {
  readonly #http: HttpClient;
  readonly #pager: Pager;

  constructor(http: HttpClient) {
    this.#http = http;
    this.#pager = new Pager(http);
  }

  /** By cursor, which goes by a fixed key and, unlike an offset, past 10,000 records. */
  list(path: string, name: string, listing: Pick<Listing, "row" | "limit" | "absent">, signal: AbortSignal) {
    const at = (after?: string) =>
      this.#http.url(`${path}.json`, {
        "page[size]": String(PAGE_SIZE),
        ...LIST_QUERIES[name],
        "page[after]": after,
      });
    const page: Listing["page"] = (reply) => {
      const items = itemsAt(reply, [name]);
      // The last page may have a cursor too.
      if (!flagAt(reply, ["meta", "has_more"])) return { items };
      const cursor = textAt(reply.body, "meta", "after_cursor");
      return { items, next: nextOrFail(cursor ? at(cursor) : textAt(reply.body, "links", "next"), reply, "cursor") };
    };
    const row = (item: Json) => (isDeleted(item) ? undefined : listing.row(item));
    return this.#pager.read({ ...listing, url: at(), page, row, key: idOf, movement: "none" }, signal);
  }

  /** The records that have these ids, asked for a hundred at a time, side by side. */
  async showMany(name: string, ids: readonly string[], signal: AbortSignal): Promise<Json[]> {
    const parts = Array.from({ length: Math.ceil(ids.length / PAGE_SIZE) }, async (_, index) => {
      const asked = ids.slice(index * PAGE_SIZE, (index + 1) * PAGE_SIZE);
      const reply = await this.#http.get(this.#http.url(`/${name}/show_many.json`, { ids: asked.join() }), signal);
      return itemsAt(reply, [name]).filter((item) => asked.includes(idOf(item)) && !isDeleted(item));
    });
    return (await Promise.all(parts)).flat();
  }

  /** Undefined if there is no such ticket. */
  async showTicket(id: string, signal: AbortSignal): Promise<Json | undefined> {
    try {
      const { body } = await this.#http.get(this.#http.url(`/tickets/${encodeURIComponent(id)}.json`), signal);
      const ticket = valueAt(body, ["ticket"]);
      if (!isObject(ticket)) throw new Error(`the reply for ticket ${id} has no "ticket"`);
      return isDeleted(ticket) ? undefined : ticket;
    } catch (error) {
      if (isGone(error)) return undefined;
      throw error;
    }
  }
}
