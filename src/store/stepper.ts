import { setTimeout as sleep } from "node:timers/promises";
import { Batcher } from "../util/batcher.js";
import { StaleBaseline, TriggerGone } from "./errors.js";
import type { ChangedRows } from "./pages.js";
import type { Commit, Step, Stepped } from "./steps.js";

const MAX_STEPS = 1000;
/** A commit shares a transaction if its rows are no more than these. */
const FEW_ROWS = 100;
const FEW_BYTES = 16_384;
/** The waits before a step whose trigger is locked tries again. It then waits for the lock in a transaction of its own. */
const RETRIES_MS = [5, 25, 125];

type Outcome = Stepped | Error | undefined;
type Run = (steps: readonly Step[], waits: boolean) => Promise<Outcome[]>;

/** Gives the steps that come together one transaction, and so one wait for the disk. None of them holds up the rest. */
export class Stepper {
  readonly #run: Run;
  readonly #together = new Batcher(MAX_STEPS, (steps: readonly Step[]) => this.#share(steps));

  constructor(run: Run) {
    this.#run = run;
  }

  async step(step: Step): Promise<Stepped> {
    let outcome = await this.#together.add(step);
    for (const wait of RETRIES_MS) {
      if (outcome) break;
      await sleep(wait);
      outcome = await this.#together.add(step);
    }
    return outcome ? settle(outcome) : this.#alone(step);
  }

  /** `rows` is how many it changes. */
  async commit(number: number, commit: Commit, rows: number): Promise<Stepped> {
    if (rows > FEW_ROWS) return this.#alone({ kind: "commit", number, commit });
    const source = (async function* () {
      yield* commit.changes;
    })();
    const read: ChangedRows[] = [];
    let bytes = 0;
    while (bytes <= FEW_BYTES) {
      const { done, value } = await source.next();
      if (done) return this.step({ kind: "commit", number, commit: { ...commit, changes: read } });
      read.push(value);
      for (const json of [...value.deleted, ...value.added]) bytes += json.length;
    }
    const changes = (async function* () {
      yield* read;
      yield* source;
    })();
    return this.#alone({ kind: "commit", number, commit: { ...commit, changes } }).finally(() => source.return());
  }

  /** Resolves once no step waits for a transaction. */
  settled(): Promise<void> {
    return this.#together.settled();
  }

  async #alone(step: Step): Promise<Stepped> {
    const [outcome] = await this.#run([step], true);
    return settle(outcome ?? new TriggerGone());
  }

  async #share(steps: readonly Step[]): Promise<Map<Step, Outcome>> {
    try {
      const outcomes = await this.#run(steps, false);
      return new Map(steps.map((step, at) => [step, outcomes[at]]));
    } catch (error) {
      if (!(error instanceof StaleBaseline)) throw error;
      if (steps.length === 1) return new Map(steps.map((step) => [step, error]));
      // The rows of one commit do not fit its baseline, and all were rolled back.
      const half = Math.ceil(steps.length / 2);
      return new Map([...(await this.#share(steps.slice(0, half))), ...(await this.#share(steps.slice(half)))]);
    }
  }
}

function settle(outcome: Stepped | Error): Stepped {
  if (outcome instanceof Error) throw outcome;
  return outcome;
}
