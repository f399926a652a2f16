import { assertNever, ErrorCode, RpcError } from "../../protocol/errors.js";
import type { Clock } from "../../util/clock.js";
import { Semaphore } from "../../util/semaphore.js";
import { MemoryLimitError } from "../memory.js";
import { Sink } from "../sinks/sink.js";
import type { Journal } from "../storage/journal.js";
import { readInstant, readRecord, tableRecords, watermarkRecord } from "../storage/records.js";
import type { Snapshot } from "../tables/snapshot.js";
import type { Pipeline } from "../transactions/pipeline.js";
import { type Definitions, type Dependencies, definitionRecord } from "./definitions.js";
import type { LiveObject, Objects } from "./objects.js";
import { Source } from "./source.js";
import { Stream } from "./stream.js";

/** Applies one stored record. No query is run: the rows of streams are stored as those of sources are. */
export function replay(bytes: Buffer, deps: Dependencies & Readonly<{ definitions: Definitions }>): void {
  const { objects, definitions } = deps;
  const { record, changes } = readRecord(bytes.toString());
  switch (record.type) {
    case "source":
      definitions.restore(new Source(withoutType(record)));
      return;
    case "stream":
      definitions.restore(new Stream(withoutType(record), deps));
      return;
    case "sink":
      definitions.restore(new Sink(withoutType(record), objects.find(record.from, "source", "stream").table));
      return;
    case "drop":
      definitions.remove(objects.find(record.name, "source", "stream", "sink"));
      objects.unpublish(record.name);
      return;
    case "rows": {
      const { table } = objects.find(record.name, "source", "stream");
      for (const { row, weight } of changes(table.codec)) {
        if (weight > 0) table.reserve(1, table.indexBytes(row));
        table.adjust(row, weight);
      }
      return;
    }
    case "watermark":
      objects.find(record.name, "source").table.watermark = readInstant(record.watermark);
      return;
    case "delta": {
      const sink = objects.find(record.name, "sink");
      const { seq, initial } = record;
      sink.log.recover({ seq, initial, time: new Date(record.time) }, bytes);
      return;
    }
    case "delivered":
      objects.find(record.name, "sink").log.acknowledge(record.seq);
      return;
    case "stalled": {
      const watermarks = record.watermarks.map((text) => (text === null ? undefined : readInstant(text)));
      objects.find(record.name, "stream").suspended = { watermarks, open: [] };
      return;
    }
    case "open": {
      const stream = objects.find(record.name, "stream");
      stream.suspended &&= { ...stream.suspended, open: stream.suspended.open.concat(changes(stream.table.codec)) };
      return;
    }
    case "resumed":
      objects.find(record.name, "stream").suspended = undefined;
      return;
    default:
      assertNever(record);
  }
}

function withoutType<T extends { type: string }>({ type: _, ...definition }: T): Omit<T, "type"> {
  return definition;
}

/** The records that recreate the objects as of `snapshot`, which must be the latest. They are generated lazily. */
export function checkpointRecords(objects: readonly LiveObject[], snapshot: Snapshot): Iterable<string> {
  const parts = objects.map((object) => {
    const { name, table } = object;
    const watermark =
      object.kind === "source" && table.watermark !== undefined ? [watermarkRecord(name, table.watermark)] : [];
    const state =
      object.kind === "sink"
        ? object.log.snapshot()
        : object.kind === "stream" && object.suspended
          ? object.suspensionRecords()
          : watermark;
    return { object, state };
  });
  return (function* () {
    for (const { object, state } of parts) {
      yield definitionRecord(object);
      yield* state;
      if (object.kind !== "sink") yield* tableRecords(object.table, snapshot.rows(object.table));
    }
  })();
}

/** A log that is longer than this, and than twice the last checkpoint, does not wait for the interval. */
const LONG_LOG_BYTES = 64 << 20;

/** Writes checkpoints beside the running pipeline, which they do not hold up. */
export class Checkpoints {
  readonly #journal: Journal;
  readonly #pipeline: Pipeline;
  readonly #objects: Objects;
  readonly #mutex = new Semaphore(1);
  readonly #stopObserving: () => void;
  #cancel: (() => void) | undefined;
  #automatic = false;

  /** A checkpoint starts `interval` seconds after the first change since the last one. 0 turns that timer off. */
  constructor(journal: Journal, pipeline: Pipeline, objects: Objects, interval: number, after: Clock["after"]) {
    this.#journal = journal;
    this.#pipeline = pipeline;
    this.#objects = objects;
    const expire = () => {
      this.#cancel = undefined;
      this.#writeIfNeeded();
    };
    this.#stopObserving = pipeline.onPublished(() => {
      if (journal.loggedBytes > Math.max(LONG_LOG_BYTES, 2 * journal.checkpointBytes)) this.#writeIfNeeded();
      else if (journal.loggedBytes > 0 && interval > 0) this.#cancel ??= after(interval * 1000, expire);
    });
  }

  /** Resolves with the checkpoint's id, once it has every earlier write and is on disk. */
  write(): Promise<number> {
    return this.#mutex.use(async () => {
      try {
        const { written } = await this.#pipeline.exclusively((head) => ({
          written: this.#journal.checkpoint(checkpointRecords(this.#objects.all(), head)),
        }));
        return await written;
      } catch (error) {
        throw error instanceof RpcError && !(error instanceof MemoryLimitError)
          ? error
          : new RpcError(ErrorCode.checkpoint, `the checkpoint failed: ${this.#journal.describe(error)}`);
      }
    });
  }

  /** Waits for a checkpoint that is being written. */
  async close(): Promise<void> {
    this.#stopObserving();
    this.#cancel?.();
    await this.#mutex.use(async () => {});
  }

  #writeIfNeeded(): void {
    if (this.#automatic || this.#journal.loggedBytes === 0) return;
    this.#automatic = true;
    this.write()
      .catch((error: RpcError) => error.code === ErrorCode.cancelled || this.#pipeline.settings.warn(error.message))
      .finally(() => {
        this.#automatic = false;
      });
  }
}
