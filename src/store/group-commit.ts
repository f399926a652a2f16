import type { DeltaPart } from "../protocol/delta.js";
import { NEVER } from "../util/abort.js";
import { Backoff } from "../util/backoff.js";
import { Batcher } from "../util/batcher.js";
import { StaleBaseline, TriggerGone } from "./errors.js";
import type { Commit, Outcome, Write, WriteResult } from "./writes.js";

const MAX_WRITES = 1000;
/** A commit shares a transaction only if its rows are within these limits. */
const MAX_SHARED_ROWS = 100;
const MAX_SHARED_BYTES = 16_384;
/** A write whose trigger is locked retries for about 150 ms, and then waits for the lock in a transaction of its own. */
const MAX_RETRIES = 5;
const FIRST_RETRY_MS = 5;

type Run = (writes: readonly Write[], waitForLocks: boolean) => Promise<Outcome[]>;

/** Gives concurrent writes one transaction, and so one wait for the disk. A locked or large write holds up no other. */
export class GroupCommit {
  readonly #run: Run;
  readonly #batcher = new Batcher(MAX_WRITES, (writes: readonly Write[]) => this.#runBatch(writes));

  constructor(run: Run) {
    this.#run = run;
  }

  async write(write: Write): Promise<WriteResult> {
    let outcome = await this.#batcher.add(write);
    const backoff = new Backoff(FIRST_RETRY_MS, Infinity);
    for (let retries = 0; !outcome && retries < MAX_RETRIES; retries++) {
      await backoff.wait(NEVER);
      outcome = await this.#batcher.add(write);
    }
    return this.#finish(write, outcome);
  }

  /** `rows` is the number of rows that the commit changes. */
  async commit(number: number, commit: Commit, rows: number): Promise<WriteResult> {
    if (rows > MAX_SHARED_ROWS) return this.#finish({ kind: "commit", number, commit });
    const source = (async function* () {
      yield* commit.changes;
    })();
    const buffered: DeltaPart[] = [];
    let bytes = 0;
    while (bytes <= MAX_SHARED_BYTES) {
      const { done, value } = await source.next();
      if (done) return this.write({ kind: "commit", number, commit: { ...commit, changes: buffered } });
      buffered.push(value);
      for (const json of [...value.deleted, ...value.added]) bytes += json.length;
    }
    const changes = (async function* () {
      yield* buffered;
      yield* source;
    })();
    return this.#finish({ kind: "commit", number, commit: { ...commit, changes } }).finally(() => source.return());
  }

  /** Resolves once no write waits for a transaction. */
  settled(): Promise<unknown> {
    return this.#batcher.settled();
  }

  /** Without an outcome from a shared transaction, runs the write in its own, which waits for the lock. */
  async #finish(write: Write, shared?: Outcome): Promise<WriteResult> {
    const outcome = shared ?? (await this.#run([write], true))[0] ?? new TriggerGone();
    if (outcome instanceof Error) throw outcome;
    return outcome;
  }

  async #runBatch(writes: readonly Write[]): Promise<Map<Write, Outcome>> {
    try {
      const outcomes = await this.#run(writes, false);
      return new Map(writes.map((write, at) => [write, outcomes[at]]));
    } catch (error) {
      if (!(error instanceof StaleBaseline)) throw error;
      if (writes.length === 1) return new Map(writes.map((write) => [write, error]));
      // The rows of one commit do not fit its baseline, and the whole batch was rolled back. Bisect to find it.
      const half = Math.ceil(writes.length / 2);
      return new Map([...(await this.#runBatch(writes.slice(0, half))), ...(await this.#runBatch(writes.slice(half)))]);
    }
  }
}
