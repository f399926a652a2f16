import { sql } from "kysely";
import { columnsIn } from "../../../plan/expr.js";
import { integerRange } from "../../../protocol/sql-types.js";
import type { Batch, Comparison, ScanRequest } from "../../contract.js";
import type { DatabaseTable, Dialect, Sql } from "../sql/dialect.js";
import { scanParts } from "../sql/scans.js";
import type { Statement } from "../sql/statement.js";
import type { Hashing, RunSelect } from "./hashing.js";
import { allOf, type Checksums, differences, firstChecksums, isBalanced, nextChecksums, rowsIn } from "./range-sums.js";
import { type Key, rangeOf, within } from "./ranges.js";

/** With more of the rows in changed ranges, one plain read is quicker than picking them out. */
const MAX_CHANGED_SHARE = 0.5;
/** Keeps the statement that lists the ranges under the smallest limit that servers commonly have. */
const MAX_CHANGED_RANGES = 40_000;

/** The state that one comparison passes to the next. */
interface ChecksumState extends Checksums {
  readonly generation: string;
  readonly horizon: string | undefined;
  /** The text of the scan's conditions. */
  readonly filter: string;
}

interface Dependencies {
  readonly dialect: Dialect;
  readonly hashing: Hashing;
  readonly transaction: { read(write: () => Statement, signal: AbortSignal): AsyncIterable<Batch> };
}

export function whyNoChecksums(hashing: Hashing, table: DatabaseTable): string | undefined {
  if (table.isView) return `${table.name} is a view or a foreign table`;
  return table.primaryKey ? hashing.whyNot?.(table) : `${table.name} has no primary key`;
}

/** The checksums and the rows are read in one transaction, and so are those of one snapshot. */
export async function compare(
  { dialect, hashing, transaction }: Dependencies,
  request: ScanRequest,
  earlier: unknown,
  signal: AbortSignal,
): Promise<Comparison> {
  const table = request.table as DatabaseTable;
  const { outputs, from, conditions, columns, termOf } = scanParts(dialect, request);
  const statement = (select: Sql) => ({ text: dialect.compile(select), columns: [], tables: [table] });
  const run: RunSelect = (select) => fieldsOf(transaction.read(() => statement(select), signal));
  const hashed = (name: string) => ({ name, type: table.stored.get(name)?.type ?? "", term: termOf(name) });

  const { primaryKey = [] } = table;
  const read = new Set([...request.columns, ...request.predicates.flatMap(columnsIn)].map(({ name }) => name));
  const others = [...read].filter((name) => !primaryKey.includes(name)).map(hashed);
  const keyColumns = primaryKey.map(hashed);
  const hashes = await hashing.hashes(table, keyColumns, others, run);
  const [first] = keyColumns;
  const key: Key = { first: first && integerRange(first.type) ? first.term.sql : undefined, hash: hashes.key };
  const scan = { dialect, hashing, run, from, conditions, key, row: hashes.row };

  const generation = JSON.stringify([table.definition, primaryKey, hashes.generation]);
  const filter = dialect.compile(allOf(conditions));
  const before =
    (earlier as ChecksumState | undefined)?.generation === generation ? (earlier as ChecksumState) : undefined;
  const recent = before?.horizon && before.filter === filter ? hashes.writtenSince?.(before.horizon) : undefined;
  const next = before && (await nextChecksums(scan, before, recent));
  const estimate = Math.max(table.estimatedRows ?? 0, next ? rowsIn(next) : 0);
  const now = next && isBalanced(next) ? next : await firstChecksums(scan, estimate);

  const { ranges, sums } = now;
  const differing = before && now === next ? differences(before, now) : undefined;
  const few =
    differing && differing.length <= MAX_CHANGED_RANGES && rowsIn(now, differing) <= MAX_CHANGED_SHARE * rowsIn(now);
  const changed = few ? differing : undefined;
  const filled = changed?.filter((range) => sums.has(range));
  return {
    checksums: { ...now, generation, horizon: hashes.horizon, filter } satisfies ChecksumState,
    changed,
    rows: rowsIn(now, changed),
    async *read(signal) {
      if (filled?.length === 0) return;
      const where = allOf([...conditions, ...(filled ? within(dialect, ranges, key, filled) : [])]);
      const select = sql`SELECT ${sql.join([...outputs, rangeOf(dialect, ranges, key)])} FROM ${from} WHERE ${where}`;
      yield* transaction.read(
        () => ({ ...statement(select), columns: [...columns, { label: "range", type: "BIGINT" }] }),
        signal,
      );
    },
  };
}

async function fieldsOf(batches: AsyncIterable<Batch>): Promise<(string | undefined)[][]> {
  let text = "";
  for await (const batch of batches) {
    if (batch.kind !== "bytes") throw new TypeError("checksums have to come as COPY's text");
    text += Buffer.from(batch.bytes).toString("latin1");
  }
  const lines = text.split("\n").slice(0, -1);
  return lines.map((line) => line.split("\t").map((field) => (field === "\\N" ? undefined : field)));
}
