import { rm } from "node:fs/promises";
import { quoteText } from "../../../duckdb/quote.js";
import { writeScaled } from "../../../protocol/records/exact.js";
import type { FileTable, Input } from "../file-table.js";
import { writeCopy } from "../text/copy.js";
import { typeCells } from "../typing/typed-table.js";
import { copyWithoutAnnotations } from "./parquet-footer.js";

export interface WideDecimal {
  readonly name: string;
  /** The index among the file's columns. */
  readonly column: number;
  /** The index among the file's schema elements. */
  readonly position: number;
  readonly scale: number;
}

/**
 * Decimal columns of more than 38 digits, typed from their values as text is, in the order of the file's rows. DuckDB
 * would round them to doubles, most of them wrongly, so it is given a copy in which they are bytes.
 */
export async function readWideDecimals(
  decimals: readonly WideDecimal[],
  input: Input,
  signal: AbortSignal,
): Promise<FileTable> {
  const copy = input.scratchFile();
  await copyWithoutAnnotations(input.path, copy, new Set(decimals.map(({ position }) => position)));
  const hexes = decimals.map(({ column }) => `coalesce(hex(#${column + 1}), '')`);
  const sql = `SELECT concat_ws(',', ${hexes.join(", ")}) FROM read_parquet(${quoteText(copy)}, hive_partitioning = false)`;

  const filled = new Set<number>();
  let line = 0;
  async function* batches() {
    for await (const texts of input.database.stream(sql, { signal })) {
      yield texts.map((text) => ({
        line: ++line,
        cells: text.split(",").map((hex, at) => {
          if (hex === "") return undefined;
          filled.add(at);
          return decimalText(hex, decimals[at]?.scale ?? 0);
        }),
      }));
    }
  }
  const from = (await writeCopy(batches(), input, signal))(decimals.length);
  await rm(copy);
  const columns = decimals.map(({ name, scale }, at) => ({
    name,
    text: `c${at}`,
    families: ["number"] as const,
    pointOnly: true,
    type: filled.has(at) ? undefined : `DECIMAL(38,${Math.min(scale, 9)})`,
  }));
  return typeCells({ from, columns, unit: "row", defaultMark: "point" }, input, signal);
}

/** From big-endian two's complement. Zeros after the second place are dropped, since they only take up digits. */
function decimalText(hex: string, scale: number): string {
  const unscaled = BigInt.asIntN(4 * hex.length, BigInt(`0x${hex}`));
  return writeScaled(unscaled, scale).replace(/(?<=\.\d{2,})0+$/, "");
}
