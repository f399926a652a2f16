import { type FileHandle, mkdir, open, readdir, rename, rm, truncate } from "node:fs/promises";
import { dirname, join } from "node:path";
import { describeDiskError, messageOf } from "../../protocol/errors.js";
import { Semaphore } from "../../util/semaphore.js";
import { syncFolder } from "../../util/sync-folder.js";
import { type Extent, frame, HEADER, readGroups } from "./lines.js";

const END = Buffer.from(JSON.stringify([{ type: "end" }]));
const WRITE_SIZE = 1 << 20;
/** Writes wait while this much waits for the disk. */
const MAX_UNSYNCED_BYTES = 32 << 20;
const FILE_NAME = /^(log|checkpoint)-(\d+)(\.tmp)?$/;

/** One log file. `unsynced` is not known to be on disk yet; it goes after the first `size` bytes. */
interface Segment {
  readonly number: number;
  readonly unsynced: Buffer[];
  size: number;
  file?: FileHandle | undefined;
}

/**
 * The files that the pipeline is recovered from: checkpoint N has all that came before log N. Nothing is put on disk
 * until there is something to keep.
 */
export class Journal {
  /** The id of the last checkpoint. */
  checkpointId: number | undefined;
  /** The sizes of that checkpoint, and of what was logged since it began. */
  checkpointBytes = 0;
  loggedBytes = 0;
  readonly #folder: string;
  readonly #writing = new Semaphore(1);
  readonly #older: Segment[] = [];
  #current: Segment = { number: 0, unsynced: [], size: 0 };
  #unsyncedBytes = 0;

  constructor(folder: string) {
    this.#folder = folder;
  }

