import type { Delta } from "../delta.js";
import type { DeltaLog, LogReader, Numbered } from "./log.js";

/**
 * A log on the heap, for one reader. It ends with the process.
 *
 * Overflow: the producer waits, and nothing is merged or dropped. A polled query appends its next delta only once the
 * last is sent. A live query holds writers back, and disconnects a reader that stays behind.
 */
export class MemoryLog<Entry extends Numbered = Delta> implements DeltaLog<Entry> {
  acknowledged = 0;
  /** Those before `#head` are acknowledged, and cleared. */
  #entries: (Entry | undefined)[] = [];
  #head = 0;
  #reader: LogReader | undefined;

  get last(): number {
    return this.acknowledged + this.#entries.length - this.#head;
  }

  /** Its `seq` has to follow `last`. An idle reader starts to send it before this returns. */
  append(entry: Entry): void {
    this.#entries.push(entry);
    this.wake();
  }

  read(seq: number, limit: number): readonly Entry[] {
    const from = this.#head + Math.max(0, seq - this.acknowledged);
    return this.#entries.slice(from, from + limit) as Entry[];
  }

  acknowledge(seq: number): undefined {
    if (seq <= this.acknowledged) return;
    const head = this.#head + seq - this.acknowledged;
    this.acknowledged = seq;
    if (2 * head >= this.#entries.length) [this.#entries, this.#head] = [this.#entries.slice(head), 0];
    else [this.#entries, this.#head] = [this.#entries.fill(undefined, this.#head, head), head];
  }

  subscribe(reader: LogReader): void {
    this.#reader = reader;
  }

  unsubscribe(reader: LogReader): void {
    if (this.#reader === reader) this.#reader = undefined;
  }

  protected wake(): void {
    this.#reader?.wake();
  }
}
