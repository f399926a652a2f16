import type { Clock } from "../../util/clock.js";
import { type Calendar, parseCalendar, preview, scheduleError } from "./calendar.js";

const MIN_PERIOD_S = 0.1;
const MAX_PERIOD_S = 366 * 86_400;
const MAX_MEMBERS = 100;
/** Timers do not follow the time of day when it is set, or when the machine sleeps, so a calendar is checked this often. */
const CALENDAR_CHECK_MS = 30_000;
/** A time of day that goes back further than this was wrong, and its runs do not count as done. */
const CLOCK_RESET_MS = 3 * 3_600_000;
/** The fraction of its period that a tick may wait for others that are nearly due. */
const SLACK = 0.1;
const MAX_SLACK_MS = 1000;
/** Calendars that are due together differ only by the rounding of their timers. */
const CALENDAR_SLACK_MS = 20;

/** The union of its members. With none, it never comes due. */
export interface Schedule {
  readonly periodsMs: readonly number[];
  readonly calendars: readonly Calendar[];
}

/** Accepts seconds, a calendar, or lists of these at any depth. */
export function parseSchedule(input: unknown): Schedule {
  const members: unknown[] = [input ?? []].flat(Number.MAX_SAFE_INTEGER as 1);
  if (members.length > MAX_MEMBERS) throw scheduleError(`a schedule may have at most ${MAX_MEMBERS} members`);
  const periodsMs: number[] = [];
  const calendars: Calendar[] = [];
  for (const member of members) {
    if (typeof member === "object" && member !== null) {
      calendars.push(parseCalendar({ ...member }));
    } else if (typeof member !== "number") {
      throw scheduleError(`a schedule is seconds, a calendar or a list of both, not ${preview(member)}`);
    } else if (member >= MIN_PERIOD_S && member <= MAX_PERIOD_S) {
      periodsMs.push(Math.round(member * 1000));
    } else {
      throw scheduleError(`a period must be from ${MIN_PERIOD_S} s to a year (${MAX_PERIOD_S} s), not ${member}`);
    }
  }
  return { periodsMs, calendars };
}

/** Throws if a client's schedule has a period below the operator's minimum. */
export function checkPeriods({ periodsMs }: Schedule, minSeconds: number): void {
  const shortest = Math.min(...periodsMs) / 1000;
  if (shortest >= minSeconds) return;
  throw scheduleError(`a period must be at least ${minSeconds} s (min-period), not ${shortest}`);
}

/** Says how long ago a member came due, if it has since the last check, and how long to wait for the next check. */
type DueCheck = (elapsed: number, now: number) => { late: number | undefined; wait: number };

function periodCheck(period: number, start: number): DueCheck {
  const after = (elapsed: number) => (Math.floor(elapsed / period) + 1) * period;
  let next = after(start);
  return (elapsed) => {
    const late = elapsed >= next ? elapsed - next : undefined;
    if (late !== undefined) next = after(elapsed);
    return { late, wait: next - elapsed };
  };
}

function calendarCheck(calendar: Calendar, start: number): DueCheck {
  let from = start;
  let next = calendar.next(from);
  return (_, now) => {
    const late = now >= next ? now - next : undefined;
    if (late !== undefined || now < from - CLOCK_RESET_MS) [from, next] = [now, calendar.next(now)];
    return { late, wait: Math.min(next - now, CALENDAR_CHECK_MS) };
  };
}

/**
 * Calls `tick` whenever the schedule comes due from now on, with periods counted from `since`, a time of
 * `clock.elapsed()`, or else from now. Members that are due together make one tick, and so do all the times that a late
 * timer has missed. `dueAt` is the `clock.elapsed()` of the earliest. Returns the function that stops it.
 */
export function runSchedule(
  { periodsMs, calendars }: Schedule,
  clock: Clock,
  tick: (dueAt: number) => void,
  since?: number,
): () => void {
  const [startElapsed, startTime] = [clock.elapsed(), clock.now()];
  const origin = since ?? startElapsed;
  const start = startElapsed - origin;
  const checks = [
    ...periodsMs.map((period) => periodCheck(period, start)),
    ...calendars.map((calendar) => calendarCheck(calendar, startTime)),
  ];
  if (checks.length === 0) return () => {};
  const slack = Math.min(
    MAX_SLACK_MS,
    ...periodsMs.map((period) => period * SLACK),
    ...calendars.map(() => CALENDAR_SLACK_MS),
  );
  let cancel: () => void;
  const checkAndArm = (elapsed: number, now: number) => {
    let late = -1;
    let wait = Number.POSITIVE_INFINITY;
    for (const check of checks) {
      const result = check(elapsed, now);
      late = Math.max(late, result.late ?? -1);
      wait = Math.min(wait, result.wait);
    }
    cancel = clock.after(wait, onTimer, slack);
    return late;
  };
  const onTimer = () => {
    const elapsed = clock.elapsed();
    const late = checkAndArm(elapsed - origin, clock.now());
    if (late >= 0) tick(elapsed - late);
  };
  checkAndArm(start, startTime);
  return () => cancel();
}
