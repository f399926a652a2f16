import { isUtf8 } from "node:buffer";
import type { Structure } from "../../duckdb/structure.js";
import { encodeColumns } from "../execution/encode.js";
import { runError } from "../execution/failures.js";
import type { EngineDeps } from "../execution/run.js";
import { NEWLINE, type SpoolColumn, Stage } from "../execution/stage.js";
import { type JsonRows, PackedRows } from "../rows.js";
import { type FieldWriter, fieldWriter, OUTPUT_BYTES, UNSUPPORTED } from "./scalars.js";

const TAB = 9;

const BACKSLASH = 92;
const NULL_LETTER = 78;
const COMMA = 44;
const OPEN = 91;
const CLOSE = 93;
const NULL = 0x6c6c756e;

/** A larger block has a very long row, and is left to DuckDB. */
const MAX_BLOCK_BYTES = 1 << 20;

/** Blocks are written here and then copied out. One is written at a time, as nothing is awaited. */
let scratch = Buffer.allocUnsafeSlow(1 << 16);
let rowEnds = new Uint32Array(1 << 10);

/** Turns blocks of whole rows of COPY text into the rows that DuckDB would make of them, mostly without it. */
export class Transcoder {
  readonly #columns: readonly (SpoolColumn & Readonly<{ structure: Structure }>)[];
  readonly #writers: readonly FieldWriter[] | undefined;

  constructor(columns: readonly (SpoolColumn & Readonly<{ structure: Structure }>)[]) {
    const writers = columns.flatMap(({ type }) => fieldWriter(type) ?? []);
    this.#columns = columns;
    this.#writers = writers.length === columns.length ? writers : undefined;
  }

  /** Whether `transcode` supports every column's type. */
  get supportsAllTypes(): boolean {
    return this.#writers !== undefined;
  }

  /** Undefined if a type or a value needs `viaDuckDb`. */
  transcode(block: Buffer): PackedRows | undefined {
    if (block.length === 0) return PackedRows.of([]);
    return this.#writers && block.length <= MAX_BLOCK_BYTES && isUtf8(block) ? pack(block, this.#writers) : undefined;
  }

  /** Converts the block as any other query's rows are, so a value that does not fit gives the same error. */
  async *viaDuckDb(block: Buffer, deps: EngineDeps, signal: AbortSignal): AsyncGenerator<JsonRows, void> {
    const stage = new Stage(this.#columns, deps);
    try {
      await stage.drain([{ kind: "bytes", format: "copy-text", bytes: block }]);
      const row = encodeColumns(this.#columns);
      yield* deps.database.stream(`SELECT ${row} FROM (${await stage.relation()})`, { signal });
    } catch (error) {
      throw runError(error);
    } finally {
      await stage.close();
    }
  }
}

/** The block ends with a line's end. */
function pack(block: Buffer, writers: readonly FieldWriter[]): PackedRows | undefined {
  const last = writers.length - 1;
  let output = scratch;
  let at = 0;
  let rows = 0;
  for (let from = 0; from < block.length; ) {
    for (let column = 0; column <= last; column++) {
      let to = from;
      let byte = block[to] as number;
      while (byte > NEWLINE || byte < TAB) byte = block[++to] as number;
      if (byte !== (column === last ? NEWLINE : TAB)) return undefined;

      const needed = at + (to - from) * OUTPUT_BYTES.perByte + OUTPUT_BYTES.perField;
      if (needed > output.length) output = scratch = Buffer.concat([output.subarray(0, at)], 2 * needed);
      output[at++] = column === 0 ? OPEN : COMMA;
      if (to - from === 2 && block[from] === BACKSLASH && block[from + 1] === NULL_LETTER) {
        at = output.writeUInt32LE(NULL, at);
      } else {
        at = (writers[column] as FieldWriter)(block, from, to, output, at);
        if (at === UNSUPPORTED) return undefined;
      }
      from = to + 1;
    }
    output[at++] = CLOSE;
    output[at++] = COMMA;
    if (rows === rowEnds.length) {
      const shorter = rowEnds;
      rowEnds = new Uint32Array(2 * rows);
      rowEnds.set(shorter);
    }
    rowEnds[rows++] = at;
  }
  return new PackedRows(Buffer.from(output.subarray(0, at)), rowEnds.slice(0, rows));
}
