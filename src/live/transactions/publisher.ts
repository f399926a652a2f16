import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { Journal } from "../storage/journal.js";

const RETRY_MS = 1000;

interface Waiting {
  readonly rows: number;
  publish(): void;
  resolve(): void;
  reject(error: RpcError): void;
}

/**
 * Publishes transactions in order, once they are durable. Group commit: those that come during one sync share the next.
 *
 * A transaction is in the tables before it is on disk, and cannot be taken back. So when the disk fails, its caller is
 * told, nobody sees it, and the write is tried again until it succeeds.
 */
export class Publisher {
  /** Set while the log cannot be written. */
  failure: RpcError | undefined;
  /** The rows of the transactions that wait for the disk. */
  rows = 0;
  readonly #journal: Journal | undefined;
  readonly #warn: (message: string) => void;
  readonly #waiting: Waiting[] = [];
  #syncing: Promise<void> | undefined;
  #retry: NodeJS.Timeout | undefined;

  constructor(journal: Journal | undefined, warn: (message: string) => void) {
    this.#journal = journal;
    this.#warn = warn;
  }

  /** `publish` must not throw. */
  add(records: readonly Iterable<string>[], rows: number, publish: () => void): Promise<void> | undefined {
    const isLogged = this.#journal?.append(records);
    if (!isLogged && this.#waiting.length === 0) return void publish();
    this.rows += rows;
    return new Promise((resolve, reject) => {
      this.#waiting.push({ rows, publish, resolve, reject });
      if (this.failure) reject(this.failure);
      else this.#start();
    });
  }

  /** Resolves when nothing waits, or the log has failed. */
  async idle(): Promise<void> {
    await this.#syncing;
  }

  async close(): Promise<void> {
    await this.idle();
    clearTimeout(this.#retry);
  }

  #start(): void {
    this.#syncing ??= this.#sync();
  }

  async #sync(): Promise<void> {
    try {
      while (this.#waiting.length > 0) {
        const count = this.#waiting.length;
        await this.#journal?.sync();
        if (this.failure) this.#warn("the log of the sources can be written again");
        this.failure = undefined;
        for (const { rows, publish, resolve } of this.#waiting.splice(0, count)) {
          this.rows -= rows;
          publish();
          resolve();
        }
      }
    } catch (error) {
      const problem = `the log of the sources cannot be written: ${this.#journal?.describe(error)}`;
      if (!this.failure) this.#warn(problem);
      this.failure = new RpcError(ErrorCode.checkpoint, `${problem}; nothing is changed until it can`);
      const unsure = new RpcError(ErrorCode.checkpoint, `${problem}; this call takes effect if it can be later`);
      for (const { reject } of this.#waiting) reject(unsure);
      this.#retry = setTimeout(() => this.#start(), RETRY_MS).unref();
    }
    this.#syncing = undefined;
  }
}
