import { reserve } from "../../memory.js";
import { compareValues, type Int } from "../../values/index.js";
import { sortedMap } from "./sorted-bag.js";

/** An empty state, and its place among the others. */
const WINDOW_BYTES = 300;

/** The event time of one dataflow. A window is closed once its end is at or before the watermark. */
export interface EventClock {
  watermark: Int;
}

/** Some state for each window that has not closed, by the window's end. */
export class OpenWindows<State> {
  readonly #clock: EventClock;
  readonly #start: () => State;
  readonly #states = sortedMap<Int, State>(compareValues);

  constructor(clock: EventClock, start: () => State) {
    this.#clock = clock;
    this.#start = start;
  }

  /** The overhead of the windows, without the contents of their states. */
  get bytes(): number {
    return WINDOW_BYTES * this.#states.size;
  }

  /** Undefined if the window has closed. */
  at(end: Int): State | undefined {
    if (end <= this.#clock.watermark) return undefined;
    const known = this.#states.get(end);
    if (known) return known;
    reserve(WINDOW_BYTES);
    const state = this.#start();
    this.#states.set(end, state);
    return state;
  }

  /** Forgets the windows that have closed since the last time, and returns their states, the earliest first. */
  popClosed(): State[] {
    const closed: State[] = [];
    for (
      let end = this.#states.minKey();
      end !== undefined && end <= this.#clock.watermark;
      end = this.#states.minKey()
    ) {
      closed.push(this.#states.get(end) as State);
      this.#states.delete(end);
    }
    return closed;
  }
}
