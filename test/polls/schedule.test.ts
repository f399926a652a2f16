import fc from "fast-check";
import { IANAZone } from "luxon";
import { describe, expect, test, vi } from "vitest";
import { parseCalendar } from "../../src/triggers/schedule/calendar.js";
import { parseSchedule, runSchedule } from "../../src/triggers/schedule/schedule.js";
import { systemClock } from "../../src/util/clock.js";
import { manualClock } from "../support/clock.js";

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;

function run(schedule, start?: string) {
  const clock = manualClock(start);
  const ticks = [];
  const stop = runSchedule(parseSchedule(schedule), clock, () => ticks.push(new Date(clock.now()).toISOString()));
  return { clock, ticks, stop };
}

function minutesOf(schedule, start, duration) {
  const { clock, ticks } = run(schedule, start);
  clock.advance(duration);
  return ticks.map((tick) => tick.slice(5, 16));
}

describe("calendars", () => {
  const timezone = "America/New_York";

  test("a daily time that occurs twice fires once", () => {
    const fired = minutesOf({ minutes: "30", hours: "1", timezone }, "2027-11-06T00:00Z", 3 * DAY);
    expect(fired).toEqual(["11-06T05:30", "11-07T05:30", "11-08T06:30"]);
  });

  test("a time that clocks skip fires once, right after the gap", () => {
    const fired = minutesOf({ minutes: "30", hours: "2", timezone }, "2027-03-13T00:00Z", 3 * DAY);
    expect(fired).toEqual(["03-13T07:30", "03-14T07:00", "03-15T06:30"]);
  });

  test("so does one whose gap ends at midnight", () => {
    const fired = minutesOf({ minutes: "30", hours: "23", timezone: "America/Nuuk" }, "2027-03-27T00:00Z", 3 * DAY);
    expect(fired).toEqual(["03-27T01:30", "03-28T01:00", "03-29T00:30"]);
  });

  test("every quarter of an hour stays evenly spaced when clocks go back", () => {
    const fired = minutesOf({ minutes: "0,15,30,45", timezone: "Europe/London" }, "2027-10-30T23:59Z", 2 * HOUR);
    expect(fired.map((tick) => tick.slice(6))).toEqual("00:00 00:15 00:30 00:45 01:00 01:15 01:30 01:45".split(" "));
  });

  test("the day and the weekday must both match, however rarely they do", () => {
    const next = (fields) => new Date(parseCalendar({ minutes: 0, hours: 0, ...fields }).next(Date.UTC(2027, 0, 1)));
    expect(next({ days: "13", weekdays: "5" })).toEqual(new Date("2027-08-13T00:00Z"));
    expect(next({ days: "29", months: "2", weekdays: "1" })).toEqual(new Date("2044-02-29T00:00Z"));
  });

  test("lists and ranges may hold spaces", () => {
    const fired = minutesOf({ minutes: " 5", hours: "9, 12 - 13" }, "2027-01-01T00:00Z", DAY);
    expect(fired).toEqual(["01-01T09:05", "01-01T12:05", "01-01T13:05"]);
  });

  test("around any change of clocks, from any moment, it fires as a walk through every minute says", () => {
    const changes = [
      ["America/New_York", "2027-03-14T07:00Z"],
      ["America/New_York", "2027-11-07T06:00Z"],
      ["Australia/Lord_Howe", "2027-04-03T15:00Z"],
      ["Australia/Lord_Howe", "2027-10-02T15:30Z"],
      ["America/Santiago", "2027-04-04T03:00Z"],
      ["America/Santiago", "2027-09-05T04:00Z"],
      ["America/Nuuk", "2027-03-28T01:00Z"],
      ["Antarctica/Troll", "2027-10-31T01:00Z"],
      ["Pacific/Apia", "2011-12-30T10:00Z"],
    ].map(([timezone, change]) => {
      const zone = IANAZone.create(timezone);
      const times = Array.from({ length: 4 * 96 }, (_, n) => Date.parse(change) - DAY + n * 15 * MINUTE);
      return { timezone, times, walls: times.map((time) => time + zone.offset(time) * MINUTE) };
    });
    const some = (values) => fc.subarray(values, { minLength: 1 });
    const upTo = (count) => Array.from({ length: count }, (_, n) => n);
    const fields = fc.record({
      minutes: some([0, 15, 30, 45]),
      hours: fc.oneof(some([0, 1, 2, 3, 23]), fc.constant(upTo(24))),
      weekdays: fc.oneof(some([0, 5, 6]), fc.constant(upTo(7))),
    });
    const property = fc.property(
      fc.nat(changes.length - 1),
      fields,
      fc.integer({ min: 80, max: 110 }),
      (change, given, from) => {
        const { timezone, times, walls } = changes[change];
        const matches = (wall) => {
          const date = new Date(wall);
          const { minutes, hours, weekdays } = given;
          return (
            minutes.includes(date.getUTCMinutes()) &&
            hours.includes(date.getUTCHours()) &&
            weekdays.includes(date.getUTCDay())
          );
        };
        const expected = times.filter((_, at) => {
          if (at <= from) return false;
          if (walls.indexOf(walls[at]) < at) return given.hours.length === 24 && matches(walls[at]);
          const passed = upTo(Math.max(1, (walls[at] - walls[at - 1]) / (15 * MINUTE)));
          return passed.some((back) => matches(walls[at] - back * 15 * MINUTE));
        });
        const calendar = parseCalendar({
          ...Object.fromEntries(Object.entries(given).map(([key, list]) => [key, list.join()])),
          timezone,
        });
        let time = times[from] + 1;
        for (const due of expected.slice(0, 12)) {
          time = calendar.next(time);
          expect(new Date(time), timezone).toEqual(new Date(due));
        }
        if (expected.length <= 12) expect(calendar.next(time)).toBeGreaterThan(times.at(-1));
      },
    );
    fc.assert(property, { seed: 20270314, numRuns: 300 });
  });

  test("a calendar follows the time of day when that is set, and does not repeat a run", () => {
    const { clock, ticks } = run({ minutes: "0", hours: "9" }, "2027-01-01T00:00Z");
    clock.set("2027-01-01T08:59:00Z");
    clock.advance(2 * MINUTE);
    clock.set("2027-01-01T08:50:00Z");
    clock.advance(HOUR);
    expect(ticks).toEqual(["2027-01-01T09:00:00.000Z"]);
  });
});

