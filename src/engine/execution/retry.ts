import { setTimeout as sleep } from "node:timers/promises";
import { isSnapshotConflict } from "../../connectors/snapshot-conflict.js";
import { countConflict } from "../connectors/opening.js";

/** How often a query is run before it gives up on a table or a file that keeps changing under it. */
const MAX_RUNS = 8;
/** Each pause is this much longer than the one before. The first run is repeated at once. */
const PAUSE_STEP_MS = 10;

/** Thrown for a failure that another run may not meet. `cause` is the error to give if there is no other run. */
export class Transient extends Error {
  constructor(cause: unknown) {
    super("the run has to be repeated", { cause });
  }
}

function giveUp(error: unknown): never {
  countConflict(error);
  throw error instanceof Transient ? error.cause : error;
}

/** Runs `read` again after a snapshot conflict or a `Transient`. */
export async function retry<T>(read: () => Promise<T>, signal: AbortSignal): Promise<T> {
  for (let runs = 1; ; runs++) {
    try {
      return await read();
    } catch (error) {
      if (runs === MAX_RUNS || !(error instanceof Transient || isSnapshotConflict(error))) giveUp(error);
    }
    if (runs > 1) await sleep((runs - 1) * PAUSE_STEP_MS);
    signal.throwIfAborted();
  }
}

/** As `retry`, for as long as nothing has been yielded. */
export async function* retryUntilFirst<T>(
  read: () => AsyncGenerator<T, void>,
  signal: AbortSignal,
): AsyncGenerator<T, void> {
  const [items, first] = await retry(async () => {
    const items = read();
    return [items, await items.next()] as const;
  }, signal);
  if (first.done) return;
  try {
    yield first.value;
    yield* items;
  } catch (error) {
    giveUp(error);
  } finally {
    await items.return();
  }
}
