import { createHash } from "node:crypto";
import { createReadStream, readFileSync, unlinkSync, writeFileSync } from "node:fs";
import { type FileHandle, open, readFile, unlink } from "node:fs/promises";
import type { Batch } from "../../connectors/contract.js";
import { quoteName, quoteText } from "../../duckdb/quote.js";
import type { Column, Table } from "../../plan/table.js";
import { isNested, type SqlType, wireTypeOf } from "../../protocol/sql-types.js";
import { Semaphore } from "../../util/semaphore.js";
import type { ActiveConnector } from "../connectors/opening.js";
import { type Scratch, workFolderError } from "../disk-budget.js";

type FileBatch = Extract<Batch, { kind: "file" }>;

export const NEWLINE = 10;

const failureOf = (spool: Spool) => (error: unknown) => Promise.reject(workFolderError(error, spool.path) ?? error);

/** Holds the rows of one step for DuckDB to read. Several reads can fill it at once. */
export class Stage {
  /** Not counting those of `files`. */
  rows = 0;
  bytes = 0;
  readonly files: FileBatch[] = [];
  readonly #columns: readonly SpoolColumn[];
  readonly #scratch: Scratch;
  readonly #mutex = new Semaphore(1);
  readonly #pieces: string[] = [];
  readonly #spools: Spool[] = [];
  #spool: Spool | undefined;
  #closed = false;

  constructor(columns: readonly SpoolColumn[], scratch: Scratch) {
    this.#columns = columns;
    this.#scratch = scratch;
  }