describe("periods", () => {
  test("members that are due together make one tick", () => {
    const fired = minutesOf([[1200], 1800, { minutes: "10,20" }], "2027-01-01T00:00Z", HOUR);
    expect(fired.map((tick) => tick.slice(6))).toEqual(["00:10", "00:20", "00:30", "00:40", "01:00"]);
  });

  test("missed ticks make one, and the period keeps its beat", () => {
    const { clock, ticks } = run(1);
    clock.stall(5500);
    clock.advance(1500);
    expect(ticks.map((tick) => tick.slice(17, 21))).toEqual(["05.5", "06.0", "07.0"]);
  });

  test("a stall while a schedule starts gives no tick before the caller can stop it", () => {
    const clock = manualClock();
    const stalling = { ...clock, now: () => clock.stall(200) ?? clock.now() };
    const tick = vi.fn();
    runSchedule(parseSchedule([0.1, { hours: "9" }]), stalling, tick)();
    expect([tick.mock.calls, clock.pendingTimers()]).toEqual([[], 0]);
  });

  test("a period does not notice the time of day being set, and stops when it is told to", () => {
    const { clock, ticks, stop } = run(0.1);
    clock.set("2020-01-01T00:00Z");
    clock.advance(1000);
    stop();
    expect([ticks.length, clock.pendingTimers()]).toEqual([10, 0]);
  });

  test("a period of a year, which is more than setTimeout takes, fires after a year", () => {
    vi.useFakeTimers();
    try {
      const tick = vi.fn();
      const stop = runSchedule(parseSchedule(365 * 86_400), systemClock, tick);
      vi.advanceTimersByTime(365 * DAY - 1);
      expect(tick).not.toHaveBeenCalled();
      vi.advanceTimersByTime(1);
      expect(tick).toHaveBeenCalledOnce();
      stop();
    } finally {
      vi.useRealTimers();
    }
  });
});
