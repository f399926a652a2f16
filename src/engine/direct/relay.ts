import type { Batch } from "../../connectors/contract.js";
import type { Shape } from "../../duckdb/database.js";
import type { Ids } from "../../plan/ids.js";
import { memoize } from "../../plan/memoize.js";
import type { Query } from "../../plan/plan.js";
import { linkedController, onAbort } from "../../util/abort.js";
import type { ActiveConnector } from "../connectors/active-connectors.js";
import { runQuery } from "../execution/requests.js";
import type { Environment } from "../execution/run.js";
import { copyText } from "../execution/spool.js";
import type { RunPlan } from "../planner/steps.js";
import type { JsonRows } from "../rows.js";
import { Backlog } from "./backlog.js";
import { Transcoder } from "./transcoder.js";

/** A result that is smaller is fetched whole before any row is given. */
const BLOCK_BYTES = 1 << 18;
const NEWLINE = 10;

/** A query whose rows, as one source gives them, are the result. */
export interface Relay {
  readonly active: ActiveConnector;
  readonly query: Query;
  readonly transcoder: Transcoder;
}

/** Undefined if the plan leaves anything for DuckDB to do. */
export const relayOf = memoize(
  ({ steps, local, outputs, ids }: RunPlan, shape: Shape["columns"]): Relay | undefined => {
    const [step, another] = steps;
    if (step?.kind !== "query" || another || local !== step.leaf || !outputs) return undefined;
    const { active } = step;
    const query = { plan: step.leaf.query.plan, outputs };
    const transcoder = transcoderFor(active, query, ids, shape);
    return transcoder?.isQuick && active.source.translate?.(query).ok ? { active, query, transcoder } : undefined;
  },
);

/** Undefined unless the query's outputs have the types that the result was promised with. */
export function transcoderFor(
  active: ActiveConnector,
  { outputs }: Query,
  ids: Ids,
  shape: Shape["columns"],
): Transcoder | undefined {
  const columns = outputs.flatMap((output, at) => {
    const structure = shape[at]?.structure;
    return structure?.type === output.type
      ? { label: `${active.name}.${ids.show(output)}`, type: output.type, structure }
      : [];
  });
  return columns.length === outputs.length && columns.length === shape.length ? new Transcoder(columns) : undefined;
}

/** Yields the rows while the source is still sending them. It ends only after the source has said that they are all. */
export async function* relayRows(
  relay: Relay,
  environment: Environment,
  signal: AbortSignal,
): AsyncGenerator<JsonRows, void> {
  const backlog = new Backlog(environment);
  const life = linkedController(signal);
  onAbort(life.signal, () => backlog.fail(life.signal.reason));
  fill(backlog, relay, life.signal).catch((error: unknown) => life.abort(error));
  try {
    for (let block = await backlog.take(); block; block = await backlog.take()) {
      const rows = relay.transcoder.quickly(block);
      if (rows) yield rows;
      else yield* relay.transcoder.throughEngine(block, environment, signal);
    }
  } finally {
    life.abort(ENDED);
    life.detach();
    await backlog.close();
  }
}

const ENDED = new Error("the query has ended");

async function fill(backlog: Backlog, relay: Relay, signal: AbortSignal): Promise<void> {
  let pieces: Uint8Array[] = [];
  let size = 0;
  for await (const batch of batchesOf(relay, signal)) {
    if (batch.kind === "file") throw new Error("a source that runs a query has to send its rows");
    const bytes = batch.kind === "bytes" ? batch.bytes : copyText(batch.columns, relay.query.outputs.length);
    // A large batch is cut, so that its blocks stay small.
    for (let from = 0; from < bytes.length; ) {
      const end = bytes.indexOf(NEWLINE, from + Math.max(0, BLOCK_BYTES - size)) + 1;
      const piece = bytes.subarray(from, end || bytes.length);
      pieces.push(piece);
      size += piece.length;
      from += piece.length;
      if (end === 0) continue;
      await backlog.put(Buffer.concat(pieces));
      [pieces, size] = [[], 0];
    }
  }
  const rest = Buffer.concat(pieces);
  if (size > 0 && rest.at(-1) !== NEWLINE) throw new Error("the source stopped in the middle of a row");
  if (size > 0) await backlog.put(rest);
  backlog.end();
}

/** Names the source in whatever it throws. */
async function* batchesOf({ active, query }: Relay, signal: AbortSignal): AsyncGenerator<Batch> {
  try {
    const reader = await active.source.read(signal, { scanned: [], runs: true });
    try {
      yield* runQuery(reader, query, signal);
    } finally {
      void reader.close();
    }
  } catch (error) {
    signal.throwIfAborted();
    throw active.failure(error);
  }
  // A read that ends because it was stopped has not given every row.
  signal.throwIfAborted();
}