  /** Stores every batch of one read, calling `onBatch` after each. */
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
    return this.#mutex.use(async () => {
      await this.#seal();
      return this.#pieces.join(" UNION ALL ") || emptyRelation(this.#columns.map((column) => column.type));
    });
  }

  /**
   * A hash that is equal for the same rows in the same order. Undefined if some are in a source's files. Call it after
   * `relation`.
   */
  async digest(): Promise<string | undefined> {
    if (this.files.length > 0) return undefined;
    const hash = createHash("sha256");
    for (const { path } of this.rows > 0 ? this.#spools : []) {
      for await (const bytes of createReadStream(path, { highWaterMark: 1 << 20 })) hash.update(bytes);
    }
    return hash.digest("base64");
  }

  /** The rows as COPY text, unless they are more than `maxBytes` or in a source's files. Call it after `relation`. */
  async text(maxBytes: number): Promise<Buffer | undefined> {
    if (this.files.length > 0 || this.bytes > maxBytes) return undefined;
    return Buffer.concat(await Promise.all(this.#spools.map((spool) => spool.text())));
  }

  /** Never throws. */
  async close(): Promise<void> {
    this.#closed = true;
    await this.#mutex.use(async () => {
      for (const file of this.files.splice(0)) file.release?.();
      await Promise.allSettled(this.#spools.map((spool) => spool.discard()));
      this.#scratch.disk.release(this);
    });
  }

  #addFile(file: FileBatch): Promise<void> {
    return this.#mutex.use(async () => {
      if (this.#closed) return file.release?.();
      this.files.push(file);
      await this.#seal();
      this.#pieces.push(`SELECT * FROM (${file.select}) AS file(${positionalNames(this.#columns)})`);
    });
  }

  #write(batches: readonly Exclude<Batch, FileBatch>[]): Promise<void> {
    return this.#mutex.use(async () => {
      if (this.#closed) throw new Error("the rows are no longer wanted");
      const spool = this.#spool ?? this.#startSpool();
      const { rows, bytes } = spool;
      for (const batch of batches) await spool.write(batch).catch(failureOf(spool));
      this.rows += spool.rows - rows;
      this.bytes += spool.bytes - bytes;
      this.#scratch.disk.acquire(this, spool.bytes - bytes);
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

/** The header keeps DuckDB from taking a U+FEFF in the first value for a byte-order mark. */
const HEADER = Buffer.from("header\n");
const FLUSH_BYTES = 1 << 20;
/** A file this small is written and read at once, which takes less than handing the work to a thread. */
const SMALL_BYTES = 1 << 18;
const ESCAPES: Readonly<Record<string, string>> = { "\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r", "\0": "\\0" };
const UNESCAPES = { t: 9, n: 10, r: 13, b: 8, f: 12, v: 11, 0: 0 };

/** `label` names the column in errors. */
export type SpoolColumn = Readonly<{ label: string; type: SqlType }>;

/**
 * Rows on their way from a source to DuckDB, as a file in COPY's text format. Unlike CSV it has no quoted line
 * breaks, so a parallel reader cannot mistake where a row starts. Calls must not overlap.
 */
class Spool {
  rows = 0;
  bytes = 0;
  readonly path: string;
  readonly #columns: readonly SpoolColumn[];
  #file: FileHandle | undefined;
  #pending: Uint8Array[] = [HEADER];
  #pendingBytes = 0;
  #line = 0;
  #longestLine = 0;
  #hasEscapes = false;

  constructor(path: string, columns: readonly SpoolColumn[]) {
    this.path = path;
    this.#columns = columns;
  }

  async write(batch: Exclude<Batch, { kind: "file" }>): Promise<void> {
    let bytes = batch.kind === "bytes" ? Buffer.from(batch.bytes) : copyText(batch.columns, this.#columns.length);
    // DuckDB skips empty lines, which is what an empty string is when it has no neighbour.
    if (this.#columns.length === 1) bytes = Buffer.from(bytes.toString("latin1").replaceAll("\n", "\t\n"), "latin1");
    this.#measure(bytes);
    this.#pending.push(bytes);
    this.#pendingBytes += bytes.length;
    if (this.#pendingBytes >= FLUSH_BYTES) await this.#flush();
  }

  /** A SELECT of all that was written, with the columns `c0`, `c1`, ... */
  async finish(): Promise<string> {
    if (this.#line > 0) throw new Error("the source stopped in the middle of a row");
    if (this.rows === 0) return emptyRelation(this.#columns.map((column) => column.type));
    if (this.bytes > SMALL_BYTES) await this.#flush();
    else writeFileSync(this.path, Buffer.concat(this.#pending.splice(0)), { flag: "wx", mode: 0o600 });
    await this.#close();

    const fields = this.#columns.map(({ label, type }, at) => ({ name: `${at}:${label}`, label, type }));
    const declared = fields.map(
      ({ name, type }) => `${quoteText(name)}: ${quoteText(readsDirectly(type) ? type : "VARCHAR")}`,
    );
    if (fields.length === 1) declared.push("padding: 'VARCHAR'");
    const values = fields.map(({ name, label, type }, at) => `${this.#decode(quoteName(name), type, label)} AS c${at}`);
    const line = this.#longestLine + 1024;
    const buffer = Math.max(4 * line, Math.min(this.bytes + 1024, 4 << 20));
    return `SELECT ${values.join(", ")} FROM read_csv(${quoteText(this.path)}, auto_detect = false, header = true,
      columns = {${declared.join(", ")}}, delim = '\t', quote = '', escape = '', new_line = '\\n', nullstr = '\\N',
      max_line_size = ${line}, buffer_size = ${buffer}, hive_partitioning = false)`;
  }

  /** All that was written, as COPY text. Call it after `finish`. */
  async text(): Promise<Buffer> {
    if (this.rows === 0) return Buffer.alloc(0);
    return (this.bytes > SMALL_BYTES ? await readFile(this.path) : readFileSync(this.path)).subarray(HEADER.length);
  }

  /** Removes the file, and throws if there is none. */
  async discard(): Promise<void> {
    await this.#close().catch(() => {});
    if (this.bytes > SMALL_BYTES) await unlink(this.path);
    else unlinkSync(this.path);
  }

  async #close(): Promise<void> {
    const file = this.#file;
    this.#file = undefined;
    await file?.close();
  }

  #measure(bytes: Buffer): void {
    let start = 0;
    for (let end = bytes.indexOf(NEWLINE); end >= 0; end = bytes.indexOf(NEWLINE, start)) {
      this.#longestLine = Math.max(this.#longestLine, this.#line + end - start);
      this.#line = 0;
      this.rows++;
      start = end + 1;
    }
    this.#line += bytes.length - start;
    this.bytes += bytes.length;
    this.#hasEscapes ||= bytes.includes("\\");
  }

  async #flush(): Promise<void> {
    const bytes = Buffer.concat(this.#pending.splice(0));
    this.#pendingBytes = 0;
    this.#file ??= await open(this.path, "wx", 0o600);
    await this.#file.appendFile(bytes);
  }

  #decode(field: string, type: SqlType, label: string): string {
    if (readsDirectly(type)) return field;
    const text = this.#hasEscapes ? unescaped(field) : field;
    if (type === "VARCHAR") return text;
    if (type === "BLOB") return `unhex(${text})`;
    if (/^BLOB(\[\])+$/.test(type))
      return unhexAll(`CAST(CAST(${text} AS JSON) AS ${type.replace("BLOB", "VARCHAR")})`, type);
    const value = isNested(type) ? `TRY(CAST(CAST(${text} AS JSON) AS ${type}))` : `TRY_CAST(${text} AS ${type})`;
    return `coalesce(${value}, CASE WHEN ${field} IS NOT NULL THEN ${conversionError(label, field, type)} END)`;
  }
}

/** The columns of a scan, labelled with their connector and table. */
export function scanColumns(active: ActiveConnector, table: Table, columns: readonly Column[]): SpoolColumn[] {
  return columns.map(({ name, type }) => ({ label: `${active.name}.${table.name}.${name}`, type }));
}

/** `c0, c1, ...`: the names that fetched rows and results have in DuckDB. */
export const positionalNames = (columns: readonly unknown[]) => columns.map((_, at) => `c${at}`).join(", ");

export function emptyRelation(types: readonly SqlType[]): string {
  return `SELECT ${types.map((type, at) => `CAST(NULL AS ${type}) AS c${at}`).join(", ")} WHERE false`;
}

/** SQL that fails the query, as `runError` expects for a value that its column cannot hold. */
export function conversionError(label: string, value: string, type: SqlType): string {
  const start = quoteText(`Error when converting column "0:${label}". Could not convert string "`);
  return `error(concat(${start}, CAST(${value} AS VARCHAR), ${quoteText(`" to '${type}'`)}))`;
}

/** Whether DuckDB's CSV reader parses the type itself, naming the column when it cannot. */
function readsDirectly(type: SqlType): boolean {
  return (
    ["BOOLEAN", "INTEGER", "BIGINT", "ANYINT", "DECIMAL", "DOUBLE", "DATE"].includes(wireTypeOf(type)) ||
    type === "TIMESTAMP"
  );
}

function unescaped(field: string): string {
  const part = Object.entries(UNESCAPES).reduce(
    (sql, [mark, code]) => `replace(${sql}, '\\${mark}', chr(${code}))`,
    "part",
  );
  const parts = `list_transform(string_split(${field}, '\\\\'), lambda part: ${part})`;
  return `CASE WHEN contains(${field}, '\\') THEN list_aggregate(${parts}, 'string_agg', '\\') ELSE ${field} END`;
}

function unhexAll(value: string, type: SqlType): string {
  const item = `item${type.length}`;
  return type === "BLOB"
    ? `unhex(${value})`
    : `list_transform(${value}, lambda ${item}: ${unhexAll(item, type.slice(0, -2))})`;
}

export function copyText(columns: readonly (readonly (string | null)[])[], width: number): Buffer {
  const rows = columns[0]?.length ?? 0;
  if (columns.length !== width || columns.some((column) => column.length !== rows)) {
    throw new Error(`a batch has to hold ${width} columns of one length`);
  }
  let text = "";
  for (let row = 0; row < rows; row++) {
    for (let at = 0; at < width; at++) {
      const value = columns[at]?.[row] ?? null;
      text += value === null ? "\\N" : value.replace(/[\\\t\n\r\0]/g, (char) => ESCAPES[char] ?? char);
      text += at === width - 1 ? "\n" : "\t";
    }
  }
  return Buffer.from(text);
}
