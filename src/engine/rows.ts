import { RawElements, type RawJson, rawArray } from "../protocol/messages.js";

/** One row as the text of a JSON array, its values written as the native protocol has them. */
export type JsonRow = string;

/** Rows as the UTF-8 of their JSON, which can go to a socket as it is. No row is a string until it is asked for. */
export class PackedRows implements Iterable<JsonRow> {
  /** The rows, with a comma after each. */
  readonly bytes: Buffer;
  /** The offset after each row's comma. */
  readonly ends: Uint32Array;

  constructor(bytes: Buffer, ends: Uint32Array) {
    this.bytes = bytes;
    this.ends = ends;
  }

  static of(rows: readonly JsonRow[]): PackedRows {
    let end = 0;
    const ends = Uint32Array.from(rows, (row) => {
      end += Buffer.byteLength(row) + 1;
      return end;
    });
    return new PackedRows(Buffer.from(rows.length > 0 ? `${rows.join(",")},` : ""), ends);
  }

  get length(): number {
    return this.ends.length;
  }

  slice(from: number, to: number): PackedRows {
    const start = this.ends[from - 1] ?? 0;
    const ends = this.ends.slice(from, to);
    for (let at = 0; at < ends.length; at++) ends[at] = (ends[at] as number) - start;
    return new PackedRows(this.bytes.subarray(start, start + (ends.at(-1) ?? 0)), ends);
  }

  *[Symbol.iterator](): Iterator<JsonRow> {
    let start = 0;
    for (const end of this.ends) {
      yield this.bytes.toString("utf8", start, end - 1);
      start = end;
    }
  }
}

export type JsonRows = readonly JsonRow[] | PackedRows;

/** The size of one row's text. */
export function sizeOfRow(rows: JsonRows, at: number): number {
  if (rows instanceof PackedRows) return (rows.ends[at] as number) - (at > 0 ? (rows.ends[at - 1] as number) : 0) - 1;
  return rows[at]?.length ?? 0;
}

export function joinRows(parts: readonly JsonRows[]): JsonRows {
  const filled = parts.filter((part) => part.length > 0);
  if (filled.length <= 1) return filled[0] ?? [];
  if (!filled.some((part) => part instanceof PackedRows)) return (filled as JsonRow[][]).flat();
  const packed = filled.map((part) => (part instanceof PackedRows ? part : PackedRows.of(part)));
  const ends = new Uint32Array(packed.reduce((sum, part) => sum + part.length, 0));
  let [count, start] = [0, 0];
  for (const part of packed) {
    for (let at = 0; at < part.length; at++) ends[count++] = start + (part.ends[at] as number);
    start += part.bytes.length;
  }
  return new PackedRows(Buffer.concat(packed.map((part) => part.bytes)), ends);
}

/** The rows as one JSON array, for a message. */
export function rowsJson(rows: JsonRows): RawJson | RawElements {
  return rows instanceof PackedRows ? new RawElements(rows.bytes.subarray(0, -1)) : rawArray(rows);
}
