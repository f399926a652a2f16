import type { Queries, Rows } from "../../../service/queries.js";
import type { BatchRequest } from "../../../service/result-set.js";
import type { Method, QueryDefaults } from "../dialect.js";
import * as p from "../params.js";
import { nativeInputs } from "./inputs.js";
import type { Peer } from "./peer.js";
import { classicRows } from "./rows.js";
import { inputSignatureOf, signatureOf } from "./types.js";

const partial = ({ limit, timelimit }: BatchRequest): BatchRequest => ({ limit, timelimit, onExpiry: "rows" });

/** A batch that cannot be written closes its result, so that no later one follows a gap. */
export function classicBatch({ rows, exhausted, columns, handle }: Rows, queries: Queries, peer: Peer) {
  try {
    return { count: rows.length, exhausted, tuples: classicRows(rows, columns, peer.java) };
  } catch (error) {
    queries.results.close(handle);
    throw error;
  }
}

/** Java fails on a member that it does not know, and on a batch that precedes its signature. Keep both as they are. */
export function queryMethods(queries: Queries, defaults: QueryDefaults, peer: Peer): Record<string, Method> {
  const batchOf = (rows: Rows) => classicBatch(rows, queries, peer);
  return {
    "execute-query": p.method({ ...p.QUERY, ...p.BATCH }, async (params, context) => {
      const rows = await queries.execute(defaults.queryOf(params), partial(params), context);
      return { signature: signatureOf(rows.columns), handle: rows.handle, batch: batchOf(rows) };
    }),
    "next-resultset-batch": p.method({ handle: p.handle, ...p.BATCH }, async (params, context) => {
      const batch = batchOf(await queries.nextBatch(params.handle, partial(params), context));
      return peer.java ? batch : { batch };
    }),
    validate: p.method(p.QUERY, (params, context) =>
      queries.validate(defaults.queryOf(params), context).then(() => "ok"),
    ),
    "prepare-query": p.method({ ...p.QUERY, ...p.PARAMETER_TYPES, ...p.BATCH }, async (params, context) => {
      const request = { query: defaults.queryOf(params), parameterTypes: params["parameter-types"] };
      const { handle, statement } = await queries.prepare(request, params, context);
      return {
        handle,
        signature: signatureOf(statement.columns),
        inputSignature: inputSignatureOf(statement.parameters, peer.java),
        usesNamedParameters: statement.usesNamedParameters,
      };
    }),
    "create-resultset": p.method(
      { handle: p.handle, inputs: p.inputs.default([]), ...p.BATCH },
      async (params, context) => {
        const prepared = queries.prepared.get(params.handle);
        const inputs = nativeInputs(params.inputs, prepared.statement.parameters, peer.java);
        const rows = await queries.executePrepared(params.handle, inputs, partial(params), context);
        return { handle: rows.handle, batch: batchOf(rows) };
      },
    ),
  };
}
