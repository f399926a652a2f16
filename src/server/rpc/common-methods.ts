import type { Message } from "../../protocol/messages.js";
import type { TableListing, WireType } from "../../protocol/types.js";
import type { Queries, Rows } from "../../service/queries.js";
import type { Link, Method, QueryDefaults } from "./dialect.js";
import * as p from "./params.js";
import { runtime } from "./runtime.js";

/** What a dialect decides in the methods that all of them have. */
export interface Encoding {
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
export function commonMethods({ service }: Link, defaults: QueryDefaults, encoding: Encoding) {
  const { queries, polled, admin } = service;
  return {
    "close-resultset": p.method({ handle: p.anything }, ({ handle }) => queries.results.close(handle)),
    "release-query": p.method({ handle: p.anything }, ({ handle }) => queries.prepared.close(handle)),
    "close-polled-query": p.method({ handle: p.anything }, ({ handle }) => polled.handles.close(handle)),
    "next-resultset-incremental": pushBatch(queries, encoding),
    "activate-connector": p.method(ACTIVATION, (params, context) =>
      admin.activateConnector(params.name, params["json-data"] ?? params.json_data, context),
    ),
    "deactivate-connector": p.method({ name: p.text }, ({ name }, context) => admin.deactivateConnector(name, context)),
    "list-active-connectors": (_, context) => admin.listConnectors(context),
    reldata2017: async (_, context) => relationsOf(await queries.listTables(context), encoding.typeName),
    // `sql-mode` changes nothing, since names always ignore case.
    "set-global-default": p.method(DEFAULTS, (params) => {
      defaults.language = params.language ?? defaults.language;
      defaults.sqlNamespace = params["sql-namespace"] ?? defaults.sqlNamespace;
    }),
    runtime,
    noop: () => null,
  } satisfies Record<string, Method>;
}

/** One batch for each request. It is read before the reply, since a pushed batch has no way to carry an error. */
function pushBatch(queries: Queries, { batchOf, send }: Encoding): Method {
  return p.method(INCREMENTAL, async (params, context) => {
    const { handle, method, "notify-timelimit": wait } = params;
    const limits = [params.limit, params["notify-limit"] || undefined].filter((limit) => limit !== undefined);
    const limit = limits.length > 0 ? Math.min(...limits) : undefined;
    const timelimit = wait === undefined ? undefined : Math.max(wait, MIN_WAIT_S);
    let rows: Rows;
    do rows = await queries.nextBatch(handle, { limit, timelimit, onExpiry: "any" }, context);
    while (rows.rows.length === 0 && !rows.exhausted && limit !== 0);
    const batch = batchOf(rows);
    context.afterReply(() => send({ method, params: { handle, ...batch } }));
  });
}

/** The result of `reldata2017`: a group for each connector, as `[name, icon, relation, ...]`. */
function relationsOf(tables: readonly TableListing[], typeName: Encoding["typeName"]): unknown[][] {
  const uses = new Map<string, number>();
  for (const { name } of tables) uses.set(name.toUpperCase(), (uses.get(name.toUpperCase()) ?? 0) + 1);
  const groups = new Map<string, unknown[]>();
  for (const { connector, schema, name, columns, required, description, error } of tables) {
    const isPlain = schema === undefined && uses.get(name.toUpperCase()) === 1;
    const group = groups.get(connector) ?? [connector.toUpperCase(), ""];
    groups.set(connector, group);
    group.push([
      (isPlain ? name : [connector, schema ?? [], name].flat().join(".")).toUpperCase(),
      columns.map((column) => column.name.toUpperCase()),
      columns.map(({ type, sqlType }) => (type === "CASESENSITIVE" ? "STRING" : typeName(type, sqlType))),
      error ?? (required.length > 0 ? `Needs a value for ${required.join(", ").toUpperCase()}.` : ""),
      columns.map(({ type }) => (type === "CASESENSITIVE" ? "STRING=" : "=")),
      description ?? "",
    ]);
  }
  return [...groups.values()];
}
