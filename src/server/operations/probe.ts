import { NEVER } from "../../util/abort.js";

/** Kubernetes gives a probe one second by default. */
const TIMEOUT_MS = 900;

/** A check of something that may hang. Concurrent callers share one check. */
export class Probe {
  readonly #check: (signal: AbortSignal) => Promise<void>;
  readonly #waiting = new Set<(passed: boolean) => void>();
  #checking = false;

  constructor(check: (signal: AbortSignal) => Promise<void>) {
    this.#check = check;
  }

  /** False if the check rejects, or does not end in time. */
  passes(): Promise<boolean> {
    return new Promise((resolve) => {
      const finish = (passed: boolean) => {
        clearTimeout(timer);
        this.#waiting.delete(finish);
        resolve(passed);
      };
      // An answer may have arrived while this process was busy, and timers run before it is read.
      const timer = setTimeout(() => setImmediate(finish, false), TIMEOUT_MS);
      this.#waiting.add(finish);
      if (!this.#checking) void this.#checkOnce();
    });
  }

  async #checkOnce(): Promise<void> {
    this.#checking = true;
    const passed = await this.#check(NEVER).then(
      () => true,
      () => false,
    );
    this.#checking = false;
    for (const finish of this.#waiting) finish(passed);
  }
}
