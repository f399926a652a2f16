// How a table's rows are partitioned into ranges, so that a few changed rows make few rows worth fetching.
import { sql } from "kysely";
import { type Dialect, numeral, type Sql } from "../sql/dialect.js";

/** Beyond this many, planning the index scans costs more than reading the table. */
const MAX_SPANS = 2000;

/** Intervals of `width` values of the key's first column, or with no `width`, remainders of the key's hash. */
export interface Ranges {
  /** The number of rows that the ranges were sized for. */
  readonly rows: number;
  readonly width?: bigint | undefined;
}

/** A table's key, in a statement. */
export interface Key {
  /** Its first column, if that is an integer. */
  readonly first: Sql | undefined;
  /** An integer that is not negative. */
  readonly hash: Sql;
}

/** Balances the checksums that each poll fetches against the rows that each change fetches: 16,000 for a million. */
export function rangeCount({ rows }: Ranges): number {
  return Math.ceil(Math.min(16 * Math.sqrt(rows), rows / 16));
}

/** Ranges that cover the keys from `min` to `max`. */
export function equalWidthRanges(rows: number, min: bigint, max: bigint): Ranges {
  // A width of 2 keeps the range of an unsigned key within a BIGINT.
  const narrowest = max >= 2n ** 62n ? 2n : 1n;
  return { rows, width: (max - min) / BigInt(rangeCount({ rows })) + narrowest };
}

export function maxRanges(ranges: Ranges): number {
  return 4 * rangeCount(ranges);
}

export function rangeOf(dialect: Dialect, ranges: Ranges, { first, hash }: Key): Sql {
  if (first && ranges.width) return dialect.quotient(first, numeral(String(ranges.width)), "BIGINT");
  return sql`(${hash} % ${sql.lit(rangeCount(ranges))})`;
}

/** Conditions that pass just the rows of `wanted`, through the key's index where that can help. */
export function within(dialect: Dialect, ranges: Ranges, key: Key, wanted: readonly string[]): Sql[] {
  const among = sql`${rangeOf(dialect, ranges, key)} IN (${sql.join(wanted.map(numeral))})`;
  const spans = key.first && ranges.width ? spansOf(wanted, ranges.width) : [];
  if (spans.length === 0 || spans.length > MAX_SPANS) return [among];
  const between = spans.map(([low, high]) => sql`${key.first} BETWEEN ${numeral(`${low}`)} AND ${numeral(`${high}`)}`);
  // If the database reads the whole table after all, `among` spares most rows the long chain.
  return [among, sql`(${sql.join(between, sql` OR `)})`];
}

/** Division rounds towards zero, so range 0 reaches both ways. Neighbours are joined. */
function spansOf(wanted: readonly string[], width: bigint): [low: bigint, high: bigint][] {
  const spans: [bigint, bigint][] = [];
  for (const range of wanted.map(BigInt).sort((one, other) => (one < other ? -1 : 1))) {
    const low = range * width - (range > 0n ? 0n : width - 1n);
    const high = range * width + (range < 0n ? 0n : width - 1n);
    const last = spans.at(-1);
    if (last?.[1] === low - 1n) last[1] = high;
    else spans.push([low, high]);
  }
  return spans;
}
