import { NEVER } from "../../util/abort.js";
import type { HttpClient } from "../http/client.js";
import { type Json, type JsonObject, textAt } from "../http/json.js";
import { flagAt, itemsAt, nextOrFail, type Paging, pagesOf } from "../http/pages.js";
import { HttpError } from "../http/reply.js";
import { checkSize, idOf, rowReader, sizeOf } from "../http/rows.js";
import { type TtlCache, ttlCache } from "../http/ttl-cache.js";
import { ALL_TICKETS, type Api, isDeleted } from "./api.js";
import { ticketColumns } from "./columns.js";

/** Beyond this many, asking for tickets one by one costs more than reading them all. */
const MAX_SINGLE_READS = 100;
const ONLY_OPEN = "a query with status IN ('new', 'open', 'pending', 'hold', 'solved') does not need them";

const toRow = rowReader(ticketColumns);

/**
 * All of an account's tickets.
 *
 * The ticket list is current, but loses tickets when they are archived. The incremental export has them all, but lags
 * by a minute and allows few requests. So the list is read each time, and the export, which is followed from where it
 * last ended, adds the archived ones. A ticket that leaves the list counts as deleted only once Zendesk says so.
 */
export class Tickets {
  readonly #api: Api;
  readonly #exporter: HttpClient;
  readonly #exportSyncs: TtlCache<void>;
  /** Every ticket that is known to exist. A closed one that the list did not have has its row, as others may change. */
  readonly #known = new Map<string, JsonObject | undefined>();
  #size = 0;
  #cursor: string | undefined;

  /** `exporter` is a client of its own, so that a wait for the export's rate limit holds up nothing else. */
  constructor(api: Api, exporter: HttpClient, exportEvery: number) {
    this.#api = api;
    this.#exporter = exporter;
    this.#exportSyncs = ttlCache(exportEvery);
  }

  /** All but the archived tickets, which are closed. */
  listed(limit: number | undefined, signal: AbortSignal): Promise<JsonObject[]> {
    return this.#api.list("/tickets", "tickets", { row: toRow, limit }, signal);
  }

  async all(limit: number | undefined, signal: AbortSignal): Promise<JsonObject[]> {
    const listed = await this.listed(limit, signal);
    if (limit !== undefined && listed.length >= limit) return listed;
    await this.#exportSyncs.get("", () => this.#syncExport(), signal);

    // No wait until both lists are made, since other reads change what is known.
    const ids = new Set(listed.map(idOf));
    for (const id of ids) this.#put(id, undefined);
    const unlisted = [...this.#known].filter(([id]) => !ids.has(id));
    const archived = unlisted.flatMap(([, row]) => (row ? [row] : []));
    const unsure = unlisted.flatMap(([id, row]) => (row ? [] : [id]));

    const found = await this.#confirm(unsure, await this.#api.showMany("tickets", unsure, signal), signal);
    for (const id of unsure) this.#remove(id);
    for (const ticket of found) this.#apply(ticket);
    return [...listed, ...archived, ...found.map(toRow)];
  }

  async withIds(ids: readonly string[], signal: AbortSignal): Promise<JsonObject[]> {
    const found = await this.#api.showMany("tickets", ids, signal);
    if (ids.length - found.length <= MAX_SINGLE_READS) return (await this.#confirm(ids, found, signal)).map(toRow);
    const wanted = new Set(ids);
    return (await this.all(undefined, signal)).filter((row) => wanted.has(idOf(row)));
  }

  /** Adds to `found` those of `ids` that do exist. Only a read of one ticket says that it does not. */
  async #confirm(ids: readonly string[], found: readonly Json[], signal: AbortSignal): Promise<Json[]> {
    const have = new Set(found.map(idOf));
    const all = [...found];
    for (const id of ids) {
      const ticket = have.has(id) ? undefined : await this.#api.showTicket(id, signal);
      if (ticket) all.push(ticket);
    }
    return all;
  }

  /** Follows the export to its end, even if the query that started it aborts. After a failure, the next call resumes. */
  async #syncExport(): Promise<void> {
    const at = (cursor: string | undefined) =>
      this.#exporter.url("/incremental/tickets/cursor.json", {
        ...(cursor ? { cursor } : { start_time: "0" }),
        ...ALL_TICKETS,
      });
    const page: Paging["page"] = (reply) => {
      const items = itemsAt(reply, ["tickets"]);
      const cursor = textAt(reply.body, "after_cursor");
      const next = flagAt(reply, ["end_of_stream"]) ? undefined : at(nextOrFail(cursor, reply, "cursor"));
      for (const ticket of items) this.#apply(ticket);
      this.#cursor = cursor || this.#cursor;
      return { items, next };
    };
    try {
      checkSize(this.#size, this.#exporter.limits);
      for await (const _ of pagesOf(this.#exporter, { url: at(this.#cursor), page, cacheable: () => false }, NEVER)) {
        checkSize(this.#size, this.#exporter.limits);
      }
    } catch (error) {
      // Zendesk no longer takes the cursor, so the next try starts over.
      if (error instanceof HttpError && [400, 422].includes(error.status)) this.#cursor = undefined;
      throw new Error(`archived tickets could not be read: ${(error as Error).message} (${ONLY_OPEN})`);
    }
  }

  #apply(ticket: Json): void {
    if (isDeleted(ticket)) this.#remove(idOf(ticket));
    else this.#put(idOf(ticket), textAt(ticket, "status") === "closed" ? toRow(ticket) : undefined);
  }

  #put(id: string, row: JsonObject | undefined): void {
    this.#remove(id);
    this.#known.set(id, row);
    this.#size += sizeOf(JSON.stringify(row ?? id));
  }

  #remove(id: string): void {
    if (this.#known.has(id)) this.#size -= sizeOf(JSON.stringify(this.#known.get(id) ?? id));
    this.#known.delete(id);
  }
}
