import { setImmediate, setTimeout } from "node:timers/promises";
import type { DuckDBDataChunk, DuckDBPendingResult, DuckDBResult } from "@duckdb/node-api";
import { Semaphore } from "../util/semaphore.js";
import { DuckDbError } from "./error.js";
import { duckdb } from "./library.js";

// A call into DuckDB holds a thread of Node's pool until it returns. Calls that may take long get a share of the
// pool only, so that the rest stays free for files, name look-ups and short statements.
const POOL_SIZE = Number(process.env.UV_THREADPOOL_SIZE) || 4;
const statementThreads = new Semaphore(Math.floor(POOL_SIZE / 4));
const fetchThreads = new Semaphore(Math.max(1, Math.floor(POOL_SIZE / 2)));

/** Runs a started statement to its end, or a streamed one to its first rows. */
export async function awaitResult(pending: DuckDBPendingResult): Promise<DuckDBResult> {
  while (!statementThreads.tryAcquire()) {
    // No thread to spare: work on it here, a slice at a time.
    const state = pending.runTask();
    if (state === duckdb.DuckDBPendingResultState.RESULT_READY) return pending.getResult();
    await (state === duckdb.DuckDBPendingResultState.NO_TASKS_AVAILABLE ? setTimeout(1) : setImmediate());
  }
  try {
    return await pending.getResult();
  } finally {
    statementThreads.release();
  }
}

/** A streamed result that ended early. DuckDB does not say why; running the statement unstreamed does. */
export class BrokenStream extends DuckDbError {
  constructor() {
    super("Unknown", "the query failed after its first rows");
  }
}

/** The next chunk, or undefined at the true end of the result. */
export async function fetchChunk(result: DuckDBResult, signal: AbortSignal): Promise<DuckDBDataChunk | undefined> {
  const chunk = await (result.isStreaming ? fetchThreads.use(() => result.fetchChunk(), signal) : result.fetchChunk());
  if (chunk && chunk.rowCount > 0) return chunk;
  // A stream that fails midway just ends, with no exception.
  if (result.returnType === duckdb.ResultReturnType.INVALID) throw new BrokenStream();
  return undefined;
}
