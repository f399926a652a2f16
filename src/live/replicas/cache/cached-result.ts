import type { BoundStatement, Cursor, JsonRow, PlanTable } from "../../../engine/statement.js";
import { ErrorCode, RpcError } from "../../../protocol/errors.js";
import type { QueryText } from "../../../protocol/types.js";
import { linkedController, onAbort } from "../../../util/abort.js";
import { Semaphore } from "../../../util/semaphore.js";
import { memoryOf, nameOf } from "../../tables/scan.js";
import type { MemoryTable } from "../../tables/table.js";
import type { Change } from "../../values/index.js";
import type { InputRequest, QueryInputs } from "../replica.js";
import type { CacheLease } from "./cached-source.js";
import type { DatabaseCache } from "./database-cache.js";

/** The part of a view that a cached result uses. */
interface ResultView {
  label: string;
  readonly output: MemoryTable;
  start(signal: AbortSignal): Promise<void>;
  current(): Promise<readonly Change[]>;
  close(): void;
}

interface Strategy extends InputRequest {
  createView(inputs: QueryInputs): ResultView;
}

export interface Dependencies {
  readonly views: {
    strategy(request: { bound: BoundStatement; ordered: true }, signal: AbortSignal): Promise<Strategy>;
  };
  readonly cache: DatabaseCache;
}

/**
 * A query over cached tables whose result is maintained from its first read on. It does not keep its tables from being
 * evicted: it goes with them, and the next read builds it again. Whenever it has no view, the query is simply run.
 */
export class CachedResult {
  readonly query: QueryText;
  readonly bound: BoundStatement;
  readonly incremental: boolean;
  readonly #deps: Dependencies;
  readonly #strategy: Strategy;
  readonly #mutex = new Semaphore(1);
  readonly #life = linkedController();
  #view: ResultView | undefined;

  private constructor(query: QueryText, bound: BoundStatement, strategy: Strategy, deps: Dependencies) {
    this.query = query;
    this.bound = bound;
    this.incremental = strategy.incremental;
    this.#strategy = strategy;
    this.#deps = deps;
  }

  /** `bound` was prepared as `watched`. No rows are read yet. */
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

  /** The result after every write that was reported before. */
  async read(signal: AbortSignal): Promise<Pick<BoundStatement, "columns" | "open">> {
    const link = linkedController(signal, this.#life.signal);
    try {
      const result = this.incremental
        ? await this.#mutex.use(() => this.#currentResult(link.signal), link.signal)
        : undefined;
      if (!result) return this.bound;
      return { columns: this.bound.columns, open: () => cursorOver(result.rows, result.table) };
    } finally {
      link.detach();
    }
  }

  close(): undefined {
    this.#life.abort(new RpcError(ErrorCode.cancelled, "the cached query was closed"));
    this.#view?.close();
  }

  async #currentResult(signal: AbortSignal): Promise<{ rows: readonly Change[]; table: MemoryTable } | undefined> {
    const { cache } = this.#deps;
    const leases: CacheLease[] = [];
    const inputOf = async (table: PlanTable) => {
      const lease = memoryOf(table) || !cache.covers(table) ? undefined : await cache.borrow(table, signal);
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
      // Running the query gives the result that did not fit in memory, or the error in the user's terms.
      view.close();
      signal.throwIfAborted();
      return undefined;
    }
  }

  #createView(inputs: readonly MemoryTable[], leases: readonly CacheLease[]): ResultView {
    const stops: (() => void)[] = [];
    const release = () => {
      for (const stop of stops) stop();
      this.#view = undefined;
    };
    const view = this.#strategy.createView({ tables: inputs, bytes: 0, release });
    view.label = "a cached query";
    this.#view = view;
    for (const { evicted } of leases) stops.push(onAbort(evicted, () => view.close()));
    return view;
  }
}

/** A cursor over rows in memory. It never waits, so it ignores the signals that the engine's cursor takes. */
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
