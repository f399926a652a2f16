import pg from "pg";
import { type Batch, type PendingCheck, SnapshotConflict } from "../contract.js";
import type { Statement } from "../database/sql/statement.js";
import type { TextRow } from "./pipeline.js";
import { reloadedTables, untouchedSchemas } from "./reloads.js";
import { type PostgresTable, quotedName } from "./table.js";

/** Rows wait for the checks until there are this many bytes, which spares a caller that has enough of them a second read. */
const BUFFERED_BYTES = 1 << 17;
const PERMISSION_DENIED = "42501";
/** A table or schema is missing, is of another kind, or may not be locked: it has changed since it was described. */
const CANNOT_LOCK = ["42P01", "3F000", "42809", PERMISSION_DENIED];

/** What reads need of their connection. */
export interface Session {
  /** Whether rows have the system columns that the checks read. */
  readonly hasSystemColumns: boolean;
  /** The rows of the last statement. */
  query<Row extends object>(text: string): Promise<Row[]>;
  /** Yields the bytes of the text's COPY, and returns the rows of the statements that follow it. */
  copy(text: string): AsyncGenerator<Uint8Array, readonly TextRow[]>;
}

type ColumnRow = { at: number; schemas: number[]; name: string; atttypid: number; atttypmod: number };

/** Each row also has the OIDs of the tables' schemas. */
function columnTypes(tables: readonly PostgresTable[]): string {
  const arrayOf = (nameOf: (table: PostgresTable) => string, type: string) =>
    `ARRAY[${tables.map((table) => `${pg.escapeLiteral(nameOf(table))}::${type}::oid`).join(", ")}]`;
  const oids = arrayOf(quotedName, "regclass");
  const schemas = arrayOf(({ schema = "" }) => pg.escapeIdentifier(schema), "regnamespace");
  return `SELECT array_position(${oids}, attrelid) - 1 AS at, ${schemas} AS schemas, attname AS name, atttypid, atttypmod
    FROM pg_catalog.pg_attribute WHERE attrelid = ANY (${oids}) AND attnum > 0`;
}

const distinct = (tables: readonly PostgresTable[]) => [
  ...new Map(tables.map((table) => [quotedName(table), table])).values(),
];

const batchesOf = (pieces: readonly Uint8Array[], pendingCheck?: PendingCheck) =>
  pieces.map((bytes): Batch => ({ kind: "bytes", format: "copy-text", bytes, pendingCheck }));

/**
 * The reads of one transaction, which has a savepoint `reading` and no snapshot yet. The first locks all that it can
 * before the snapshot is taken, and each is checked for the reloads that no lock holds off.
 */
export class SnapshotReads {
  readonly #session: Session;
  readonly #expected: readonly PostgresTable[];
  #failed = false;
  #hasSnapshot = false;
  /** By quoted name, the tables that are locked, and that nobody has reloaded since the snapshot. */
  #locked = new Set<string>();
  /** The OID of each table's schema by the table's quoted name, once its columns have been found as described. */
  readonly #schemas = new Map<string, number>();

  /** `expected` are the tables of all the reads, as far as they are known. */
  constructor(session: Session, expected: readonly PostgresTable[]) {
    this.#session = session;
    this.#expected = expected;
  }

