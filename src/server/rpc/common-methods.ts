import type { Message } from "../../protocol/messages.js";
import type { WireType } from "../../protocol/types.js";
import type { Rows, Session } from "../session.js";
import type { Method } from "./dialect.js";
import * as p from "./params.js";
import { relationsOf } from "./relations.js";
import { runtime } from "./runtime.js";

/** What a dialect decides in the methods that all of them have. */
export interface Spelling {
  typeName(type: WireType, sqlType: string): string;
  batchOf(rows: Rows): object;
  send(message: Message): void;
}

const DEFAULTS = { "sql-mode": p.anything, "sql-namespace": p.text.optional(), language: p.language.optional() };
const ACTIVATION = { name: p.text, "json-data": p.anything, json_data: p.anything };
const INCREMENTAL = {
  handle: p.handle,
  method: p.text,
  limit: p.rowCount.optional(),
  "notify-limit": p.rowCount.optional(),
  "notify-timelimit": p.seconds.or(p.rowCount).optional(),
};
/** How often a pushed batch looks for a first row, at most. */
const MIN_WAIT_S = 0.02;

/** The methods that take the same parameters in every dialect. */
export function commonMethods(session: Session, spelling: Spelling) {
  return {
    "close-resultset": p.method({ handle: p.anything }, ({ handle }) => session.resultSets.close(handle)),
    "release-query": p.method({ handle: p.anything }, ({ handle }) => session.preparedQueries.close(handle)),
    "close-polled-query": p.method({ handle: p.anything }, ({ handle }) => session.polledQueries.close(handle)),
    "next-resultset-incremental": pushBatch(session, spelling),
    "activate-connector": p.method(ACTIVATION, (params, call) =>
      session.activateConnector(params.name, params["json-data"] ?? params.json_data, call),
    ),
    "deactivate-connector": p.method({ name: p.text }, ({ name }) => session.durable.connectors.deactivate(name)),
    "list-active-connectors": async (_, call) => {
      await session.connectors.settled(call.signal);
      return session.connectors.list().map(({ name }) => name);
    },
    reldata2017: async (_, call) => relationsOf(await session.listTables(call), spelling.typeName),
    // `sql-mode` changes nothing, since names always ignore case.
    "set-global-default": p.method(DEFAULTS, (params) => {
      session.language = params.language ?? session.language;
      session.sqlNamespace = params["sql-namespace"] ?? session.sqlNamespace;
    }),
    runtime,
    noop: () => null,
  } satisfies Record<string, Method>;
}

/** One batch for each request. It is read before the reply, since a pushed batch has no way to carry an error. */
function pushBatch(session: Session, { batchOf, send }: Spelling): Method {
  return p.method(INCREMENTAL, async (params, call) => {
    const { handle, method, "notify-timelimit": wait } = params;
    const limits = [params.limit, params["notify-limit"] || undefined].filter((limit) => limit !== undefined);
    const limit = limits.length > 0 ? Math.min(...limits) : undefined;
    const timelimit = wait === undefined ? undefined : Math.max(wait, MIN_WAIT_S);
    let rows: Rows;
    do rows = await session.nextBatch(handle, { limit, timelimit, onExpiry: "any" }, call);
    while (rows.rows.length === 0 && !rows.exhausted && limit !== 0);
    const batch = batchOf(rows);
    call.afterReply(() => send({ method, params: { handle, ...batch } }));
  });
}
