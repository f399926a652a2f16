import { constants } from "node:fs";
import { chmod, copyFile, mkdtemp, readdir, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { LRUCache } from "lru-cache";
import { Semaphore } from "../../util/semaphore.js";
import { confine } from "../confine.js";
import type { SourceContext } from "../contract.js";
import { type FileTable, UnreadableFile } from "./file-table.js";
import type { FileKind } from "./listing.js";
import type { ReadOptions } from "./settings.js";
import { QuietPeriod, type Version, versionOf } from "./version.js";

/** A smaller file is read from a copy, which costs less than parsing it, and no writer can then disturb a query. */
const IN_PLACE_BYTES = 256 << 20;
const CACHE_BYTES = 1 << 30;
const CACHE_TABLES = 500;
/** A file that looks unfinished gets this many times `settle` to grow. */
const GRACE_FACTOR = 10;
const TIMEOUT_MS = 10_000;

export interface Target extends Pick<FileKind, "format" | "openEnded"> {
  readonly path: string;
  readonly sheet: string | undefined;
  readonly options: ReadOptions;
}

/** One version of a table, whose files stay until it is released. */
export interface Lease {
  readonly table: FileTable;
  /** Present if the table is read from the original file. Throws if that has changed. */
  readonly verify: (() => Promise<void>) | undefined;
  /** Call it exactly once. */
  release(): void;
}

interface Snapshot {
  readonly table: FileTable;
  /** The original's real path. */
  readonly path: string;
  readonly version: Version;
  /** The version was a clock tick old when reading began, so the same id means the same bytes. */
  readonly reusable: boolean;
  readonly inPlace: boolean;
  readonly dir: string;
  readonly scratchBytes: number;
  references: number;
}

interface Entry {
  readonly mutex: Semaphore;
  readonly quietPeriod: QuietPeriod;
  last?: Snapshot | undefined;
  waiting: number;
}

/** Gives tables as their files now are, and keeps what was inferred for as long as a file stays the same. */
export class Snapshots {
  readonly #context: SourceContext;
  readonly #settleMs: number;
  /** The entries that a caller is loading or waiting for, which must not be evicted. */
  readonly #pinned = new Map<string, Entry>();
  readonly #cache = new LRUCache<string, Entry>({
    max: CACHE_TABLES,
    maxSize: CACHE_BYTES,
    // The latest entry stays, however large it is.
    sizeCalculation: ({ last }) => Math.min(last?.scratchBytes || 1, CACHE_BYTES),
    dispose: ({ last }, _key, reason) => reason === "evict" && last && release(last),
  });

  constructor(context: SourceContext, settleMs: number) {
    this.#context = context;
    this.#settleMs = settleMs;
  }

  async acquire(target: Target, signal: AbortSignal): Promise<Lease> {
    const key = keyOf(target);
    const entry = this.#entryOf(key);
    this.#pinned.set(key, entry);
    this.#cache.delete(key);
    entry.waiting++;
    try {
      const snapshot = await entry.mutex.use(() => this.#current(target, entry, signal), signal);
      const { table, inPlace, path, version } = snapshot;
      const verify = () => assertUnchanged(path, version);
      return { table, verify: inPlace ? verify : undefined, release: () => release(snapshot) };
    } finally {
      if (--entry.waiting === 0) {
        this.#pinned.delete(key);
        this.#cache.set(key, entry);
      }
    }
  }

  /** Undefined while the file could still be written without its times moving. */
  async version(target: Pick<Target, "path" | "sheet">): Promise<string | undefined> {
    const version = await versionOf(await confine(target.path, this.#context.files));
    const quietMs = this.#entryOf(keyOf(target)).quietPeriod.of(version);
    return quietMs >= version.tickMs ? version.id : undefined;
  }

  #entryOf(key: string): Entry {
    const known = this.#pinned.get(key) ?? this.#cache.get(key);
    const entry = known ?? { mutex: new Semaphore(1), quietPeriod: new QuietPeriod(), waiting: 0 };
    if (!known) this.#cache.set(key, entry);
    return entry;
  }

  /** The caller gets a reference to the snapshot, and must release it. */
  async #current(target: Target, entry: Entry, signal: AbortSignal): Promise<Snapshot> {
    const deadline = performance.now() + Math.max(TIMEOUT_MS, 2 * GRACE_FACTOR * this.#settleMs);
    const graceMs = GRACE_FACTOR * this.#settleMs;
    let graceUntil: number | undefined;
    let seen: Version | undefined;
    let failed: { id: string; error: unknown } | undefined;
    for (;;) {
      signal.throwIfAborted();
      const path = await confine(target.path, this.#context.files);
      const version = await versionOf(path);
      const { last } = entry;
      if (last?.reusable && last.version.id === version.id) {
        last.references++;
        return last;
      }
      const now = performance.now();
      if (now > deadline && version.id !== seen?.id) {
        throw new UnreadableFile(
          'the file keeps changing; write it under another name and rename it, or lower "settle"',
        );
      }
      // A file that is rewritten over and over is not one slow write, so only growth extends the grace period.
      if (graceUntil === undefined || version.size > (seen?.size ?? 0)) graceUntil = now + graceMs;
      seen = version;

      const quietMs = entry.quietPeriod.of(version);
      const failure = failed?.id === version.id ? failed : undefined;
      const doubtful = failure || (target.openEnded && last && looksTruncated(version, last.version));
      const waitMs = Math.max(this.#settleMs - quietMs, doubtful ? Math.min(graceMs - quietMs, graceUntil - now) : 0);
      if (waitMs > 0) {
        await setTimeout(Math.min(waitMs + 1, 50), undefined, { signal });
        continue;
      }
      if (failure) throw failure.error;

      try {
        const snapshot = await this.#load(target, path, version, quietMs >= version.tickMs, signal);
        if (last) release(last);
        entry.last = snapshot;
        return snapshot;
      } catch (error) {
        // The failure is reported only if the next check finds the same version.
        failed = { id: version.id, error };
      }
    }
  }

  async #load(target: Target, original: string, version: Version, reusable: boolean, signal: AbortSignal) {
    if (version.size === 0) throw new UnreadableFile("the file is empty (0 bytes)");
    const dir = await mkdtemp(join(this.#context.scratchDir, "table-"));
    let count = 0;
    const scratchFile = () => join(dir, String(++count));
    let snapshot: Snapshot | undefined;
    try {
      // DuckDB takes these characters for a pattern, and refuses them in their escaped form.
      const inPlace = reusable && version.size >= IN_PLACE_BYTES && !/[*?[]/.test(original);
      const path = inPlace ? original : scratchFile();
      if (!inPlace) {
        await copyFile(original, path, constants.COPYFILE_FICLONE);
        await chmod(path, 0o600);
        await assertUnchanged(original, version);
      }
      const { sheet, options } = target;
      const { database } = this.#context;
      const table = await target.format({ path, sheet, options, database, scratchFile }, signal);
      if (inPlace) await assertUnchanged(original, version);
      const sizes = await Promise.all((await readdir(dir)).map(async (name) => (await stat(join(dir, name))).size));
      const scratchBytes = sizes.reduce((a, b) => a + b, 0);
      // One reference is the cache's, and one the caller's.
      snapshot = { table, path: original, version, reusable, inPlace, dir, scratchBytes, references: 2 };
      return snapshot;
    } finally {
      if (!snapshot) await rm(dir, { recursive: true, force: true });
    }
  }
}

const keyOf = ({ path, sheet }: Pick<Target, "path" | "sheet">) => JSON.stringify([path, sheet]);

async function assertUnchanged(path: string, version: Version): Promise<void> {
  const now = await versionOf(path).catch(() => undefined);
  if (now?.id !== version.id) throw new UnreadableFile("the file changed while it was being read");
}

function looksTruncated(version: Version, before: Version): boolean {
  return version.size < before.size || (before.endsInNewline && !version.endsInNewline);
}

function release(snapshot: Snapshot): void {
  // What cannot be removed now goes with the scratch folder.
  if (--snapshot.references === 0) rm(snapshot.dir, { recursive: true, force: true }).catch(() => {});
}
