import type { BoundStatement, Cursor, JsonRow, PlanTable } from "../../../engine/statement.js";
import { ErrorCode, RpcError } from "../../../protocol/errors.js";
import type { QueryText } from "../../../protocol/types.js";
import { linkedController, onAbort } from "../../../util/abort.js";
import { Semaphore } from "../../../util/semaphore.js";
import { memoryOf, type Objects } from "../../objects.js";
import type { MemoryTable } from "../../tables/table.js";
import type { Pipeline } from "../../transactions/pipeline.js";
import type { Change } from "../../values/index.js";
import { View } from "../../views/view.js";
import { nameOf, type Strategy, type Views } from "../../views/views.js";
import type { CacheLease, DatabaseCache } from "./database-cache.js";

export interface Dependencies {
  readonly pipeline: Pipeline;
  readonly objects: Objects;
  readonly views: Views;
  readonly cache: DatabaseCache;
}

/**
 * A query over cached tables whose answer is maintained from its first read on. It does not keep its tables from being
 * evicted: it goes with them, and the next read builds it again. Whenever it has no view, the query is simply run.
 */
export class CachedResult {
  readonly query: QueryText;
  readonly bound: BoundStatement;
  readonly incremental: boolean;
  readonly #deps: Dependencies;
  readonly #strategy: Strategy;
  readonly #turn = new Semaphore(1);
  readonly #life = linkedController();
  #view: View | undefined;

  private constructor(query: QueryText, bound: BoundStatement, strategy: Strategy, deps: Dependencies) {
    this.query = query;
    this.bound = bound;
    this.incremental = strategy.compile().ok;
    this.#strategy = strategy;
    this.#deps = deps;
  }

  /** `bound` was prepared as `watched`. It reads no rows. */
  static async create(
    query: QueryText,
    bound: BoundStatement,
    deps: Dependencies,
    signal: AbortSignal,
  ): Promise<CachedResult> {
    const strategy = await deps.views.strategy({ bound, ordered: true }, signal);
    const [other] = strategy.polled;
    if (!other) return new CachedResult(query, bound, strategy, deps);
    const problem = `${nameOf(other)} is not cached, so a result over it cannot be kept current`;
    const data = { connector: other.connector, table: other.table.name };
    throw new RpcError(ErrorCode.invalidQuery, `${problem}; name it in its database's "cache" setting`, data);
  }

  /** The answer after every write that was reported before. */
  async read(signal: AbortSignal): Promise<Pick<BoundStatement, "columns" | "open">> {
    const link = linkedController(signal, this.#life.signal);
    try {
      const answer = this.incremental ? await this.#turn.use(() => this.#answer(link.signal), link.signal) : undefined;
      if (!answer) return this.bound;
      return { columns: this.bound.columns, open: () => cursorOver(answer.rows, answer.table) };
    } finally {
      link.detach();
    }
  }

  close(): undefined {
    this.#life.abort(new RpcError(ErrorCode.cancelled, "the cached query was closed"));
    this.#view?.close();
  }

  async #answer(signal: AbortSignal): Promise<{ rows: readonly Change[]; table: MemoryTable } | undefined> {
    const { cache } = this.#deps;
    const leases: CacheLease[] = [];
    const inputOf = async (table: PlanTable) => {
      const lease = memoryOf(table) || !cache.holds(table) ? undefined : await cache.borrow(table, signal);
      if (lease) leases.push(lease);
      return memoryOf(table) ?? lease?.table;
    };
    try {
      const inputs: MemoryTable[] = [];
      for (const table of this.#strategy.plan.tables) {
        const input = await inputOf(table);
        if (!input) return undefined;
        inputs.push(input);
      }
      return await this.#follow(inputs, leases, signal);
    } finally {
      for (const lease of leases) lease.release();
    }
  }

  async #follow(inputs: readonly MemoryTable[], leases: readonly CacheLease[], signal: AbortSignal) {
    const isNew = !this.#view;
    const view = this.#view ?? this.#createView(inputs, leases);
    try {
      if (isNew) await view.start(signal);
      signal.throwIfAborted();
      return { rows: await view.current(), table: view.output };
    } catch {
      // Running the query gives the answer that did not fit in memory, or the error in the user's terms.
      view.close();
      // It may have been closed before it had started.
      this.#deps.pipeline.detach(view);
      signal.throwIfAborted();
      return undefined;
    }
  }

  #createView(inputs: readonly MemoryTable[], leases: readonly CacheLease[]): View {
    const { objects, pipeline } = this.#deps;
    const { plan, compile } = this.#strategy;
    const stops: (() => void)[] = [];
    const view = new View({ bound: this.bound, plan, inputs, compile }, pipeline, {
      mirrors: [],
      check() {
        for (const table of plan.tables.flatMap((table) => memoryOf(table) ?? [])) objects.checkPresent(table);
      },
      release: () => {
        for (const stop of stops) stop();
        this.#view = undefined;
      },
    });
    view.label = "a cached query";
    this.#view = view;
    for (const { evicted } of leases) stops.push(onAbort(evicted, () => view.close()));
    return view;
  }
}

/** Rows that are all there need no waiting, and so none of the signals of the engine's cursor. */
function cursorOver(rows: readonly Change[], { codec }: MemoryTable): Cursor {
  let [at, copies] = [0, 0];
  let isClosed = false;
  return {
    async next(limit, _signal, { maxBytes = Number.POSITIVE_INFINITY } = {}) {
      if (isClosed) throw new RpcError(ErrorCode.cancelled, "the result set was closed");
      const batch: JsonRow[] = [];
      for (let bytes = 0; at < rows.length && batch.length < limit && bytes < maxBytes; ) {
        const { row, weight } = rows[at] as Change;
        const json = codec.toJson(row);
        batch.push(json);
        bytes += json.length;
        if (++copies === weight) [at, copies] = [at + 1, 0];
      }
      return { rows: batch, exhausted: at === rows.length };
    },
    async close() {
      isClosed = true;
    },
  };
}