  /** Hands every stored group of records to `apply`, in order, and cuts off a last one that is torn. */
  async recover(apply: (records: readonly Buffer[]) => void, warn: (message: string) => void): Promise<void> {
    const files = (await this.#files()).filter(({ temporary }) => !temporary);
    this.checkpointId = files.findLast(({ kind }) => kind === "checkpoint")?.number;
    const first = this.checkpointId ?? 0;
    if (this.checkpointId !== undefined) this.checkpointBytes = await this.#readCheckpoint(first, apply);
    this.#current = { number: first, unsynced: [], size: 0 };

    const logs = files.filter(({ kind, number }) => kind === "log" && number >= first);
    for (const [at, { number, path }] of logs.entries()) {
      if (number !== first + at) throw unreadable(this.#path("log", first + at), "it is missing");
      const { whole, torn } = await read(path, apply);
      if (torn && at < logs.length - 1) throw unreadable(path, `it is damaged at byte ${whole}`);
      if (torn) {
        warn(`${path} ends in a write that was never acknowledged, which is discarded`);
        await truncate(path, whole);
      }
      this.#current = { number, unsynced: [], size: whole };
      this.loggedBytes += whole;
    }
    await this.#removeBefore(first);
  }

  /**
   * The records are recovered all together or not at all. They are durable after the next `sync`, and wait for it
   * outside the heap. Returns whether there were any.
   */
  append(records: readonly Iterable<string>[]): boolean {
    const chunks = [...chunksOf(groupLines(records))];
    for (const chunk of chunks) {
      this.#current.unsynced.push(chunk);
      this.#unsyncedBytes += chunk.length;
      this.loggedBytes += chunk.length;
    }
    return chunks.length > 0;
  }

  get isFull(): boolean {
    return this.#unsyncedBytes >= MAX_UNSYNCED_BYTES;
  }

  /** Why a sync or a checkpoint failed, with the folder. */
  describe(error: unknown): string {
    return describeDiskError(error, this.#folder)?.message ?? `${messageOf(error)} (in the folder ${this.#folder})`;
  }

  /** After a failure, the next call writes the same records again. */
  sync(): Promise<void> {
    return this.#writing.use(async () => {
      // A log is finished before the next is begun, so only the last can be torn.
      for (let [old] = this.#older; old; [old] = this.#older) {
        await this.#write(old);
        await old.file?.close();
        this.#older.shift();
      }
      if (this.#current.unsynced.length > 0) await this.#write(this.#current);
    });
  }

  /** `records` must be the state as of this call, though they are read later. Calls must not overlap. */
  async checkpoint(records: Iterable<string>): Promise<number> {
    const number = this.#current.number + 1;
    this.#older.push(this.#current);
    this.#current = { number, unsynced: [], size: 0 };
    this.loggedBytes = 0;
    await this.sync();

    const path = this.#path("checkpoint", number);
    const file = await open(`${path}.tmp`, "w", 0o600);
    try {
      this.checkpointBytes = await writeChunks(file, 0, chunksOf(checkpointLines(records)));
      await file.datasync();
    } catch (error) {
      await rm(`${path}.tmp`, { force: true });
      throw error;
    } finally {
      await file.close();
    }
    await rename(`${path}.tmp`, path);
    await syncFolder(this.#folder);
    this.checkpointId = number;
    await this.#removeBefore(number);
    return number;
  }

  close(): Promise<void> {
    return this.#writing.use(async () => {
      for (const segment of [...this.#older, this.#current]) await segment.file?.close();
    });
  }

  async #write(segment: Segment): Promise<void> {
    const chunks = segment.unsynced.slice();
    try {
      segment.file ??= await this.#open(segment);
      const size = await writeChunks(
        segment.file,
        segment.size,
        segment.size === 0 ? [Buffer.from(HEADER), ...chunks] : chunks,
      );
      await segment.file.datasync();
      segment.size = size;
      for (const chunk of segment.unsynced.splice(0, chunks.length)) this.#unsyncedBytes -= chunk.length;
    } catch (error) {
      await segment.file?.close().catch(() => {});
      segment.file = undefined;
      throw error;
    }
  }

  async #open({ number, size }: Segment): Promise<FileHandle> {
    if (await mkdir(this.#folder, { recursive: true, mode: 0o700 })) await syncFolder(dirname(this.#folder));
    const file = await open(this.#path("log", number), size === 0 ? "w" : "r+", 0o600);
    try {
      await file.truncate(size);
      await syncFolder(this.#folder);
      return file;
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  async #readCheckpoint(number: number, apply: (records: readonly Buffer[]) => void): Promise<number> {
    const path = this.#path("checkpoint", number);
    let ended = false;
    const { whole } = await read(path, (records) => {
      ended = records[0]?.equals(END) === true;
      if (!ended) apply(records);
    });
    if (!ended) throw unreadable(path, `it is damaged or cut short at byte ${whole}`);
    return whole;
  }

  async #removeBefore(first: number): Promise<void> {
    for (const { number, temporary, path } of await this.#files()) if (number < first || temporary) await rm(path);
  }

  async #files() {
    const names = await readdir(this.#folder).catch((error: NodeJS.ErrnoException) => {
      if (error.code === "ENOENT") return [];
      throw error;
    });
    const files = names.flatMap((name) => {
      const [, kind, number, temporary] = FILE_NAME.exec(name) ?? [];
      return kind ? [{ kind, number: Number(number), temporary, path: join(this.#folder, name) }] : [];
    });
    return files.sort((a, b) => a.number - b.number);
  }

  #path(kind: "log" | "checkpoint", number: number): string {
    return join(this.#folder, `${kind}-${String(number).padStart(8, "0")}`);
  }
}

function unreadable(path: string, problem: string): Error {
  return new Error(`cannot recover the sources and streams from ${path}: ${problem}`);
}

function read(path: string, apply: (records: readonly Buffer[]) => void): Promise<Extent> {
  return readGroups(path, apply).catch((error: unknown) => {
    throw unreadable(path, messageOf(error));
  });
}

function* checkpointLines(records: Iterable<string>): Generator<string> {
  yield HEADER;
  for (const record of records) yield frame(record);
  yield frame(END.toString());
}

/** The lines of one group, in which each but the last says that more follow. */
function* groupLines(records: readonly Iterable<string>[]): Generator<string> {
  let last: string | undefined;
  for (const some of records) {
    for (const record of some) {
      if (last !== undefined) yield frame(last, true);
      last = record;
    }
  }
  if (last !== undefined) yield frame(last);
}

function* chunksOf(lines: Iterable<string>): Generator<Buffer> {
  let text = "";
  for (const line of lines) {
    text += line;
    if (text.length < WRITE_SIZE) continue;
    yield Buffer.from(text);
    text = "";
  }
  if (text) yield Buffer.from(text);
}

/** Returns the position after them. Small ones share a write. */
async function writeChunks(file: FileHandle, start: number, chunks: Iterable<Buffer>): Promise<number> {
  let position = start;
  let gathered: Buffer[] = [];
  let length = 0;
  const flush = async () => {
    let bytes = Buffer.concat(gathered);
    [gathered, length] = [[], 0];
    while (bytes.length > 0) {
      const { bytesWritten } = await file.write(bytes, 0, bytes.length, position);
      position += bytesWritten;
      bytes = bytes.subarray(bytesWritten);
    }
  };
  for (const chunk of chunks) {
    gathered.push(chunk);
    length += chunk.length;
    if (length >= WRITE_SIZE) await flush();
  }
  await flush();
  return position;
}
