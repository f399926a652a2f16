import { quoteName, quoteText } from "../../../duckdb/quote.js";
import { messageOf } from "../../../protocol/errors.js";
import type { Column } from "../../contract.js";
import { excerpt, type Format, indexOfColumn, memoizer, missingColumn, Unreadable } from "../file-table.js";
import { readWideDecimals } from "./parquet-decimals.js";
import { findUnsupportedColumns } from "./parquet-schema.js";

export const readParquet: Format = async (input, signal) => {
  const { path, database, options } = input;
  const from = `read_parquet(${quoteText(path)}, hive_partitioning = false) AS file`;
  const shape = await database.describe(`FROM ${from}`, signal).catch((error: unknown) => {
    signal.throwIfAborted();
    const cause = messageOf(error);
    if (/\bencrypted\b/i.test(cause)) throw new Unreadable("encrypted Parquet is not supported");
    const isValid = /\b(?:unsupported|not supported|not implemented)\b/i.test(cause);
    throw new Unreadable(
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
          throw new Unreadable(`${own.unsupported}, or leave the column out of the query`, `column ${excerpt(name)}`);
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
          throw new Unreadable(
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
