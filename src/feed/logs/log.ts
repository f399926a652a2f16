import type { Delta } from "../delta.js";

export type Numbered = Pick<Delta, "seq">;

export interface LogReader {
  /** The log has new entries, or more of them are acknowledged. */
  wake(): void;
}

/**
 * The deltas of one watched query that are not yet acknowledged, numbered with no gap. This is the side that a pump
 * reads. Each log has its own way to append, since a delta commits together with its producer's state.
 */
export interface DeltaLog<Entry extends Numbered = Delta> {
  /** The number of the last entry that was acknowledged. */
  readonly acknowledged: number;
  /** Up to `limit` unacknowledged entries that follow `seq`, or none. An entry that was read never changes. */
  read(seq: number, limit: number, signal: AbortSignal): readonly Entry[] | Promise<readonly Entry[]>;
  /** Removes the entries up to `seq`. */
  acknowledge(seq: number): Promise<void> | undefined;
  subscribe(reader: LogReader): void;
  unsubscribe(reader: LogReader): void;
}
