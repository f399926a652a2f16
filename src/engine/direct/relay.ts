import { type FileHandle, open, rm } from "node:fs/promises";
import type { Batch } from "../../connectors/contract.js";
import type { StatementDescription } from "../../duckdb/database.js";
import type { Ids } from "../../plan/ids.js";
import type { Query } from "../../plan/plan.js";
import { linkedController, NEVER, onAbort } from "../../util/abort.js";
import { memoize } from "../../util/memoize.js";
import { Signal } from "../../util/signal.js";
import type { ActiveConnector } from "../connectors/active-connectors.js";
import { type DiskBudget, type Scratch, workFolderError } from "../disk-budget.js";
import { runQuery, withSourceErrors } from "../execution/fetch-step.js";
import type { EngineDeps } from "../execution/run.js";
import { copyText, NEWLINE } from "../execution/stage.js";
import type { RunPlan } from "../planner/steps.js";
import type { JsonRows } from "../rows.js";
import { Transcoder } from "./transcoder.js";

/** A result that is smaller is fetched whole before any row is given. */
const BLOCK_BYTES = 1 << 18;

/** A query whose rows, as one source gives them, are the result. */
export interface Relay {
  readonly active: ActiveConnector;
  readonly query: Query;
  readonly transcoder: Transcoder;
}

/** Undefined if the plan leaves anything for DuckDB to do. */
export const relayOf = memoize(
  ({ steps, local, outputs, ids }: RunPlan, shape: StatementDescription["columns"]): Relay | undefined => {
    const [step, another] = steps;
    if (step?.kind !== "query" || another || local !== step.leaf || !outputs) return undefined;
    const { active } = step;
    const query = { plan: step.leaf.query.plan, outputs };
    const transcoder = transcoderFor(active, query, ids, shape);
    return transcoder?.supportsAllTypes && active.source.translate?.(query).ok
      ? { active, query, transcoder }
      : undefined;
  },
);

/** Undefined unless the query's outputs have the types that the result was promised with. */
export function transcoderFor(
  active: ActiveConnector,
  { outputs }: Query,
  ids: Ids,
  shape: StatementDescription["columns"],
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
export async function* relayRows(relay: Relay, deps: EngineDeps, signal: AbortSignal): AsyncGenerator<JsonRows, void> {
  const backlog = new Backlog(deps);
  const controller = linkedController(signal);
  onAbort(controller.signal, () => backlog.fail(controller.signal.reason));
  fill(backlog, relay, controller.signal).catch((error: unknown) => controller.abort(error));
  try {
    for (let block = await backlog.take(); block; block = await backlog.take()) {
      const rows = relay.transcoder.transcode(block);
      if (rows) yield rows;
      else yield* relay.transcoder.viaDuckDb(block, deps, signal);
    }
  } finally {
    controller.abort(ENDED);
    controller.detach();
    await backlog.close();
  }
}

const ENDED = new Error("the query has ended");

async function fill(backlog: Backlog, relay: Relay, signal: AbortSignal): Promise<void> {
  let pieces: Uint8Array[] = [];
  let size = 0;
  for await (const batch of withSourceErrors(relay.active, undefined, () => batchesOf(relay, signal), signal)) {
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

async function* batchesOf({ active, query }: Relay, signal: AbortSignal): AsyncGenerator<Batch> {
  const reader = await active.source.read(signal, { scanned: [], runs: true });
  try {
    yield* runQuery(reader, query, signal);
  } finally {
    void reader.close();
  }
}

/** The most bytes that are buffered in memory. */
const BACKLOG_BYTES = 1 << 19;

type Block = Buffer | Readonly<{ position: number; length: number }>;

/**
 * Blocks of rows between a source and a reader. The source never waits for the reader: what does not fit in memory
 * goes to a file, so a slow reader holds no connection. One caller puts and one takes.
 */
class Backlog {
  readonly #path: string;
  readonly #disk: DiskBudget;
  readonly #blocks: Block[] = [];
  #inMemory = 0;
  #file: Promise<FileHandle> | undefined;
  #written = 0;
  #ended = false;
  #failure: Readonly<{ error: unknown }> | undefined;
  readonly #changed = new Signal();

  constructor({ scratchFile, disk }: Scratch) {
    this.#path = scratchFile();
    this.#disk = disk;
  }

  async put(bytes: Buffer): Promise<void> {
    if (this.#failure) throw this.#failure.error;
    if (this.#inMemory === 0 || this.#inMemory + bytes.length <= BACKLOG_BYTES) {
      this.#inMemory += bytes.length;
      this.#blocks.push(bytes);
    } else {
      const block = { position: this.#written, length: bytes.length };
      this.#written += bytes.length;
      this.#disk.acquire(this, bytes.length);
      await this.#append(bytes);
      this.#blocks.push(block);
    }
    this.#changed.notify();
  }

  /** Marks the end of the blocks. */
  end(): void {
    this.#ended = true;
    this.#changed.notify();
  }

  /** From now on `take` and `put` throw `error`. */
  fail(error: unknown): void {
    this.#failure ??= { error };
    this.#changed.notify();
  }

  /** The next block, or undefined after the last. */
  async take(): Promise<Buffer | undefined> {
    while (this.#blocks.length === 0 && !this.#ended && !this.#failure) await this.#changed.wait(NEVER);
    if (this.#failure) throw this.#failure.error;
    const block = this.#blocks.shift();
    if (!block || Buffer.isBuffer(block)) {
      this.#inMemory -= block?.length ?? 0;
      return block;
    }
    const bytes = Buffer.allocUnsafe(block.length);
    for (let filled = 0; filled < bytes.length; ) {
      const read = await (await this.#file)?.read(bytes, filled, bytes.length - filled, block.position + filled);
      if (!read?.bytesRead) throw new Error("the file that holds the result's rows was cut short");
      filled += read.bytesRead;
    }
    return bytes;
  }

  /** Never throws. */
  async close(): Promise<void> {
    this.fail(new Error("the rows are no longer wanted"));
    this.#blocks.length = 0;
    await this.#file?.then((handle) => handle.close().finally(() => rm(this.#path, { force: true }))).catch(() => {});
    this.#disk.release(this);
  }

  async #append(bytes: Buffer): Promise<void> {
    try {
      this.#file ??= open(this.#path, "ax+", 0o600);
      await (await this.#file).appendFile(bytes);
    } catch (error) {
      throw workFolderError(error, this.#path) ?? error;
    }
  }
}
