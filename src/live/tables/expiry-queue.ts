import { bytesOfRow, type Int, type Row } from "../values/index.js";
import type { MemoryTable } from "./table.js";

/** A table's rows, oldest first, as a binary heap. A deleted row stays until it is popped or swept. */
export class ExpiryQueue {
  readonly #table: MemoryTable;
  readonly #column: number;
  #heap: Row[] = [];
  #deletedBytes = 0;

  constructor(table: MemoryTable, column: number) {
    this.#table = table;
    this.#column = column;
    this.#sweep();
  }

  add(row: Row): void {
    const heap = this.#heap;
    const time = this.#timeOf(row);
    let at = heap.length;
    for (let up = (at - 1) >> 1; at > 0 && this.#timeOf(heap[up] as Row) > time; up = (at - 1) >> 1) {
      heap[at] = heap[up] as Row;
      at = up;
    }
    heap[at] = row;
  }

  /** Notes a row that a write has deleted from the table. */
  noteDeleted(row: Row): void {
    this.#deletedBytes += bytesOfRow(row);
  }

  /** The stored rows from before `horizon`. The caller deletes each before it reads the next. */
  *popBefore(horizon: Int): Generator<Row> {
    const { size, bytes } = this.#table;
    if (this.#heap.length > 2 * size + 1024 || this.#deletedBytes > bytes / 4 + 65_536) this.#sweep();
    for (let [oldest] = this.#heap; oldest && this.#timeOf(oldest) < horizon; [oldest] = this.#heap) {
      this.#removeOldest();
      const stored = this.#table.find(oldest);
      if (stored && this.#timeOf(stored) < horizon) yield stored;
    }
  }

  #removeOldest(): void {
    const heap = this.#heap;
    const last = heap.pop() as Row;
    if (heap.length === 0) return;
    let at = 0;
    for (let down = 1; down < heap.length; down = 2 * at + 1) {
      if (down + 1 < heap.length && this.#timeOf(heap[down + 1] as Row) < this.#timeOf(heap[down] as Row)) down++;
      if (this.#timeOf(heap[down] as Row) >= this.#timeOf(last)) break;
      heap[at] = heap[down] as Row;
      at = down;
    }
    heap[at] = last;
  }

  #sweep(): void {
    this.#heap = [];
    this.#deletedBytes = 0;
    for (const row of this.#table.rows()) this.add(row);
  }

  #timeOf(row: Row): Int {
    return row[this.#column] as Int;
  }
}
