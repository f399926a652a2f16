import { messageOf } from "../protocol/errors.js";
import type { Log } from "../service/log.js";

/** What has to be closed, in the reverse of the order in which it was opened. */
export class DisposerStack {
  readonly #log: Log;
  readonly #steps: (() => Promise<void>)[] = [];
  #running: Promise<void> | undefined;

  constructor(log: Log) {
    this.#log = log;
  }

  defer(step: () => Promise<void>): void {
    this.#steps.unshift(step);
  }

  /** A step that fails is logged, and the rest still run. Calling it again gives the same promise. */
  readonly dispose = (): Promise<void> => (this.#running ??= this.#runAll());

  async #runAll(): Promise<void> {
    for (const step of this.#steps) await step().catch((error) => this.#log.error(`closing: ${messageOf(error)}`));
  }
}
