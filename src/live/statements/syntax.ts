import type { ObjectKind } from "../objects/objects.js";
import type { SourceRequest } from "../objects/source.js";
import type { StreamRequest } from "../objects/stream-plan.js";
import type { Options } from "../sinks/targets.js";

/** One value of `INSERT ... VALUES`. `sql` is its text. A number's `value` is its text too, so that no digit is lost. */
export type InsertedValue =
  | Readonly<{ kind: "string" | "number"; value: string; sql: string }>
  | Readonly<{ kind: "constant"; value: boolean | null; sql: string }>
  | Readonly<{ kind: "expression"; sql: string }>;

/**
 * One of our own statements. A `query` has blanks in the place of the text before it, so that the position of an
 * error in it is also its position in the statement.
 */
export type Statement =
  | Readonly<{ kind: "create-source"; ifNotExists: boolean; source: SourceRequest }>
  | Readonly<{ kind: "create-stream"; ifNotExists: boolean; stream: StreamRequest }>
  | Readonly<{ kind: "create-sink"; ifNotExists: boolean; name: string; from: string; options: Options }>
  | Readonly<{ kind: "drop"; ifExists: boolean; object: ObjectKind; name: string }>
  | Readonly<{
      kind: "insert";
      table: string;
      columns: readonly string[] | undefined;
      from: Readonly<{ query: string }> | Readonly<{ values: readonly (readonly InsertedValue[])[] }>;
    }>;
