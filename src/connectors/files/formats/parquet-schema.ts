import { quoteText } from "../../../duckdb/quote.js";
import type { Input } from "../file-table.js";

/** What DuckDB cannot read of a column as it is stored. */
export interface UnsupportedColumn {
  /** Why the column cannot be read at all, and what to do. */
  readonly unsupported?: string;
  /** Present for a decimal of more than 38 digits. `position` is that of its schema element. */
  readonly wide?: Readonly<{ position: number; scale: number }>;
}

const MAX_DIGITS = 38;
const CODECS = "'UNCOMPRESSED', 'SNAPPY', 'GZIP', 'ZSTD', 'BROTLI', 'LZ4_RAW'";

/** By the position of a top-level column. */
export async function findUnsupportedColumns(
  { path, database }: Input,
  signal: AbortSignal,
): Promise<Map<number, UnsupportedColumn>> {
  const elements = await database.all(
    `SELECT num_children, precision, scale, type_length, repetition_type FROM parquet_schema(${quoteText(path)})`,
    { signal },
  );
  const unsupportedColumns = new Map<number, UnsupportedColumn>();
  const columnOfLeaf: number[] = [];
  // The elements are a tree in preorder, whose root is the table.
  let [column, descendants] = [-1, 0];
  for (const [position, [children, precision, scale, length, repetition]] of elements.entries()) {
    if (position === 0) continue;
    const isTop = descendants === 0;
    if (isTop) column++;
    descendants += Number(children ?? 0) - (isTop ? 0 : 1);
    if (Number(children ?? 0) > 0) continue;
    columnOfLeaf.push(column);
    if (Number(precision ?? 0) <= MAX_DIGITS) continue;
    if (isTop && repetition !== "REPEATED")
      unsupportedColumns.set(column, { wide: { position, scale: Number(scale ?? 0) } });
    // DuckDB makes a double of it, which is wrong unless its bytes are a multiple of eight.
    else if (!length || Number(length) % 8 !== 0) {
      const unsupported = `a nested DECIMAL(${precision},${scale}) is not supported; write it with at most ${MAX_DIGITS} digits`;
      unsupportedColumns.set(column, { unsupported });
    }
  }

  const chunks = await database.all(
    `SELECT DISTINCT column_id, compression, type, compression IN (${CODECS}) AS known FROM parquet_metadata(${quoteText(path)})
     WHERE NOT known OR (contains(encodings, 'BYTE_STREAM_SPLIT') AND type NOT IN ('FLOAT', 'DOUBLE'))`,
    { signal },
  );
  for (const [leaf, codec, type, isKnown] of chunks) {
    const unsupported = isKnown
      ? `the BYTE_STREAM_SPLIT encoding of ${type} values is not supported; write the column in another encoding`
      : `${codec} compression is not supported; write the file with Snappy, Zstandard, gzip, Brotli or LZ4_RAW`;
    unsupportedColumns.set(columnOfLeaf[Number(leaf)] ?? -1, { unsupported });
  }
  return unsupportedColumns;
}
