import type { DecodeOptions } from "../../protocol/records/decode.js";
import type { RecordType } from "../../protocol/records/record.js";
import type { RowChange } from "../../protocol/updates.js";
import { changesOf, type Delta } from "../deltas/delta.js";
import { type Heading, objectMaker, type Row, type RowObject, recordMaker } from "../results/rows.js";

interface Contents extends Delta {
  readonly heading: Heading;
  /** The positions of the key's columns. */
  readonly key: readonly number[];
}

/** What one transaction did to the answer of a live query. Duplicates count, and the order of rows means nothing. */
export class LiveChange<T = Row> {
  readonly added: T[];
  readonly deleted: T[];
  /** When the server made it, in ISO 8601. */
  readonly timestamp: string;
  /** These are the rows that were there at the start. */
  readonly initial: boolean;
  /** This is the net effect of any number of transactions: the reader fell behind its `bufferSize`, or the query resumed. */
  readonly merged: boolean;
  readonly #contents: Contents;
  readonly #mapRow: (row: Row) => T;
  #rows: RowChange<T>[] | undefined;

  /** Changes come from a live query. */
  constructor(contents: Contents, mapRow: (row: Row) => unknown = (row) => row) {
    this.#contents = contents;
    this.#mapRow = mapRow as (row: Row) => T;
    this.added = contents.added.map(this.#mapRow);
    this.deleted = contents.deleted.map(this.#mapRow);
    this.timestamp = contents.timestamp;
    this.initial = contents.initial ?? false;
    this.merged = contents.merged ?? false;
  }

  get columns(): readonly string[] {
    return this.#contents.heading.columns;
  }

  /** Each row with its operation, deletions first. With a `key`, a deletion and an addition that share it are an update. */
  get rows(): RowChange<T>[] {
    this.#rows ??= changesOf(this.#contents, this.#contents.key).map(({ op, before, after }) => {
      if (op === "insert") return { op, after: this.#mapRow(after) };
      if (op === "delete") return { op, before: this.#mapRow(before) };
      return { op, before: this.#mapRow(before), after: this.#mapRow(after) };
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
