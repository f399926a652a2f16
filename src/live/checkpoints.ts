import { ErrorCode, RpcError } from "../protocol/errors.js";
import { Semaphore } from "../util/semaphore.js";
import { MemoryLimitError } from "./memory.js";
import type { Objects } from "./objects.js";
import { snapshot } from "./recovery.js";
import type { Journal } from "./storage/journal.js";
import type { Pipeline } from "./transactions/pipeline.js";

/** A log that is longer than this, and than twice the last checkpoint, does not wait for the interval. */
const LONG_LOG_BYTES = 64 << 20;

/** Calls `callback` once, after `ms`. Returns the function that cancels it. */
type After = (ms: number, callback: () => void) => () => void;

/** Writes checkpoints beside the running pipeline, which they do not hold up. */
export class Checkpoints {
  readonly #journal: Journal;
  readonly #pipeline: Pipeline;
  readonly #objects: Objects;
  readonly #turn = new Semaphore(1);
  readonly #stopObserving: () => void;
  #cancel: (() => void) | undefined;
  #automatic = false;

  /** One comes `interval` seconds after the first change that the last does not have. With 0, none does. */
  constructor(journal: Journal, pipeline: Pipeline, objects: Objects, interval: number, after: After) {
    this.#journal = journal;
    this.#pipeline = pipeline;
    this.#objects = objects;
    const expire = () => {
      this.#cancel = undefined;
      this.#takeIfNeeded();
    };
    this.#stopObserving = pipeline.onPublished(() => {
      if (journal.loggedBytes > Math.max(LONG_LOG_BYTES, 2 * journal.checkpointBytes)) this.#takeIfNeeded();
      else if (journal.loggedBytes > 0 && interval > 0) this.#cancel ??= after(interval * 1000, expire);
    });
  }

  /** Resolves with its id, once it has every earlier write and is on disk. */
  take(): Promise<number> {
    return this.#turn.use(async () => {
      try {
        const { written } = await this.#pipeline.exclusively((head) => ({
          written: this.#journal.checkpoint(snapshot(this.#objects.all(), head)),
        }));
        return await written;
      } catch (error) {
        throw error instanceof RpcError && !(error instanceof MemoryLimitError)
          ? error
          : new RpcError(ErrorCode.checkpoint, `the checkpoint failed: ${this.#journal.describe(error)}`);
      }
    });
  }

  /** Waits for one that is being written. */
  async close(): Promise<void> {
    this.#stopObserving();
    this.#cancel?.();
    await this.#turn.use(async () => {});
  }

  #takeIfNeeded(): void {
    if (this.#automatic || this.#journal.loggedBytes === 0) return;
    this.#automatic = true;
    this.take()
      .catch((error: RpcError) => error.code === ErrorCode.cancelled || this.#pipeline.settings.warn(error.message))
      .finally(() => {
        this.#automatic = false;
      });
  }
}
