import { quoteName, quoteText } from "../../../duckdb/quote.js";
import { messageOf } from "../../../protocol/errors.js";
import type { Column } from "../../contract.js";
import {
  excerpt,
  type Format,
  type Input,
  indexOfColumn,
  memoizer,
  missingColumn,
  UnreadableFile,
} from "../file-table.js";
import { readWideDecimals } from "./parquet-decimals.js";

export const readParquet: Format = async (input, signal) => {
  const { path, database, options } = input;
  const from = `read_parquet(${quoteText(path)}, hive_partitioning = false) AS file`;
  const shape = await database.describe(`FROM ${from}`, signal).catch((error: unknown) => {
    signal.throwIfAborted();
    const cause = messageOf(error);
    if (/\bencrypted\b/i.test(cause)) throw new UnreadableFile("encrypted Parquet is not supported");
    const isValid = /\b(?:unsupported|not supported|not implemented)\b/i.test(cause);
    throw new UnreadableFile(
      `${isValid ? "it uses a part of Parquet that is not supported" : "it is cut short or is not Parquet"}: ${cause}`,
    );
  });
  const unsupportedColumns = await findUnsupportedColumns(input, signal);
  const wide = shape.columns.flatMap(({ name }, column) => {
    const decimal = unsupportedColumns.get(column)?.wide;
    return decimal ? [{ name, column, ...decimal }] : [];
  });
  const decimals = wide.length > 0 ? await readWideDecimals(wide, input, signal) : undefined;
  const stored = shape.columns.map(({ name, structure }, at) => ({
    name,
    type: decimals?.columns.find((column) => column.name === name)?.type ?? structure.type,
    ...unsupportedColumns.get(at),
  }));
  const declared = Object.entries(options.types ?? {}).map(([name, type]) => ({ name, type }));
  const [[rows] = []] = await database.all(`SELECT count(*) FROM ${from}`, { signal });
  const once = memoizer<string>();

  return {
    rows: Number(rows),
    columns: stored.map(({ name, type }) => ({ name, type: declared[indexOfColumn(declared, name)]?.type ?? type })),
    async select(columns, signal) {
      const values: string[] = [];
      const joined: Column[] = [];
      for (const { name, type } of columns) {
        const own = stored[indexOfColumn(stored, name)];
        if (!own) throw missingColumn(name, stored);
        if (own.unsupported)
          throw new UnreadableFile(
            `${own.unsupported}, or leave the column out of the query`,
            `column ${excerpt(name)}`,
          );
        if (own.wide) {
          if (!joined.some((column) => column.name === name)) joined.push({ name, type });
          values.push(`decimals.${quoteName(name)}`);
          continue;
        }
        const value = `file.${quoteName(own.name)}`;
        const converted = await once(`${value} ${type}`, async () => {
          if (own.type === type) return value;
          const there = `TRY_CAST(${value} AS ${type})`;
          const [mismatch] = await database.all(
            `SELECT n, CAST(v AS VARCHAR) FROM (SELECT row_number() OVER () AS n, ${value} AS v, TRY_CAST(${there} AS ${own.type}) AS back FROM ${from})
             WHERE back IS DISTINCT FROM v LIMIT 1`,
            { signal },
          );
          if (!mismatch) return there;
          throw new UnreadableFile(
            `${excerpt(String(mismatch[1]))} does not fit the column's type, ${type}`,
            `row ${mismatch[0]}, column ${excerpt(name)}`,
          );
        });
        // DuckDB misses a BLOB with unprintable bytes in a Bloom filter, so no filter may reach such a column.
        values.push(`${converted}${type === "BLOB" ? " || ''::BLOB" : ""} AS ${quoteName(name)}`);
      }
      const join = joined.length > 0 ? ` POSITIONAL JOIN (${await decimals?.select(joined, signal)}) AS decimals` : "";
      return `SELECT ${values.join(", ")} FROM ${from}${join}`;
    },
  };
};

/** What DuckDB cannot read of a column as it is stored. */
interface UnsupportedColumn {
  /** Why the column cannot be read at all, and what to do. */
  readonly unsupported?: string;
  /** Present for a decimal of more than 38 digits. `position` is that of its schema element. */
  readonly wide?: Readonly<{ position: number; scale: number }>;
}

const MAX_DIGITS = 38;
const CODECS = "'UNCOMPRESSED', 'SNAPPY', 'GZIP', 'ZSTD', 'BROTLI', 'LZ4_RAW'";

/** By the position of a top-level column. */
async function findUnsupportedColumns(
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
