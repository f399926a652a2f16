import { rm } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../protocol/errors.js";
import { linkedController, onAbort } from "../../util/abort.js";
import { Backoff } from "../../util/backoff.js";
import type { Transport, TransportEvents, WorkerLog } from "../transport.js";
import { Child, type ChildOptions } from "./child.js";

const FIRST_RETRY_MS = 100;
/** A worker that lives this long resets the backoff. */
const MAX_RETRY_MS = 10_000;

export interface ProcessOptions extends ChildOptions {
  readonly workers: number;
  /** For the workers' files. Removed at the start and at the end. */
  readonly folder: string;
  readonly log: WorkerLog;
}

/** Keeps a number of worker processes running on this machine. */
export class ProcessTransport implements Transport {
  readonly #options: ProcessOptions;
  readonly #life = linkedController();
  readonly #supervisors: Promise<void>[] = [];
  /** Each resolves when a process has ended, and its files are gone. */
  readonly #children = new Set<Promise<void>>();
  #started = 0;

  constructor(options: ProcessOptions) {
    this.#options = options;
  }

  /** Resolves when all have registered, and fails if one of the first cannot start. */
  async start(events: TransportEvents): Promise<void> {
    await remove(this.#options.folder);
    const supervise = () =>
      new Promise<void>((ready, failed) => void this.#supervisors.push(this.#supervise(events, ready, failed)));
    await Promise.all(Array.from({ length: this.#options.workers }, supervise));
  }

  async close(): Promise<void> {
    this.#life.abort();
    await Promise.all([...this.#supervisors, ...this.#children]);
    await remove(this.#options.folder);
  }

  async #supervise(events: TransportEvents, ready: () => void, failed: (error: Error) => void): Promise<void> {
    const { signal } = this.#life;
    const backoff = new Backoff(FIRST_RETRY_MS, MAX_RETRY_MS);
    while (!signal.aborted) {
      const worker = `process-${++this.#started}`;
      const { how, livedMs } = await this.#runChild(worker, events, ready);
      failed(new Error(`a worker could not start: ${how}`));
      if (signal.aborted) return;
      if (livedMs >= MAX_RETRY_MS) backoff.reset();
      const retryMs = backoff.nextMs();
      this.#options.log.warn({ worker, retryMs }, `a worker will be replaced: ${how}`);
      await sleep(retryMs, undefined, { signal }).catch(() => {});
    }
  }

  /** Resolves once the worker needs a replacement, which may be before it has ended. Never rejects. */
  #runChild(id: string, events: TransportEvents, ready: () => void): Promise<{ how: string; livedMs: number }> {
    const folder = join(this.#options.folder, id);
    let readyAt = Number.POSITIVE_INFINITY;
    const over = new Promise<string>((resolve) => {
      const child: Child = new Child(id, folder, this.#options, {
        ready: () => {
          readyAt = performance.now();
          this.#options.log.info({ worker: id, pid: child.pid, slots: child.slots }, "a worker has registered");
          events.joined(child);
          ready();
        },
        left: () => events.left(child),
        draining: () => resolve("it got SIGTERM, and is finishing its tasks"),
      });
      const stopListening = onAbort(this.#life.signal, () => child.stop());
      const removed = child.ended.then(async (how) => {
        stopListening();
        resolve(how);
        await remove(folder).catch(() => {});
        this.#children.delete(removed);
      });
      this.#children.add(removed);
    });
    return over.catch(messageOf).then((how) => ({ how, livedMs: performance.now() - readyAt }));
  }
}

const remove = (folder: string) => rm(folder, { recursive: true, force: true, maxRetries: 3 });
