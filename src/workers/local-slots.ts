import { availableParallelism } from "node:os";
import { onAbort } from "../util/abort.js";
import { mostTasksOfShape } from "./sizing.js";

interface LocalTask {
  readonly shape: string;
  /** The polls that have not ended, once it has a slot. */
  running: number;
  /** Starts each poll, while it has none. */
  readonly waiting: Set<() => void>;
}

/** The slots of this process. Polls of one shape that come in one turn, or wait together, share one. */
export class LocalSlots {
  readonly #grows: boolean;
  /** The tasks that a poll can still join. */
  readonly #open = new Map<string, LocalTask>();
  readonly #line = new Set<LocalTask>();
  /** By shape, the tasks that have a slot. */
  readonly #running = new Map<string, number>();
  #slots: number;
  #busy = 0;
  #closing = false;

  /** With no `slots`, one is added whenever none is free, so that sources that hang hold up nothing else. */
  constructor(slots: number | undefined) {
    this.#grows = slots === undefined;
    this.#slots = slots ?? availableParallelism();
  }

  stats() {
    let waiting = 0;
    for (const task of this.#line) waiting += task.waiting.size;
    return { nodes: 1, slots: this.#slots, freeSlots: this.#slots - this.#busy, waiting, lostTasks: 0 };
  }

  /**
   * Calls `work` at once if there is a slot for it. It has to call `done` when it ends. `signal` gives up the wait, and
   * `gaveUp` is then called in its place.
   */
  run<T>(
    shape: string,
    work: (done: () => void) => Promise<T>,
    signal: AbortSignal,
    gaveUp: (reason: unknown) => void,
  ): Promise<T> {
    const task = this.#open.get(shape) ?? this.#add(shape);
    const done = () => this.#end(task);
    if (!this.#line.has(task)) {
      task.running++;
      return work(done);
    }
    return new Promise((resolve, reject) => {
      const start = () => {
        stop();
        task.running++;
        resolve(work(done));
      };
      task.waiting.add(start);
      const stop = onAbort(signal, () => {
        task.waiting.delete(start);
        if (task.waiting.size === 0 && this.#line.delete(task)) this.#open.delete(shape);
        gaveUp(signal.reason);
        reject(signal.reason);
      });
    });
  }

  #add(shape: string): LocalTask {
    const task = { shape, running: 0, waiting: new Set<() => void>() };
    this.#open.set(shape, task);
    if (this.#busy === this.#slots && this.#grows) this.#slots++;
    if (this.#busy === this.#slots || !this.#mayStart(shape)) this.#line.add(task);
    else {
      this.#count(shape, 1);
      this.#closeAfterTurn();
    }
    return task;
  }

  #mayStart(shape: string): boolean {
    return this.#grows || (this.#running.get(shape) ?? 0) < mostTasksOfShape(this.#slots);
  }

  #count(shape: string, by: number): void {
    const count = (this.#running.get(shape) ?? 0) + by;
    if (count > 0) this.#running.set(shape, count);
    else this.#running.delete(shape);
    this.#busy += by;
  }

  #closeAfterTurn(): void {
    if (this.#closing) return;
    this.#closing = true;
    setImmediate(() => {
      this.#closing = false;
      for (const task of this.#open.values()) if (!this.#line.has(task)) this.#open.delete(task.shape);
    });
  }

  #end(task: LocalTask): void {
    if (--task.running > 0) return;
    if (this.#open.get(task.shape) === task) this.#open.delete(task.shape);
    this.#count(task.shape, -1);
    for (const next of this.#line) {
      if (!this.#mayStart(next.shape)) continue;
      this.#count(next.shape, 1);
      this.#line.delete(next);
      this.#open.delete(next.shape);
      for (const start of next.waiting) start();
      next.waiting.clear();
      return;
    }
  }
}
