import { setTimeout as sleep } from "node:timers/promises";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { linkedController } from "../../util/abort.js";
import { Waiter } from "../../util/waiter.js";

export const UNWANTED = new RpcError(ErrorCode.cancelled, "no poll is waiting for these rows");
const MAX_GATHERING_MS = 50;

/** One poll's wait for shared work. When its signal aborts it fails at once, and alone. */
export class Request<T> extends Waiter<T> {
  effort: Effort | undefined;

  protected override ended(): void {
    this.effort?.leave();
  }
}

/** Work for some requests. Its signal aborts once all of them have ended, whatever ended them. */
export class Effort {
  readonly controller = linkedController();
  readonly #whole: Effort | undefined;
  #open: number;

  /** The requests are open. If they also wait for an earlier effort, that is `whole`. */
  constructor(requests: readonly Pick<Request<never>, "effort">[], whole?: Effort) {
    this.#whole = whole;
    this.#open = requests.length;
    for (const request of requests) request.effort = this;
  }

  leave(): void {
    if (--this.#open === 0) this.controller.abort(UNWANTED);
    this.#whole?.leave();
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

export function stillOpen<T extends Readonly<{ open: boolean }>>(requests: readonly T[]): T[] {
  return requests.filter((request) => request.open);
}
