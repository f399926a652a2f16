import { sql } from "kysely";
import type { Dialect, Sql } from "../sql/dialect.js";
import type { Hashes, Hashing, RunSelect } from "./hashing.js";
import { equalWidthRanges, type Key, maxRanges, type Ranges, rangeCount, rangeOf, within } from "./ranges.js";

const MIN_ROWS = 1000;
/** How many comparisons hash every row after the recent rows alone did not explain a change. */
const FULL_HASH_ROUNDS = 4;

/** The checksums of a scan's rows. */
export interface Checksums {
  readonly ranges: Ranges;
  /** For each range that has rows: their count, a space and the sum of their hashes. */
  readonly sums: ReadonlyMap<string, string>;
  /** How many more comparisons must hash every row. */
  readonly fullRounds?: number;
}

export interface Scan {
  readonly dialect: Dialect;
  readonly hashing: Hashing;
  readonly run: RunSelect;
  readonly from: Sql;
  readonly conditions: readonly Sql[];
  readonly key: Key;
  readonly row: Hashes["row"];
}

export const allOf = (conditions: readonly Sql[]) =>
  conditions.length > 0 ? sql.join(conditions, sql` AND `) : sql`1 = 1`;

const countOf = (sum: string | undefined) => Number.parseInt(sum ?? "0", 10);

/** The number of rows in `ranges`, by default in all. */
export function rowsIn({ sums }: Checksums, ranges: Iterable<string> = sums.keys()): number {
  let rows = 0;
  for (const range of ranges) rows += countOf(sums.get(range));
  return rows;
}

/** Whether the ranges are still usable. Keys may be skewed, and a table may outgrow its ranges. */
export function isBalanced({ ranges, sums }: Checksums): boolean {
  const crowded = (8 * ranges.rows) / rangeCount(ranges) + 32;
  return sums.size <= maxRanges(ranges) && [...sums.values()].every((sum) => countOf(sum) <= crowded);
}

export function differences(before: Checksums, after: Checksums): string[] {
  const changed = [...after.sums.keys()].filter((range) => before.sums.get(range) !== after.sums.get(range));
  return [...changed, ...[...before.sums.keys()].filter((range) => !after.sums.has(range))];
}

/** Computes checksums over new ranges, sized for a table of about `estimate` rows. */
export async function firstChecksums(scan: Scan, estimate: number): Promise<Checksums> {
  const { first } = scan.key;
  const [[min, max] = []] = first ? await scan.run(sql`SELECT min(${first}), max(${first}) FROM ${scan.from}`) : [];
  const cut = (rows: number) => hash(scan, min && max ? equalWidthRanges(rows, BigInt(min), BigInt(max)) : { rows });
  let checksums = await cut(Math.max(MIN_ROWS, estimate));
  // The estimate was too low, or else the keys are skewed.
  if (!isBalanced(checksums) && rowsIn(checksums) > 2 * checksums.ranges.rows) checksums = await cut(rowsIn(checksums));
  return isBalanced(checksums) || !checksums.ranges.width ? checksums : hash(scan, { rows: checksums.ranges.rows });
}

/**
 * Computes checksums over the ranges of `before`. `recent` passes every row that is new since then. A range with no
 * such row can only have lost rows, so if the total count matches, only the other ranges need hashing.
 */
export async function nextChecksums(scan: Scan, before: Checksums, recent: Sql | undefined): Promise<Checksums> {
  const { dialect, run, from, conditions, key } = scan;
  const { ranges, fullRounds = 0 } = before;
  if (!recent || fullRounds > 0) return { ...(await hash(scan, ranges)), fullRounds: Math.max(0, fullRounds - 1) };
  const max = rangeCount(ranges);
  const where = allOf([...conditions, recent]);
  const found = await run(
    sql`SELECT ${rangeOf(dialect, ranges, key)} FROM ${from} WHERE ${where} LIMIT ${sql.lit(max)}`,
  );
  if (found.length === max) return hash(scan, ranges);

  const touched = [...new Set(found.map(([range = ""]) => range))];
  const fresh = touched.length > 0 ? (await hash(scan, ranges, within(dialect, ranges, key, touched))).sums : [];
  const after = { ranges, sums: new Map([...before.sums, ...fresh]) };
  const [[count] = []] = await run(sql`SELECT count(*) FROM ${from} WHERE ${allOf(conditions)}`);
  return Number(count) === rowsIn(after) ? after : { ...(await hash(scan, ranges)), fullRounds: FULL_HASH_ROUNDS };
}

/** Returns at most one range more than `maxRanges`, which is enough to show that the ranges are unbalanced. */
async function hash(scan: Scan, ranges: Ranges, narrowed: readonly Sql[] = []): Promise<Checksums> {
  const where = allOf([...scan.conditions, ...narrowed]);
  const select = scan.hashing.sums(rangeOf(scan.dialect, ranges, scan.key), scan.row, scan.from, where);
  const rows = await scan.run(sql`${select} LIMIT ${sql.lit(maxRanges(ranges) + 1)}`);
  return { ranges, sums: new Map(rows.map(([range = "", count, sum]) => [range, `${count} ${sum}`])) };
}
