import { setMaxListeners } from "node:events";

export const NEVER: AbortSignal = new AbortController().signal;
setMaxListeners(0, NEVER);

/** Calls `listener` when `signal` aborts, or at once if it has. Returns the function that stops listening. */
export function onAbort(signal: AbortSignal, listener: () => void): () => void {
  if (signal.aborted) listener();
  else signal.addEventListener("abort", listener, { once: true });
  return () => signal.removeEventListener("abort", listener);
}

/** Settles as `work` does, or rejects as soon as `signal` aborts. The work itself goes on. */
export function untilAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const stop = onAbort(signal, () => reject(signal.reason));
    work.then(resolve, reject).finally(stop);
  });
}

/**
 * A controller that also aborts with any of `parents`, until `detach`. On Node 20 `AbortSignal.any` leaks into a
 * long-lived parent, and can be collected before it fires.
 */
export function linkedController(...parents: AbortSignal[]): AbortController & { detach(): void } {
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  const stops = parents.map((parent) => onAbort(parent, () => controller.abort(parent.reason)));
  return Object.assign(controller, {
    detach() {
      for (const stop of stops) stop();
    },
  });
}

/** `items`, until `signal` aborts. The iterator is not closed, so it must hold nothing between its items. */
export async function* abortable<T>(items: AsyncIterable<T>, signal: AbortSignal): AsyncGenerator<T> {
  const iterator = items[Symbol.asyncIterator]();
  for (;;) {
    signal.throwIfAborted();
    const next = await untilAborted(iterator.next(), signal);
    if (next.done) return;
    yield next.value;
  }
}

/** Whether `work` settles, either way, within `ms`, which may be infinite. The work itself goes on. */
export function endsWithin(work: Promise<unknown>, ms: number): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = Number.isFinite(ms) ? setTimeout(resolve, ms, false) : undefined;
    const ended = () => {
      clearTimeout(timer);
      resolve(true);
    };
    work.then(ended, ended);
  });
}
