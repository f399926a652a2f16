import { linkedController, untilAborted } from "../../util/abort.js";

/** How long an ask that is slow to end holds up the next. */
const MAX_WAIT_MS = 50;

interface Ask<T> {
  readonly answer: Promise<T>;
  readonly controller: AbortController;
  waiters: number;
}

interface Line<T> {
  running: Promise<unknown>;
  next?: Ask<T> | undefined;
}

/**
 * Lets those who ask one question at about the same time share the answer. Nobody joins an ask that has begun, so
 * an answer is never older than the call for it.
 */
export class SharedAsks<T> {
  readonly #lines = new Map<string, Line<T>>();

  async ask(key: string, work: (signal: AbortSignal) => Promise<T>, signal: AbortSignal): Promise<T> {
    const line = this.#lines.get(key);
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
    const leave = () => this.#lines.get(key) === line && !line.next && this.#lines.delete(key);
    const line: Line<T> = { running: untilAborted(answer, signal).then(leave, leave) };
    this.#lines.set(key, line);
    return answer;
  }

  #after(line: Line<T>, key: string, work: (signal: AbortSignal) => Promise<T>): Ask<T> {
    const controller = linkedController();
    const turn = new Promise<void>((resolve) => {
      const timer = setTimeout(resolve, MAX_WAIT_MS);
      void line.running.then(() => resolve(clearTimeout(timer)));
    });
    return { controller, waiters: 0, answer: turn.then(() => this.#start(key, work, controller.signal)) };
  }
}
