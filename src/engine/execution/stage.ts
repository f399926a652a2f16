import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import type { Batch } from "../../connectors/contract.js";
import { Semaphore } from "../../util/semaphore.js";
import { type Scratch, workFolderError } from "../disk-budget.js";
import { emptyRelation, positionalNames, Spool, type SpoolColumn } from "./spool.js";

type FileBatch = Extract<Batch, { kind: "file" }>;

const NEWLINE = 10;

const failureOf = (spool: Spool) => (error: unknown) => Promise.reject(workFolderError(error, spool.path) ?? error);

/** Holds the rows of one step for DuckDB to read. Several reads can fill it at once. */
export class Stage {
  /** Not counting those of `files`. */
  rows = 0;
  bytes = 0;
  readonly files: FileBatch[] = [];
  readonly #columns: readonly SpoolColumn[];
  readonly #scratch: Scratch;
  readonly #turn = new Semaphore(1);
  readonly #pieces: string[] = [];
  readonly #spools: Spool[] = [];
  #spool: Spool | undefined;
  #closed = false;

  constructor(columns: readonly SpoolColumn[], scratch: Scratch) {
    this.#columns = columns;
    this.#scratch = scratch;
  }

  /** Takes every batch of one read, calling `onBatch` after each. */
  async drain(batches: AsyncIterable<Batch> | Iterable<Batch>, onBatch?: () => unknown): Promise<void> {
    let unfinished: Uint8Array[] = [];
    for await (const batch of batches) {
      if (batch.kind === "file") await this.#addFile(batch);
      else if (batch.kind === "columns") await this.#write([batch]);
      else {
        const end = batch.bytes.lastIndexOf(NEWLINE) + 1;
        if (end > 0)
          await this.#write([...unfinished, batch.bytes.subarray(0, end)].map((bytes) => ({ ...batch, bytes })));
        if (end > 0) unfinished = [];
        if (end < batch.bytes.length) unfinished.push(Buffer.from(batch.bytes.subarray(end)));
      }
      await onBatch?.();
    }
    if (unfinished.length > 0) throw new Error("the source stopped in the middle of a row");
  }

  /** A SELECT of the rows so far, with the columns `c0`, `c1`, ... Later rows do not change what it gives. */
  relation(): Promise<string> {
    return this.#turn.use(async () => {
      await this.#seal();
      return this.#pieces.join(" UNION ALL ") || emptyRelation(this.#columns.map((column) => column.type));
    });
  }

  /** The same for the same rows in the same order. Undefined if some are in a source's files. Call it after `relation`. */
  async digest(): Promise<string | undefined> {
    if (this.files.length > 0) return undefined;
    const hash = createHash("sha256");
    for (const { path } of this.rows > 0 ? this.#spools : []) {
      for await (const bytes of createReadStream(path, { highWaterMark: 1 << 20 })) hash.update(bytes);
    }
    return hash.digest("base64");
  }

  /** The rows as COPY text, unless they are more than `most` bytes or in a source's files. Call it after `relation`. */
  async text(most: number): Promise<Buffer | undefined> {
    if (this.files.length > 0 || this.bytes > most) return undefined;
    return Buffer.concat(await Promise.all(this.#spools.map((spool) => spool.text())));
  }

  /** Never throws. */
  async close(): Promise<void> {
    this.#closed = true;
    await this.#turn.use(async () => {
      for (const file of this.files.splice(0)) file.release?.();
      await Promise.allSettled(this.#spools.map((spool) => spool.discard()));
      this.#scratch.disk.release(this);
    });
  }

  #addFile(file: FileBatch): Promise<void> {
    return this.#turn.use(async () => {
      if (this.#closed) return file.release?.();
      this.files.push(file);
      await this.#seal();
      this.#pieces.push(`SELECT * FROM (${file.select}) AS file(${positionalNames(this.#columns)})`);
    });
  }

  #write(batches: readonly Exclude<Batch, FileBatch>[]): Promise<void> {
    return this.#turn.use(async () => {
      if (this.#closed) throw new Error("the rows are no longer wanted");
      const spool = this.#spool ?? this.#startSpool();
      const { rows, bytes } = spool;
      for (const batch of batches) await spool.write(batch).catch(failureOf(spool));
      this.rows += spool.rows - rows;
      this.bytes += spool.bytes - bytes;
      this.#scratch.disk.take(this, spool.bytes - bytes);
    });
  }

  #startSpool(): Spool {
    this.#spool = new Spool(this.#scratch.scratchFile(), this.#columns);
    this.#spools.push(this.#spool);
    return this.#spool;
  }

  async #seal(): Promise<void> {
    if (this.#spool && !this.#closed) this.#pieces.push(await this.#spool.finish().catch(failureOf(this.#spool)));
    if (!this.#closed) this.#spool = undefined;
  }
}
