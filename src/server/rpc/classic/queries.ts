import type { BatchRequest } from "../../result-set.js";
import type { Rows, Session } from "../../session.js";
import type { Method } from "../dialect.js";
import * as p from "../params.js";
import { nativeInputs } from "./inputs.js";
import type { Peer } from "./peer.js";
import { classicRows } from "./rows.js";
import { inputSignatureOf, signatureOf } from "./types.js";

const partial = ({ limit, timelimit }: BatchRequest): BatchRequest => ({ limit, timelimit, onExpiry: "rows" });

/** A batch that cannot be written closes its result, so that no later one follows a gap. */
export function classicBatch({ rows, exhausted, columns, handle }: Rows, session: Session, peer: Peer) {
  try {
    return { count: rows.length, exhausted, tuples: classicRows(rows, columns, peer.java) };
  } catch (error) {
    session.resultSets.close(handle);
    throw error;
  }
}

/** Java fails on a member that it does not know, and on a batch that precedes its signature. Keep both as they are. */
export function queryMethods(session: Session, peer: Peer): Record<string, Method> {
  const batchOf = (rows: Rows) => classicBatch(rows, session, peer);
  return {
    "execute-query": p.method({ ...p.QUERY, ...p.BATCH }, async (params, call) => {
      const rows = await session.execute(session.queryOf(params), partial(params), call);
      return { signature: signatureOf(rows.columns), handle: rows.handle, batch: batchOf(rows) };
    }),
    "next-resultset-batch": p.method({ handle: p.handle, ...p.BATCH }, async (params, call) => {
      const batch = batchOf(await session.nextBatch(params.handle, partial(params), call));
      return peer.java ? batch : { batch };
    }),
    validate: p.method(p.QUERY, (params, call) => session.validate(session.queryOf(params), call).then(() => "ok")),
    "prepare-query": p.method({ ...p.QUERY, ...p.PARAMETER_TYPES, ...p.BATCH }, async (params, call) => {
      const request = { query: session.queryOf(params), parameterTypes: params["parameter-types"] };
      const { handle, statement } = await session.prepare(request, params, call);
      return {
        handle,
        signature: signatureOf(statement.columns),
        inputSignature: inputSignatureOf(statement.parameters, peer.java),
        usesNamedParameters: statement.usesNamedParameters,
      };
    }),
    "create-resultset": p.method(
      { handle: p.handle, inputs: p.inputs.default([]), ...p.BATCH },
      async (params, call) => {
        const prepared = session.preparedQueries.get(params.handle);
        const inputs = nativeInputs(params.inputs, prepared.statement.parameters, peer.java);
        const rows = await session.executePrepared(prepared, inputs, partial(params), call);
        return { handle: rows.handle, batch: batchOf(rows) };
      },
    ),
  };
}
