import fc from "fast-check";
import { expect, test } from "vitest";
import { withTimerCoalescing } from "../../src/util/clock.js";
import { manualClock } from "../support/clock.js";

/** When each timer ran, if it did. Those with a `cancelAt` are cancelled then. */
function timesOf(timers: readonly { ms: number; slack: number; cancelAt?: number }[]) {
  const inner = manualClock();
  const clock = withTimerCoalescing(inner);
  const times = timers.map(({ ms, slack, cancelAt }) => {
    const own: number[] = [];
    const cancel = clock.after(ms, () => own.push(clock.elapsed()), slack);
    if (cancelAt !== undefined) inner.after(cancelAt, cancel);
    return own;
  });
  inner.advance(10_000);
  expect(inner.pendingTimers()).toBe(0);
  return times;
}

test("ticks that are nearly due together run together, and one with no neighbour is on time", () => {
  const timers = [1000, 1040, 1100, 1101, 2000].map((ms) => ({ ms, slack: 100 }));
  expect(timesOf(timers)).toEqual([[1100], [1100], [1100], [1101], [2000]]);
});

test("a tick runs once, never early and never beyond its slack, unless it is cancelled first", () => {
  const time = fc.integer({ min: 1, max: 300 });
  const timer = fc.record({ ms: time, slack: fc.nat(100), cancelAt: time }, { requiredKeys: ["ms", "slack"] });
  const holds = (timers) => {
    for (const [at, times] of timesOf(timers).entries()) {
      const { ms, slack, cancelAt = Number.POSITIVE_INFINITY } = timers[at];
      const latest = ms + slack + 1;
      expect(times.length).toBeLessThanOrEqual(1);
      if (cancelAt > latest) expect(times).toHaveLength(1);
      for (const ran of times) expect(ran >= ms && ran <= Math.min(latest, cancelAt), `${ran}`).toBe(true);
    }
  };
  fc.assert(fc.property(fc.array(timer, { maxLength: 12 }), holds), { seed: 1, numRuns: 300 });
});
