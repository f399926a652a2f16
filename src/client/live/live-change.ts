import type { DecodeOptions } from "../../protocol/records/decode.js";
import type { RecordType } from "../../protocol/records/record.js";
import type { RowChange } from "../../protocol/updates.js";
import { changesOf } from "../deltas/delta.js";
import { type Heading, objectMaker, type Row, type RowObject, recordMaker } from "../results/rows.js";

interface Contents {
  readonly heading: Heading;
  /** The positions of the key's columns. */
  readonly key: readonly number[];
  readonly added: Row[];
  readonly deleted: Row[];
  readonly timestamp: string;
  readonly initial: boolean;
  readonly merged: boolean;
}

/** What one transaction did to the answer of a live query. Duplicates count, and the order of rows means nothing. */
export class LiveChange<T = Row> {
  readonly added: T[];
  readonly deleted: T[];
  /** When the server made it, in ISO 8601. */
  readonly timestamp: string;
  /** These are the rows that were there at the start. */
  readonly initial: boolean;
  /** This is the net effect of several transactions, because the reader fell behind by more than its `bufferSize`. */
  readonly merged: boolean;
  readonly #contents: Contents;
  readonly #shape: (row: Row) => T;
  #rows: RowChange<T>[] | undefined;

  /** Changes come from a live query. */
  constructor(contents: Contents, shape: (row: Row) => unknown = (row) => row) {
    this.#contents = contents;
    this.#shape = shape as (row: Row) => T;
    this.added = contents.added.map(this.#shape);
    this.deleted = contents.deleted.map(this.#shape);
    this.timestamp = contents.timestamp;
    this.initial = contents.initial;
    this.merged = contents.merged;
  }

  get columns(): readonly string[] {
    return this.#contents.heading.columns;
  }

  /** Each row with its operation, deletions first. With a `key`, a deletion and an addition that share it are an update. */
  get rows(): RowChange<T>[] {
    this.#rows ??= changesOf(this.#contents, this.#contents.key).map(({ op, before, after }) => {
      if (op === "insert") return { op, after: this.#shape(after) };
      if (op === "delete") return { op, before: this.#shape(before) };
      return { op, before: this.#shape(before), after: this.#shape(after) };
    });
    return this.#rows;
  }

  /** This same change with each row as a plain object, keyed by {@link columns}. */
  objects<O = RowObject>(): LiveChange<O> {
    return new LiveChange(this.#contents, objectMaker(this.columns));
  }

  /** This same change with each row as a checked record. Throws, naming the column, if one does not fit. */
  records<R>(record: RecordType<R>, options?: DecodeOptions): LiveChange<R> {
    return new LiveChange(this.#contents, recordMaker(record, this.#contents.heading, options));
  }
}
