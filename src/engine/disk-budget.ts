import { withoutWorkPaths } from "../duckdb/error.js";
import { describeDiskError, ErrorCode, messageOf, RpcError } from "../protocol/errors.js";

/** The engine's own folder, in a path under it. What comes before is the data directory. */
const WORK_FOLDER = /([^"]*)[\\/]work-\w{6}[\\/](?:scratch|spill)\b/;

/**
 * The error for a failed write in the engine's own folder, if the disk is full or the message shows a path there.
 * `place` is the file's path, or a text that quotes it.
 */
export function workFolderError(error: unknown, place: string): RpcError | undefined {
  const dataDir = WORK_FOLDER.exec(place)?.[1];
  if (dataDir === undefined) return undefined;
  const message = withoutWorkPaths(messageOf(error));
  const failure = `a write in the server's data directory failed: ${message}`;
  return (
    describeDiskError(error, dataDir) ??
    (message === messageOf(error) ? undefined : new RpcError(ErrorCode.internal, failure))
  );
}

/** A read this small always fits, so that the query that fills the disk is the one to fail. */
const SMALL_READ_BYTES = 1 << 20;

/** The disk that rows on their way from sources take, in all queries together. */
export class DiskBudget {
  readonly #limit: number;
  readonly #used = new Map<object, number>();
  #total = 0;

  constructor(limit: number) {
    this.#limit = limit;
  }

  /** Adds to the bytes that `owner` uses. Even if this throws, the owner has to call `release`. */
  acquire(owner: object, bytes: number): void {
    const own = (this.#used.get(owner) ?? 0) + bytes;
    this.#used.set(owner, own);
    this.#total += bytes;
    if (this.#total <= this.#limit || own <= SMALL_READ_BYTES) return;
    throw new RpcError(ErrorCode.limit, `the rows read from sources need more than ${this.#limit} bytes (disk-limit)`);
  }

  release(owner: object): void {
    this.#total -= this.#used.get(owner) ?? 0;
    this.#used.delete(owner);
  }
}

/** Where rows on their way from sources are written. */
export interface Scratch {
  /** A path for a new file that DuckDB can read, which is the caller's to remove. */
  scratchFile(): string;
  readonly disk: DiskBudget;
}
