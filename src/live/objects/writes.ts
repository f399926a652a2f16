import type { FoundTable } from "../../engine/catalog/catalog.js";
import { ErrorCode, messageOf, RpcError } from "../../protocol/errors.js";
import { applyChange, insertRow, type RowChange } from "../ingest/row-reader.js";
import { LIVE, nameParts, schemaError } from "../names.js";
import type { DatabaseCache } from "../replicas/cache/database-cache.js";
import { writeInstant } from "../storage/records.js";
import type { Transaction } from "../transactions/transaction.js";
import { Codec, type Int, type Row } from "../values/index.js";
import type { Dependencies as ObjectDependencies } from "./definitions.js";
import type { Source } from "./source.js";

const INSTANT = new Codec("TIMESTAMP");
const PREFIX = new RegExp(`^${LIVE}\\.`, "i");

export type TableChange = Omit<RowChange, "number"> & Readonly<{ table: string }>;

/** Enqueues a prepared write synchronously, and resolves when the write is durable. */
export type Write<T> = () => Promise<T>;

export interface Dependencies extends Pick<ObjectDependencies, "engine" | "pipeline" | "objects"> {
  readonly cache: DatabaseCache;
}

/** Clients' writes to sources and cached tables. Each call is one transaction. */
export class Writes {
  readonly #deps: Dependencies;

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  source(name: string): Source {
    return this.#deps.objects.find(name.replace(PREFIX, ""), "source");
  }

  /** `read` is called within the transaction, so that waiting calls hold only their unparsed rows. */
  async insert(source: Source, read: () => readonly Row[]): Promise<number> {
    const counts = new Map([[source, 0]]);
    return this.#write(counts, (txn) => {
      const rows = read();
      for (const [at, row] of rows.entries()) insertRow(txn, source.table, source.reader, row, at + 1);
      counts.set(source, rows.length);
      return rows.length;
    });
  }

  /** Finds the tables of the changes, each of which is a source or a cached table. */
  async prepare(changes: readonly TableChange[], signal: AbortSignal): Promise<Write<number>> {
    const targets = new Map<string, Source | FoundTable>();
    const counts = new Map<Source, number>();
    const cached = new Map<string, { table: FoundTable; changes: RowChange[] }>();
    const own: [Source, RowChange][] = [];
    for (const [at, { table, op, row, old }] of changes.entries()) {
      const target = targets.get(table) ?? this.#ownTable(table) ?? (await this.#cachedTable(table, signal));
      const change = { number: at + 1, op, row, old };
      targets.set(table, target);
      if ("kind" in target) {
        counts.set(target, (counts.get(target) ?? 0) + 1);
        own.push([target, change]);
      } else {
        const group = cached.get(target.sqlName) ?? { table: target, changes: [] };
        cached.set(target.sqlName, group);
        group.changes.push(change);
      }
    }
    return () =>
      this.#write(counts, (txn) => {
        for (const [{ table, reader }, change] of own) applyChange(txn, table, reader, change);
        for (const group of cached.values()) this.#deps.cache.stage(group.table, group.changes, txn);
        return changes.length;
      });
  }

  /** Resolves with the watermark that the source then has. */
  async advanceWatermark(source: Source, given: unknown): Promise<string> {
    const { table, name } = source;
    if (!table.time) throw schemaError(name, `${name} has no watermark; create it with WATERMARK FOR a column`);
    let watermark: Int;
    try {
      watermark = INSTANT.fromJson(given) as Int;
      if (!Number.isFinite(Number(watermark ?? Number.NaN))) throw new Error("it has to be a finite time");
    } catch (error) {
      throw new RpcError(ErrorCode.ingestion, `${name}, watermark: ${messageOf(error)}`, { table: name });
    }
    await this.#write(new Map([[source, 0]]), (txn) => {
      txn.advance(table, watermark);
      watermark = table.watermark ?? watermark;
      return 0;
    });
    return writeInstant(watermark);
  }

  #ownTable(name: string): Source | undefined {
    return this.#deps.objects.get(name.replace(PREFIX, "")) && this.source(name);
  }

  async #cachedTable(name: string, signal: AbortSignal): Promise<Source | FoundTable> {
    const found = await this.#deps.engine.findTable(nameParts(name), signal).catch((error: unknown) => {
      if (!(error instanceof RpcError) || error.code !== ErrorCode.invalidQuery) throw error;
      throw new RpcError(ErrorCode.schema, error.message, error.data);
    });
    if (found.connector === LIVE && "memory" in found.table) return this.source(found.table.name);
    if (this.#deps.cache.covers(found)) return found;
    throw schemaError(name, `${found.shownName} is neither a source nor a cached table, so it takes no changes`);
  }

  /** `counts` has the number of changes for each source, and `work` returns that of all, to cached tables too. */
  #write(counts: ReadonlyMap<Source, number>, work: (txn: Transaction) => number): Promise<number> {
    const { pipeline } = this.#deps;
    const sources = [...counts.keys()];
    const write = async (txn: Transaction) => {
      await pipeline.waitForCapacity();
      if (sources.length > 0 && pipeline.stopped) {
        throw new RpcError(ErrorCode.ingestion, "the pipeline is shut down, and takes no writes until it is started");
      }
      for (const { table } of sources) table.checkNotDropped();
      const total = work(txn);
      // Deleting is always allowed, since it is the way back under the limit.
      if (sources.some(({ table }) => txn.changesOf(table).some(({ weight }) => weight > 0))) pipeline.checkMemory();

      pipeline.meter.ingest(total);
      pipeline.meter.cycles++;
      for (const [source, count] of counts) {
        source.onWrite(txn);
        source.table.meter.ingest(count);
        source.table.meter.cycles++;
        source.unsynced += count;
        txn.onPublished(() => {
          source.unsynced -= count;
        });
      }
      return total;
    };
    const expiring = sources.filter(({ definition }) => definition.retention !== null);
    const expire = (txn: Transaction) => {
      for (const source of expiring) source.expire(txn, pipeline);
    };
    return pipeline.transact(write, expiring.length > 0 ? expire : undefined);
  }
}
