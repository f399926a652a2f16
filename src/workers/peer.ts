import type { Answer, RemoteWorker, Task } from "./transport.js";

/** A worker, with the slots that this server uses. The notices of one turn go to it together. */
export class Peer {
  readonly worker: RemoteWorker;
  /** It has not left. */
  present = true;
  /** Until this `performance.now()` it is trying suspects, and takes no others. */
  trialUntil = 0;
  #busy = 0;
  #forgotten: number[] = [];
  readonly #cancelled = new Map<string, number[]>();
  #telling: NodeJS.Immediate | undefined;

  constructor(worker: RemoteWorker) {
    this.worker = worker;
  }

  get slots(): number {
    return this.worker.slots;
  }

  get free(): number {
    return Math.max(0, this.worker.slots - this.worker.othersBusy - this.#busy);
  }

  async run(task: Task, answer: (answers: readonly Answer[]) => void): Promise<void> {
    this.#busy++;
    try {
      await this.worker.run(task, answer);
    } finally {
      this.#busy--;
      this.#cancelled.delete(task.id);
    }
  }

  cancel(task: string, place: number): void {
    const places = this.#cancelled.get(task) ?? [];
    this.#cancelled.set(task, places);
    places.push(place);
    this.#tellSoon();
  }

  forget(number: number): void {
    if (!this.present) return;
    this.#forgotten.push(number);
    this.#tellSoon();
  }

  #tellSoon(): void {
    this.#telling ??= setImmediate(() => {
      for (const [task, places] of this.#cancelled) this.worker.notify({ cancel: { task, places } });
      if (this.#forgotten.length > 0) this.worker.notify({ forget: this.#forgotten });
      this.#cancelled.clear();
      [this.#forgotten, this.#telling] = [[], undefined];
    });
  }
}
