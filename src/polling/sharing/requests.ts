import { setTimeout as sleep } from "node:timers/promises";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { linkedController } from "../../util/abort.js";
import { Waiter } from "../../util/waiter.js";

export const ABANDONED = new RpcError(ErrorCode.cancelled, "no poll is waiting for these rows");
const MAX_GATHERING_MS = 50;

/** One poll's wait for shared work. When its signal aborts it fails at once, and alone. */
export class PollRequest<T> extends Waiter<T> {
  work: SharedWork | undefined;

  protected override ended(): void {
    this.work?.leave();
  }
}

/** Work for some requests. Its signal aborts once all of them have ended, whatever ended them. */
export class SharedWork {
  readonly controller = linkedController();
  readonly #parent: SharedWork | undefined;
  #open: number;

  /** Every request has to be open. If they also wait for earlier work, that is `parent`. */
  constructor(requests: readonly Pick<PollRequest<never>, "work">[], parent?: SharedWork) {
    this.#parent = parent;
    this.#open = requests.length;
    for (const request of requests) request.work = this;
  }

  leave(): void {
    if (--this.#open === 0) this.controller.abort(ABANDONED);
    this.#parent?.leave();
  }
}

/** Waits until `missing` is 0 or has not changed for `quietMs`: polls that are due together arrive over some turns. */
export async function gather(missing: () => number, quietMs: number): Promise<void> {
  const end = performance.now() + MAX_GATHERING_MS;
  await undefined;
  for (let before = Number.NaN; missing() > 0 && missing() !== before && performance.now() < end; ) {
    before = missing();
    await sleep(quietMs);
  }
}

export function openRequests<T extends Readonly<{ open: boolean }>>(requests: readonly T[]): T[] {
  return requests.filter((request) => request.open);
}
