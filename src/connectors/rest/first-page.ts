// Pages that are numbered from 0 lose the first of them to a table that leaves `first` at its default.
import { isDeepStrictEqual } from "node:util";
import { messageOf } from "../../protocol/errors.js";
import type { HttpClient, Reply } from "../http/client.js";
import { isEmpty, valueAt } from "../http/json.js";
import { HttpError } from "../http/reply.js";
import { hintsOf, IF_FROM_ZERO } from "./paging.js";
import type { RestTable } from "./settings.js";

const NEEDS_NUMBER = [400, 404, 422];

/**
 * Gives a check of the reply to page 1, which throws if a page comes before it. A reply that calls itself page 1 does
 * not tell, so the list is asked for without a number, until one such reply has settled it for the table.
 */
export function firstPageCheck(table: RestTable, http: HttpClient) {
  const { paging } = table;
  let isSettled = false;
  const hintsIn = (reply: Reply) => hintsOf(table, reply, []);
  const positionIn = (reply: Reply) => hintsIn(reply).find((hint) => hint.kind === "position");

  return async (reply: Reply | undefined, signal: AbortSignal): Promise<void> => {
    if (!reply || paging?.style !== "page" || paging.first !== undefined) return;
    const failure = (reason: string) =>
      new Error(`${reply.url.pathname}: ${reason} (${IF_FROM_ZERO} in "paging"; if not, "first": 1)`);
    const previous = hintsIn(reply).find(({ kind }) => kind === "previous");
    if (previous) throw failure(`${previous.shown} shows that a page comes before page 1`);
    const position = positionIn(reply);
    if (isSettled || !position?.number) return;

    const url = new URL(reply.url);
    url.searchParams.delete(paging.param);
    const start = await http.get(url, signal, { anyContent: true }).catch((error) => {
      if (error instanceof HttpError && NEEDS_NUMBER.includes(error.status)) return undefined;
      signal.throwIfAborted();
      throw failure(
        `the request without "${paging.param}", for the number of the first page, failed: ${messageOf(error)}`,
      );
    });
    const number = start && positionIn(start)?.number;
    if (start && number !== undefined && number < position.number) {
      const rows = valueAt(start.body, table.rows);
      if (isEmpty(rows)) return;
      // Some services that count from 1 report a missing number as 0.
      if (!isDeepStrictEqual(rows, valueAt(reply.body, table.rows)))
        throw failure(
          `the list starts where ${position.shown} is ${number}, but the read starts at ${position.number}`,
        );
    }
    isSettled = true;
  };
}
