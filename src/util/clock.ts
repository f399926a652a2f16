/** The time that schedules and time limits run on. */
export interface Clock {
  /** Milliseconds since 1970. It can jump either way. */
  now(): number;
  /** Milliseconds since some fixed moment. It never jumps. */
  elapsed(): number;
  /**
   * Calls `callback` once, after `ms`. It may take up to `slackMs` longer, to run in one turn with others. Returns the
   * function that cancels it.
   */
  after(ms: number, callback: () => void, slackMs?: number): () => void;
}

/** `setTimeout` treats any longer delay as 1 ms. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;

export const systemClock = withTimerCoalescing({
  now: () => Date.now(),
  elapsed: () => performance.now(),
  after(ms, callback) {
    let timer: NodeJS.Timeout;
    const wait = (left: number) => {
      timer =
        left > MAX_TIMEOUT_MS
          ? setTimeout(wait, MAX_TIMEOUT_MS, left - MAX_TIMEOUT_MS)
          : setTimeout(callback, Math.max(0, Math.ceil(left)));
    };
    wait(ms);
    return () => clearTimeout(timer);
  },
});

/** The timers that are due in one millisecond, with a gap for each that was cancelled, and the least slack among them. */
type Bucket = { readonly timers: ((() => void) | undefined)[]; live: number; slack: number; cancel(): void };

/**
 * Gives `clock` timers with slack. A due timer waits for others that come due within its slack, and they all run in
 * one turn, so that their polls can share work. No timer runs early, and one with no neighbour is not late.
 */
export function withTimerCoalescing(clock: Clock): Clock {
  const buckets = new Map<number, Bucket>();
  let ready: Bucket[] = [];
  let deadline = Number.POSITIVE_INFINITY;
  let cancelDeadline = () => {};

  function flush(): void {
    const due = ready;
    cancelDeadline();
    [ready, deadline] = [[], Number.POSITIVE_INFINITY];
    for (const { timers } of due) for (const timer of timers) timer?.();
  }

  function add(at: number, slack: number): Bucket {
    const bucket = { timers: [], live: 0, slack, cancel() {} };
    buckets.set(at, bucket);
    arm(at, bucket);
    return bucket;
  }

  function arm(at: number, bucket: Bucket): void {
    bucket.cancel = clock.after(at - clock.elapsed(), () =>
      clock.elapsed() < at ? arm(at, bucket) : onDue(at, bucket),
    );
  }

  function onDue(at: number, bucket: Bucket): void {
    buckets.delete(at);
    ready.push(bucket);
    const before = deadline;
    deadline = Math.min(deadline, at + bucket.slack);
    let next = at + 1;
    while (next <= deadline && !buckets.has(next)) next++;
    if (next > deadline) flush();
    else if (deadline < before) {
      // In case the timers that are waited for get cancelled.
      cancelDeadline();
      cancelDeadline = clock.after(deadline + 1 - clock.elapsed(), flush);
    }
  }

  return {
    ...clock,
    after(ms, callback, slack = 0) {
      if (slack === 0) return clock.after(ms, callback);
      const at = Math.ceil(clock.elapsed() + ms);
      const bucket = buckets.get(at) ?? add(at, slack);
      const index = bucket.timers.push(callback) - 1;
      bucket.live++;
      bucket.slack = Math.min(bucket.slack, slack);
      return () => {
        if (!bucket.timers[index]) return;
        bucket.timers[index] = undefined;
        if (--bucket.live > 0 || buckets.get(at) !== bucket) return;
        buckets.delete(at);
        bucket.cancel();
      };
    },
  };
}
