import type { Change, Row } from "../values/index.js";

/** Different rows with their counts. It takes a word for each, and makes a `Change` of one only when that is read. */
export class RowList implements Iterable<Change> {
  readonly #rows: readonly Row[];
  readonly #weights: ReadonlyMap<Row, number>;

  /** A row that `weights` leaves out is there once. */
  constructor(rows: readonly Row[], weights: ReadonlyMap<Row, number> = new Map()) {
    this.#rows = rows;
    this.#weights = weights;
  }

  get length(): number {
    return this.#rows.length;
  }

  slice(from?: number, to?: number): Change[] {
    return this.#rows.slice(from, to).map((row) => this.#changeOf(row));
  }

  *[Symbol.iterator](): Iterator<Change> {
    for (const row of this.#rows) yield this.#changeOf(row);
  }

  #changeOf(row: Row): Change {
    return { row, weight: this.#weights.get(row) ?? 1 };
  }
}
