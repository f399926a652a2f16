import type { DuckDBDataChunk, DuckDBVector } from "@duckdb/node-api";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import { HEAP_SHARE, MORE_HEAP } from "../util/heap.js";
import { duckdb } from "./library.js";

const PIECE_BYTES = (4 << 20) * HEAP_SHARE;
export const MAX_TEXT_BYTES = Math.round((256 << 20) * HEAP_SHARE);
// This file reads the library's undeclared members and DuckDB's string layout, since its public `getItem` makes large
// results a quarter slower end to end. So the library's version is pinned: see test/operations/pinned.test.ts.
// An entry of DuckDB's vector has a text's length, and then the text itself if it is short, or else its address.
const ENTRY_BYTES = 16;
const INLINE_BYTES = 12;
const ADDRESS_AT = 8;

/** What the library's vectors have and do not declare. */
type Parts = ConstructorParameters<typeof duckdb.DuckDBBlobVector>;
type Vector = DuckDBVector & { dataView: Parts[0]; validity: Parts[1]; vector: Parts[2] };

/** The values of a chunk's one VARCHAR column, none NULL, in pieces: 2,048 wide rows at once could fill the heap. */
export function* textsOf(chunk: DuckDBDataChunk): Generator<string[], void> {
  const vector = chunk.getColumnVector(0) as Vector;
  const { dataView, validity, itemCount } = vector;
  // The entry of a NULL may hold any address.
  for (let row = 0; row < itemCount; row++) if (!validity.itemValid(row)) throw new TypeError("a row's text is NULL");
  const lengthAt = (row: number) => dataView.getUint32(row * ENTRY_BYTES, true);
  const addressAt = (row: number) => dataView.getBigUint64(row * ENTRY_BYTES + ADDRESS_AT, true);
  const follows = (row: number) =>
    Math.min(lengthAt(row - 1), lengthAt(row)) > INLINE_BYTES &&
    addressAt(row) === addressAt(row - 1) + BigInt(lengthAt(row - 1));

  let texts: string[] = [];
  let pieceBytes = 0;
  for (let row = 0; row < itemCount; ) {
    let bytes = lengthAt(row);
    if (bytes > MAX_TEXT_BYTES) {
      throw new RpcError(ErrorCode.limit, `a row may be at most ${MAX_TEXT_BYTES} bytes long; ${MORE_HEAP}`);
    }
    // A call into DuckDB costs several times what decoding a row does, so texts that lie end to end take one call.
    let end = row + 1;
    while (end < itemCount && follows(end) && pieceBytes + bytes + lengthAt(end) < PIECE_BYTES)
      bytes += lengthAt(end++);
    const span = bytesFrom(vector, row, bytes);
    for (let at = 0; row < end; at += lengthAt(row++)) texts.push(span.toString("utf8", at, at + lengthAt(row)));
    pieceBytes += bytes;
    if (pieceBytes < PIECE_BYTES && row < itemCount) continue;
    yield texts;
    [texts, pieceBytes] = [[], 0];
  }
}

/** `length` bytes from the start of a row's text, read as if they were one value. */
function bytesFrom({ dataView, validity, vector }: Vector, row: number, length: number): Buffer {
  const start = dataView.byteOffset + row * ENTRY_BYTES;
  if (length <= INLINE_BYTES) return Buffer.from(dataView.buffer, start + 4, length);
  const entry = new DataView(dataView.buffer.slice(start, start + ENTRY_BYTES));
  entry.setUint32(0, length, true);
  const bytes = new duckdb.DuckDBBlobVector(entry, validity, vector, 0, 1).getItemBytes(0) ?? new Uint8Array();
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}
