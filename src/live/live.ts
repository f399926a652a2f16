import { join } from "node:path";
import type { Engine } from "../engine/engine.js";
import type { ConsumerPolicy } from "../feed/consumers/consumer.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import type { PipelineStatus } from "../protocol/live.js";
import type { Clock } from "../util/clock.js";
import { HEAP_BYTES } from "../util/heap.js";
import { Semaphore } from "../util/semaphore.js";
import type { Warn } from "../util/warn.js";
import { withReserveHeap } from "./memory.js";
import { LIVE } from "./names.js";
import { Definitions } from "./objects/definitions.js";
import { Objects } from "./objects/objects.js";
import { Checkpoints, replay } from "./objects/recovery.js";
import { Writes } from "./objects/writes.js";
import { DatabaseCache } from "./replicas/cache/database-cache.js";
import { Mirror } from "./replicas/mirror.js";
import { Replicas } from "./replicas/replica.js";
import type { Sink } from "./sinks/sink.js";
import { SinkTargets } from "./sinks/targets.js";
import { Journal } from "./storage/journal.js";
import { Pipeline } from "./transactions/pipeline.js";
import { Views } from "./views/views.js";

const DEFAULT_BUFFER_SIZE = 100_000;
const DEFAULT_MIN_PERIOD_S = 0.1;
const DEFAULT_CHECKPOINT_INTERVAL_S = 60;
/** The default live memory, as a share of the heap. Loading a view or writing a checkpoint takes more for a while. */
const DEFAULT_MEMORY_SHARE = 0.4;

export interface LiveOptions {
  readonly engine: Engine;
  readonly consumerPolicy: ConsumerPolicy;
  /** Encrypts the settings of webhook sinks on disk. */
  readonly storeKey?: string | undefined;
  /** With no data directory, nothing outlives the process. */
  readonly dataDir?: string | undefined;
  readonly bufferSize?: number | undefined;
  /** In seconds. With 0, there is no interval. */
  readonly checkpointInterval?: number | undefined;
  /** In bytes. */
  readonly liveMemory?: number | undefined;
  /** The shortest period at which a stream may be refreshed, in seconds. */
  readonly minPeriod?: number | undefined;
  readonly clock: Clock;
  readonly warn: Warn;
}

/** The live engine: sources, streams and sinks, and the views that follow them. */
export class Live {
  readonly engine: Engine;
  readonly pipeline: Pipeline;
  readonly objects: Objects;
  readonly sinkTargets: SinkTargets;
  readonly cache: DatabaseCache;
  readonly replicas: Replicas;
  readonly clock: Clock;
  readonly minPeriod: number;
  readonly views = new Views(this);
  readonly writes = new Writes(this);
  readonly definitions = new Definitions(this);
  readonly #journal: Journal | undefined;
  readonly #checkpoints: Checkpoints | undefined;
  readonly #stateMutex = new Semaphore(1);

  private constructor(options: LiveOptions) {
    const { engine, dataDir, bufferSize = DEFAULT_BUFFER_SIZE, liveMemory, warn, clock } = options;
    const memoryBytes = liveMemory ?? Math.round(HEAP_BYTES * DEFAULT_MEMORY_SHARE);
    this.engine = engine;
    this.clock = clock;
    this.minPeriod = options.minPeriod ?? DEFAULT_MIN_PERIOD_S;
    this.#journal = dataDir === undefined ? undefined : new Journal(join(dataDir, LIVE));
    this.pipeline = new Pipeline({ bufferSize, memoryBytes, warn }, this.#journal);
    this.objects = new Objects(engine.connectors, this.pipeline);
    this.sinkTargets = new SinkTargets(options.consumerPolicy, options.storeKey);
    this.cache = new DatabaseCache(engine, this.pipeline, clock);
    this.replicas = new Replicas([this.cache], (requests, signal) => Mirror.open(requests, this, signal));
    const interval = options.checkpointInterval ?? DEFAULT_CHECKPOINT_INTERVAL_S;
    this.#checkpoints =
      this.#journal && new Checkpoints(this.#journal, this.pipeline, this.objects, interval, clock.after);
  }

  /** Recovers what the data directory has. */
  static async open(options: LiveOptions): Promise<Live> {
    const live = new Live(options);
    try {
      await live.#recover();
      return live;
    } catch (error) {
      await live.close();
      throw error;
    }
  }

  status(): PipelineStatus {
    const { failure } = this.pipeline;
    return {
      state: failure ? "failed" : this.pipeline.stopped ? "stopped" : "running",
      durable: this.#journal !== undefined,
      checkpoint: this.#journal?.checkpointId ?? null,
      error: failure?.message,
    };
  }

  start(): Promise<void> {
    return this.#stateMutex.use(() =>
      this.pipeline.transact(() => {
        this.pipeline.stopped = false;
        for (const sink of this.objects.ofKind("sink")) this.startSink(sink);
      }),
    );
  }

  /** Finishes earlier writes, and refuses further ones until `start`. */
  shutdown(): Promise<void> {
    return this.#stateMutex.use(async () => {
      await this.pipeline.transact(() => {
        this.pipeline.stopped = true;
      });
      await this.#stopSinks();
      if (this.#journal?.loggedBytes) await this.checkpoint();
    });
  }

  async checkpoint(): Promise<number> {
    if (this.#checkpoints) return this.#checkpoints.write();
    throw new RpcError(
      ErrorCode.checkpoint,
      "a checkpoint needs a data directory, and this server keeps everything in memory",
    );
  }

  /** Does nothing while the pipeline is stopped. */
  startSink(sink: Sink): void {
    if (!this.pipeline.stopped) sink.start(this.sinkTargets.open(sink), this.#journal, this.pipeline.settings.warn);
  }

  async close(): Promise<void> {
    const closing = this.pipeline.close();
    // A stream that is run again could hold up the end, and catches up at the next start. That would be too late for
    // windows, its own or those that it feeds.
    const streams = this.objects.ofKind("stream");
    const needed = this.objects.upstream(streams.flatMap(({ name, definition }) => (definition.windowed ? name : [])));
    for (const stream of streams) if (!needed.has(stream)) stream.close();
    this.cache.close();
    await closing;
    for (const stream of this.objects.ofKind("stream")) stream.close();
    await this.#stopSinks();
    await this.#checkpoints?.close();
    await this.#journal?.close();
  }

  async #recover(): Promise<void> {
    const apply = (records: readonly Buffer[]) => {
      for (const record of records) withReserveHeap(() => replay(record, this));
    };
    await this.#journal?.recover(apply, this.pipeline.settings.warn);
    const streams = this.objects.ofKind("stream");
    if (this.objects.all().length > 0 && this.engine.connectors.has(LIVE)) {
      throw new Error(`the sources and streams in the data directory go by the name "${LIVE}"; rename that connector`);
    }
    // Windowed streams are restored first, over the very rows that their stored results came from. Suspended ones keep
    // their place in the order: a stream that they read is not known to have failed until it has been restored.
    const first = new Set(streams.filter(({ definition, suspended }) => definition.windowed && !suspended));
    for (const stream of new Set([...first, ...streams])) {
      const restoring = stream.restore();
      if (!stream.mayLag) await restoring;
    }
    for (const sink of this.objects.ofKind("sink")) this.startSink(sink);
  }

  async #stopSinks(): Promise<void> {
    await Promise.all(this.objects.ofKind("sink").map((sink) => sink.drain().then(() => sink.stop())));
  }
}
