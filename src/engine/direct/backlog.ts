import { type FileHandle, open, rm } from "node:fs/promises";
import { NEVER } from "../../util/abort.js";
import { Signal } from "../../util/signal.js";
import { type DiskBudget, type Scratch, workFolderError } from "../disk-budget.js";

/** What may wait in memory. */
const BACKLOG_BYTES = 1 << 19;

type Block = Buffer | Readonly<{ position: number; length: number }>;

/**
 * Blocks of rows between a source and a reader. The source never waits for the reader: what does not fit in memory
 * goes to a file, so a slow reader holds no connection. One caller puts and one takes.
 */
export class Backlog {
  readonly #path: string;
  readonly #disk: DiskBudget;
  readonly #blocks: Block[] = [];
  #inMemory = 0;
  #file: Promise<FileHandle> | undefined;
  #written = 0;
  #ended = false;
  #failure: Readonly<{ error: unknown }> | undefined;
  readonly #changed = new Signal();

  constructor({ scratchFile, disk }: Scratch) {
    this.#path = scratchFile();
    this.#disk = disk;
  }

  async put(bytes: Buffer): Promise<void> {
    if (this.#failure) throw this.#failure.error;
    if (this.#inMemory === 0 || this.#inMemory + bytes.length <= BACKLOG_BYTES) {
      this.#inMemory += bytes.length;
      this.#blocks.push(bytes);
    } else {
      const block = { position: this.#written, length: bytes.length };
      this.#written += bytes.length;
      this.#disk.take(this, bytes.length);
      await this.#append(bytes);
      this.#blocks.push(block);
    }
    this.#changed.notify();
  }

  /** Every block has been put. */
  end(): void {
    this.#ended = true;
    this.#changed.notify();
  }

  /** From now on `take` and `put` throw `error`. */
  fail(error: unknown): void {
    this.#failure ??= { error };
    this.#changed.notify();
  }

  /** The next block, or undefined after the last. */
  async take(): Promise<Buffer | undefined> {
    while (this.#blocks.length === 0 && !this.#ended && !this.#failure)
      await this.#changed.wait(this.#changed.version, NEVER);
    if (this.#failure) throw this.#failure.error;
    const block = this.#blocks.shift();
    if (!block || Buffer.isBuffer(block)) {
      this.#inMemory -= block?.length ?? 0;
      return block;
    }
    const bytes = Buffer.allocUnsafe(block.length);
    for (let filled = 0; filled < bytes.length; ) {
      const read = await (await this.#file)?.read(bytes, filled, bytes.length - filled, block.position + filled);
      if (!read?.bytesRead) throw new Error("the file that holds the result's rows was cut short");
      filled += read.bytesRead;
    }
    return bytes;
  }

  /** Never throws. */
  async close(): Promise<void> {
    this.fail(new Error("the rows are no longer wanted"));
    this.#blocks.length = 0;
    await this.#file?.then((handle) => handle.close().finally(() => rm(this.#path, { force: true }))).catch(() => {});
    this.#disk.release(this);
  }

  async #append(bytes: Buffer): Promise<void> {
    try {
      this.#file ??= open(this.#path, "ax+", 0o600);
      await (await this.#file).appendFile(bytes);
    } catch (error) {
      throw workFolderError(error, this.#path) ?? error;
    }
  }
}
