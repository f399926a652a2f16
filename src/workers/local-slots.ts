import { availableParallelism } from "node:os";
import { onAbort } from "../util/abort.js";
import { maxTasksPerTemplate } from "./sizing.js";

interface LocalTask {
  readonly template: string;
  /** The polls that have not ended, once it has a slot. */
  running: number;
  /** The start of each poll, while the task has no slot. */
  readonly waiting: Set<() => void>;
}

/** The slots of this process. Polls of one template that come in one turn, or wait together, share one. */
export class LocalSlots {
  readonly #grows: boolean;
  /** The tasks that a poll can still join. */
  readonly #open = new Map<string, LocalTask>();
  readonly #queue = new Set<LocalTask>();
  /** By template, the tasks that have a slot. */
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
  acquire(template: string, signal: AbortSignal): { task: LocalTask; granted?: Promise<void> } {
    const task = this.#open.get(template) ?? this.#add(template);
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
        if (task.waiting.size === 0 && this.#queue.delete(task)) this.#open.delete(template);
        reject(signal.reason);
      });
    });
    return { task, granted };
  }

  release(task: LocalTask): void {
    if (--task.running > 0) return;
    if (this.#open.get(task.template) === task) this.#open.delete(task.template);
    this.#count(task.template, -1);
    for (const next of this.#queue) {
      if (!this.#mayStart(next.template)) continue;
      this.#count(next.template, 1);
      this.#queue.delete(next);
      this.#open.delete(next.template);
      for (const start of next.waiting) start();
      next.waiting.clear();
      return;
    }
  }

  #add(template: string): LocalTask {
    const task = { template, running: 0, waiting: new Set<() => void>() };
    this.#open.set(template, task);
    if (this.#busy === this.#slots && this.#grows) this.#slots++;
    if (this.#busy === this.#slots || !this.#mayStart(template)) this.#queue.add(task);
    else {
      this.#count(template, 1);
      this.#closeAfterTurn();
    }
    return task;
  }

  #mayStart(template: string): boolean {
    return this.#grows || (this.#running.get(template) ?? 0) < maxTasksPerTemplate(this.#slots);
  }

  #count(template: string, by: number): void {
    const count = (this.#running.get(template) ?? 0) + by;
    if (count > 0) this.#running.set(template, count);
    else this.#running.delete(template);
    this.#busy += by;
  }

  #closeAfterTurn(): void {
    if (this.#closing) return;
    this.#closing = true;
    setImmediate(() => {
      this.#closing = false;
      for (const task of this.#open.values()) if (!this.#queue.has(task)) this.#open.delete(task.template);
    });
  }
}
