import type { Feed, WebhookSettings } from "../../feed/feed.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { linkedController, untilAborted } from "../../util/abort.js";
import type { Dependencies } from "./definition.js";
import { type DeltaQueue, storeBackoff } from "./queue.js";

/** The webhook sender at work on one trigger's deltas. */
export class Posting {
  /** Why delivery is failing. */
  problem: string | undefined;
  readonly #life = linkedController();
  readonly #running: Promise<unknown>;

  constructor(
    deps: Dependencies,
    webhook: WebhookSettings,
    heading: Pick<Feed, "name" | "id" | "columns" | "key" | "mayPost">,
    queue: DeltaQueue,
  ) {
    const report = (problem: string | undefined) => {
      if (problem && problem !== this.problem)
        deps.warn(`trigger ${JSON.stringify(heading.name)}: ${problem}`, { trigger: heading.name });
      this.problem = problem;
    };
    const failed = (error: unknown) => report(deps.forClient(error).message);
    const withStore = async <T>(work: () => Promise<T>, signal: AbortSignal) => {
      const before = this.problem;
      const result = await persist(() => untilAborted(work(), signal), failed, signal);
      this.problem = before;
      return result;
    };
    const feed: Feed = {
      ...heading,
      report,
      acknowledge: (seq, signal) => withStore(() => queue.acknowledge(seq), signal),
      async next(seq, signal) {
        for (;;) {
          const { version: rings } = queue.bell;
          const delta = await withStore(() => queue.take(seq, signal), signal);
          if (delta) return delta;
          await queue.bell.wait(rings, signal);
        }
      },
    };
    const { signal } = this.#life;
    this.#running = persist(() => deps.webhooks.run(webhook, feed, signal), failed, signal).catch(() => {});
  }

  async stop(): Promise<void> {
    this.#life.abort(new RpcError(ErrorCode.cancelled, "the webhook was stopped"));
    await this.#running;
  }
}

/** Repeats `work` until it succeeds or `signal` aborts. */
async function persist<T>(work: () => Promise<T>, failed: (error: unknown) => void, signal: AbortSignal): Promise<T> {
  for (const backoff = storeBackoff(); ; await backoff.wait(signal)) {
    signal.throwIfAborted();
    try {
      return await work();
    } catch (error) {
      signal.throwIfAborted();
      failed(error);
    }
  }
}
