import { endsWithin, linkedController, untilAborted } from "../../util/abort.js";

/** How long a slow call delays the next one with its key. */
const MAX_WAIT_MS = 50;

interface Call<T> {
  readonly result: Promise<T>;
  readonly controller: AbortController;
  waiters: number;
}

interface Queue<T> {
  running: Promise<unknown>;
  next?: Call<T> | undefined;
}

/**
 * Coalesces concurrent calls with the same key into one. A caller never joins a call that has started, so a result is
 * never older than the request for it.
 */
export class Coalescer<T> {
  readonly #queues = new Map<string, Queue<T>>();

  async run(key: string, work: (signal: AbortSignal) => Promise<T>, signal: AbortSignal): Promise<T> {
    const queue = this.#queues.get(key);
    if (!queue) return untilAborted(this.#start(key, work, signal), signal);
    if (!queue.next || queue.next.controller.signal.aborted) queue.next = this.#after(queue, key, work);
    const call = queue.next;
    call.waiters++;
    try {
      return await untilAborted(call.result, signal);
    } finally {
      if (--call.waiters === 0 && signal.aborted) call.controller.abort(signal.reason);
    }
  }

  #start(key: string, work: (signal: AbortSignal) => Promise<T>, signal: AbortSignal): Promise<T> {
    const result = work(signal);
    const leave = () => this.#queues.get(key) === queue && !queue.next && this.#queues.delete(key);
    const queue: Queue<T> = { running: untilAborted(result, signal).then(leave, leave) };
    this.#queues.set(key, queue);
    return result;
  }

  #after(queue: Queue<T>, key: string, work: (signal: AbortSignal) => Promise<T>): Call<T> {
    const controller = linkedController();
    const turn = endsWithin(queue.running, MAX_WAIT_MS);
    return { controller, waiters: 0, result: turn.then(() => this.#start(key, work, controller.signal)) };
  }
}
