import { linkedController, untilAborted } from "../../util/abort.js";

/** How long a slow call delays the next one with its key. */
const MAX_WAIT_MS = 50;

interface Call<T> {
  readonly answer: Promise<T>;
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
    const line = this.#queues.get(key);
    if (!line) return untilAborted(this.#start(key, work, signal), signal);
    if (!line.next || line.next.controller.signal.aborted) line.next = this.#after(line, key, work);
    const ask = line.next;
    ask.waiters++;
    try {
      return await untilAborted(ask.answer, signal);
    } finally {
      if (--ask.waiters === 0 && signal.aborted) ask.controller.abort(signal.reason);
    }
  }

  #start(key: string, work: (signal: AbortSignal) => Promise<T>, signal: AbortSignal): Promise<T> {
    const answer = work(signal);
    const leave = () => this.#queues.get(key) === line && !line.next && this.#queues.delete(key);
    const line: Queue<T> = { running: untilAborted(answer, signal).then(leave, leave) };
    this.#queues.set(key, line);
    return answer;
  }

  #after(line: Queue<T>, key: string, work: (signal: AbortSignal) => Promise<T>): Call<T> {
    const controller = linkedController();
    const turn = new Promise<void>((resolve) => {
      const timer = setTimeout(resolve, MAX_WAIT_MS);
      void line.running.then(() => resolve(clearTimeout(timer)));
    });
    return { controller, waiters: 0, answer: turn.then(() => this.#start(key, work, controller.signal)) };
  }
}
