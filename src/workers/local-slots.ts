import { availableParallelism } from "node:os";
import { onAbort } from "../util/abort.js";
import { mostTasksOfShape } from "./sizing.js";

interface LocalTask {
  readonly shape: string;
  /** The polls that have not ended, once it has a slot. */
  running: number;
  /** The start of each poll, while the task has no slot. */
  readonly waiting: Set<() => void>;
}

/** The slots of this process. Polls of one shape that come in one turn, or wait together, share one. */
export class LocalSlots {
  readonly #grows: boolean;
  /** The tasks that a poll can still join. */
  readonly #open = new Map<string, LocalTask>();
  readonly #queue = new Set<LocalTask>();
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
    for (const task of this.#queue) waiting += task.waiting.size;
    return { nodes: 1, slots: this.#slots, freeSlots: this.#slots - this.#busy, waiting, lostTasks: 0 };
  }

  /** Without `granted`, the caller has the slot at once. It then owes a `release`, unless `signal` ends the wait first. */
  acquire(shape: string, signal: AbortSignal): { task: LocalTask; granted?: Promise<void> } {
    const task = this.#open.get(shape) ?? this.#add(shape);
    if (!this.#queue.has(task)) {
      task.running++;
      return { task };
    }
    const granted = new Promise<void>((resolve, reject) => {
      const start = () => {
        stop();
        task.running++;
        resolve();
      };
      task.waiting.add(start);
      const stop = onAbort(signal, () => {
        task.waiting.delete(start);
        if (task.waiting.size === 0 && this.#queue.delete(task)) this.#open.delete(shape);
        reject(signal.reason);
      });
    });
    return { task, granted };
  }

  release(task: LocalTask): void {
    if (--task.running > 0) return;
    if (this.#open.get(task.shape) === task) this.#open.delete(task.shape);
    this.#count(task.shape, -1);
    for (const next of this.#queue) {
      if (!this.#mayStart(next.shape)) continue;
      this.#count(next.shape, 1);
      this.#queue.delete(next);
      this.#open.delete(next.shape);
      for (const start of next.waiting) start();
      next.waiting.clear();
      return;
    }
  }

  #add(shape: string): LocalTask {
    const task = { shape, running: 0, waiting: new Set<() => void>() };
    this.#open.set(shape, task);
    if (this.#busy === this.#slots && this.#grows) this.#slots++;
    if (this.#busy === this.#slots || !this.#mayStart(shape)) this.#queue.add(task);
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
      for (const task of this.#open.values()) if (!this.#queue.has(task)) this.#open.delete(task.shape);
    });
  }
}
