// What the log and checkpoints hold. docs/internals/stored-formats.md is the promise: members may be added, and never changed.
import type { ResolvedTable } from "../../engine/catalog/resolution.js";
import type { ConsumerName } from "../../feed/consumers/index.js";
import type { SqlType } from "../../protocol/sql-types.js";
import { reserve } from "../memory.js";
import type { MemoryTable } from "../tables/table.js";
import { bytesOfRow, CHANGE_BYTES, type Change, Codec, type Int, type Row, type RowCodec } from "../values/index.js";
import { elementsOf } from "../values/json-text.js";

const RECORD_CHARACTERS = 1 << 18;
const INSTANT = new Codec("TIMESTAMP");

/** Durations are in seconds. */
export interface SourceDefinition {
  readonly name: string;
  readonly columns: readonly Readonly<{ name: string; type: SqlType; nullable: boolean }>[];
  readonly primaryKey: readonly string[];
  readonly watermark: Readonly<{ column: string; delay: number }> | null;
  readonly retention: number | null;
}

export interface StreamDefinition {
  readonly name: string;
  /** Its SELECT, with any EMIT clause. */
  readonly sql: string;
  readonly columns: readonly Readonly<{ name: string; type: SqlType }>[];
  /** Sources and streams by their names, and other tables as `connector.table`. */
  readonly inputs: readonly string[];
  /** Its column of event time, and the source whose watermark that follows. */
  readonly time: Readonly<{ column: string; source: string }> | null;
  /** The stream has windows that close, so its rows cannot be computed from its inputs again. */
  readonly windowed: boolean;
  /** The period at which its polled tables are read again. */
  readonly refresh?: number | undefined;
  /** What its table names resolved to, if it polls any. It keeps those tables and columns, as a durable trigger does. */
  readonly resolved?: readonly ResolvedTable[] | undefined;
}

/** `settings` may hold a secret. They are JSON text, encrypted if the server has a store key. */
export type SinkTarget =
  Readonly<{ type: "file"; path: string }> | Readonly<{ type: ConsumerName; origin: string; settings: string }>;

export interface SinkDefinition {
  readonly name: string;
  readonly id: string;
  readonly from: string;
  readonly target: SinkTarget;
}

/** The records that hold no rows. */
export type PlainRecord =
  | (Readonly<{ type: "source" }> & SourceDefinition)
  | (Readonly<{ type: "stream" }> & StreamDefinition)
  | (Readonly<{ type: "sink" }> & SinkDefinition)
  | Readonly<{ type: "drop"; name: string }>
  | Readonly<{ type: "watermark"; name: string; watermark: string }>
  | Readonly<{ type: "delivered"; name: string; seq: number }>
  | Readonly<{ type: "stalled"; name: string; watermarks: readonly (string | null)[] }>
  | Readonly<{ type: "resumed"; name: string }>;

/** The header of a record that holds rows. */
export type RowsRecord =
  | Readonly<{ type: "rows" | "open"; name: string }>
  | Readonly<{ type: "delta"; name: string; seq: number; time: string; initial: boolean }>;

export const writeRecord = (record: PlainRecord): string => JSON.stringify([record]);

/** One record, or several for many rows. Each row is there as `[weight, value, ...]`, and deletions come first. `changes` is read twice. */
export function* writeRows(record: RowsRecord, changes: Iterable<Change>, codec: RowCodec): Generator<string> {
  const head = `[${JSON.stringify(record)}`;
  let rows = "";
  for (const sign of [-1, 1]) {
    for (const { row, weight } of changes) {
      if (Math.sign(weight) !== sign) continue;
      rows += `,[${weight},${codec.toJson(row).slice(1)}`;
      if (rows.length < RECORD_CHARACTERS) continue;
      yield `${head}${rows}]`;
      rows = "";
    }
  }
  if (rows) yield `${head}${rows}]`;
}

export function tableRecords(table: MemoryTable, changes: Iterable<Change>): Iterable<string> {
  return writeRows({ type: "rows", name: table.name }, changes, table.codec);
}

export function watermarkRecord(name: string, watermark: Int): string {
  return writeRecord({ type: "watermark", name, watermark: writeInstant(watermark) });
}

/** The rows stay text until the caller knows their types, since parsing would lose digits. */
export function readRecord(json: string) {
  const [head = "", ...rows] = elementsOf(json);
  const changes = (codec: RowCodec) =>
    rows.map((text): Change => {
      const [weight, ...values] = elementsOf(text);
      const row: Row = codec.columns.map((column, at) => column.fromWire(values[at] ?? "null"));
      reserve(CHANGE_BYTES + bytesOfRow(row));
      return { row, weight: Number(weight) };
    });
  return { record: JSON.parse(head) as PlainRecord | RowsRecord, changes };
}

export const writeInstant = (micros: Int): string => INSTANT.toJson(micros).slice(1, -1);
export const readInstant = (text: string) => INSTANT.fromText(text) as Int;
