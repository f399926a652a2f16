import { readFileSync, unlinkSync, writeFileSync } from "node:fs";
import { type FileHandle, open, readFile, unlink } from "node:fs/promises";
import type { Batch } from "../../connectors/contract.js";
import { quoteName, quoteText } from "../../duckdb/quote.js";
import type { Column, Table } from "../../plan/table.js";
import { isNested, type SqlType, wireTypeOf } from "../../protocol/sql-types.js";
import type { ActiveConnector } from "../connectors/opening.js";

/** It keeps DuckDB from taking a U+FEFF in the first value for a byte-order mark. */
const HEADER = Buffer.from("header\n");
const FLUSH_BYTES = 1 << 20;
/** A file this small is written and read at once, which takes less than handing the work to a thread. */
const SMALL_BYTES = 1 << 18;
const NEWLINE = 10;
const ESCAPES: Readonly<Record<string, string>> = { "\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r", "\0": "\\0" };
const UNESCAPES = { t: 9, n: 10, r: 13, b: 8, f: 12, v: 11, 0: 0 };

/** `label` names the column in errors. */
export type SpoolColumn = Readonly<{ label: string; type: SqlType }>;

/**
 * Rows on their way from a source to DuckDB, as a file in COPY's text format. Unlike CSV it has no quoted line
 * breaks, so a parallel reader cannot mistake where a row starts. Calls must not overlap.
 */
export class Spool {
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
    return `coalesce(${value}, CASE WHEN ${field} IS NOT NULL THEN ${misfit(label, field, type)} END)`;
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
export function misfit(label: string, value: string, type: SqlType): string {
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