  async *read({ text, tables: given, joinsWithoutIndex, findsByIndex }: Statement): AsyncGenerator<Batch> {
    const tables = distinct(given as readonly PostgresTable[]);
    // On poor statistics the planner picks nested loops, which without an index take the product of their inputs.
    const disabled = joinsWithoutIndex ? "enable_nestloop" : findsByIndex && "enable_seqscan";
    await this.#prepare(tables, disabled ? [`SET LOCAL ${disabled} = off`] : []);
    const schemas = tables.map((table) => [table.schema ?? "", this.#schemas.get(quotedName(table)) ?? 0] as const);
    const isLocked = tables.every((table) => !table.baseTables && this.#locked.has(quotedName(table)));
    const checks = [untouchedSchemas(new Map(schemas)), ...(isLocked ? [] : [reloadedTables(tables)])];
    const statements = [
      `COPY (${text}) TO STDOUT`,
      ...(disabled ? [`SET LOCAL ${disabled} TO DEFAULT`] : []),
      ...(this.#session.hasSystemColumns ? checks : []),
    ];

    // A function locks its tables only when it is called, and a read that is cancelled lets its locks go.
    const check = tables.some((table) => table.baseTables) ? "rows" : "tables";
    const copy = this.#session.copy(statements.join("; "));
    const held: Uint8Array[] = [];
    let size = 0;
    let next = await copy.next();
    for (; !next.done; next = await copy.next()) {
      held.push(next.value);
      size += next.value.length;
      if (size >= BUFFERED_BYTES) yield* batchesOf(held.splice(0), check);
    }

    const [untouched = [], ...found] = next.value;
    await this.#requireUnchanged(tables, untouched, isLocked ? undefined : found);
    for (const table of tables) this.#locked.add(quotedName(table));
    this.#failed = false;
    yield* batchesOf(held);
  }

  /** `reloaded` has the rows of `reloadedTables`, if that was asked with the read. */
  async #requireUnchanged(tables: readonly PostgresTable[], untouched: TextRow, reloaded?: readonly TextRow[]) {
    for (const [name, lockable] of reloaded ?? []) {
      if (name && lockable === "t") for (const table of tables) table.baseTables?.add(name);
    }
    let name = reloaded?.[0]?.[0] ?? (untouched.includes(null) ? tables.map((table) => table.name).join(" or ") : "");
    if (!name && !reloaded && untouched.includes("f"))
      name = (await this.#session.query<{ identity: string }>(reloadedTables(tables)))[0]?.identity ?? "";
    if (name)
      throw new SnapshotConflict(`${name} was replaced, truncated or rewritten while the query ran; run it again`);
  }

  /** In one round trip, if any: recovers from a failed read, takes the locks and the snapshot, and checks the columns. */
  async #prepare(tables: readonly PostgresTable[], settings: readonly string[]): Promise<void> {
    const setup: string[] = [];
    if (this.#failed) {
      setup.push("ROLLBACK TO reading");
      this.#locked.clear();
      this.#schemas.clear();
    }
    const early = this.#hasSnapshot ? [] : distinct([...this.#expected, ...tables]);
    const lockable = early.filter((table) => table.lockable);
    const reached = early.flatMap((table) => [...(table.baseTables ?? [])]);
    if (lockable.length + reached.length > 0) {
      this.#locked = new Set(lockable.map(quotedName));
      setup.push(`LOCK ${[...this.#locked, ...reached].join(", ")} IN ACCESS SHARE MODE`);
    }
    const unchecked = distinct([...lockable, ...tables]).filter((table) => !this.#schemas.has(quotedName(table)));
    setup.push(...settings, ...(unchecked.length > 0 ? [columnTypes(unchecked)] : []));
    this.#failed = this.#hasSnapshot = true;
    if (setup.length === 0) return;

    const columns = await this.#session.query<ColumnRow>(setup.join("; ")).catch((error: unknown) => {
      if (!(error instanceof pg.DatabaseError) || !CANNOT_LOCK.includes(error.code ?? "")) throw error;
      // Only a LOCK can be denied and the next run succeed without it. Its errors have no position in the text.
      if (error.code === PERMISSION_DENIED && error.position !== undefined) throw error;
      for (const table of early) table.baseTables?.clear();
      throw new SnapshotConflict(error.message);
    });
    for (const { at, schemas, name, atttypid, atttypmod } of columns) {
      const table = unchecked[at] as PostgresTable;
      const type = `${atttypid} ${atttypmod}`;
      // A query that has waited for a migration would otherwise round the new values to the old types.
      if ((table.declared.get(name) ?? type) !== type)
        throw new Error(`the type of column ${name} changed while the query ran; run it again`);
      this.#schemas.set(quotedName(table), schemas[at] ?? 0);
    }
  }
}
