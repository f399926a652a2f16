import { createRequire } from "node:module";
import type { IANAZone } from "luxon";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { stringifyJson } from "../../protocol/json.js";
import { nearest } from "../../util/nearest.js";

/** In cron's order, each with its minimum and maximum. */
const FIELDS = { minutes: [0, 59], hours: [0, 23], days: [1, 31], months: [1, 12], weekdays: [0, 6] } as const;
const KEYS = [...Object.keys(FIELDS), "timezone"];
const DAY_MS = 86_400_000;
const require = createRequire(import.meta.url);

export interface Calendar {
  /** The first matching time after `time`, both in milliseconds since 1970. */
  next(time: number): number;
}

export const scheduleError = (message: string) => new RpcError(ErrorCode.schedule, message);

export const preview = (value: unknown) => stringifyJson(value).slice(0, 100);

/**
 * All five fields must match. A time that clocks skip fires once, right after the gap. A time that occurs twice fires
 * once, unless the calendar has every hour.
 */
export function parseCalendar(input: Readonly<Record<string, unknown>>): Calendar {
  const unknown = Object.keys(input).find((key) => !KEYS.includes(key));
  if (unknown !== undefined) {
    const suggestion = nearest(unknown, KEYS);
    const hint = suggestion ? `Did you mean "${suggestion}"?` : `The fields are ${KEYS.join(", ")}.`;
    throw scheduleError(`a calendar has no field ${preview(unknown)}. ${hint}`);
  }
  // Loaded here, since most servers have no calendar.
  const { Cron }: typeof import("croner") = require("croner");
  const { IANAZone }: typeof import("luxon") = require("luxon");
  const timezone = input.timezone ?? "UTC";
  if (typeof timezone !== "string" || !IANAZone.isValidZone(timezone)) {
    throw scheduleError(`timezone must be an IANA name such as "Europe/Oslo", not ${preview(timezone)}`);
  }
  const fields = Object.entries(FIELDS).map(([name, [min, max]]) => parseField(name, input[name] ?? "*", min, max));
  // croner only steps through wall-clock times. Given the zone, it would drop a run whose gap ends at midnight, as Nuuk's does.
  const cron = new Cron(fields.join(" "), { utcOffset: 0, domAndDow: true });
  const zone = IANAZone.create(timezone);
  const everyHour = fields[1]?.length === 24;
  const next = (time: number) => {
    let soonest = Number.POSITIVE_INFINITY;
    // When clocks are about to go back, a time that the wall clock has passed comes again.
    const start = time + Math.min(offsetAt(zone, time), offsetAt(zone, time + DAY_MS));
    for (let wallTime = cron.nextRun(new Date(start)); wallTime; wallTime = cron.nextRun(wallTime)) {
      const [first, again] = instantsOf(wallTime.getTime(), zone);
      if (first > time) return Math.min(first, soonest);
      if (everyHour && again !== undefined && again > time) soonest = Math.min(again, soonest);
    }
    return soonest;
  };
  if (!Number.isFinite(next(Date.now()))) {
    throw scheduleError(
      `the calendar never fires: months ${preview(input.months)} have no days ${preview(input.days)}`,
    );
  }
  return { next };
}

const offsetAt = (zone: IANAZone, time: number) => Math.round(zone.offset(time) * 60_000);

/** The instants at which the zone's clocks show `wallTime`, written as if UTC. For a skipped time, the end of the gap. */
function instantsOf(wallTime: number, zone: IANAZone): [first: number, again?: number | undefined] {
  const [before, after] = [offsetAt(zone, wallTime - DAY_MS), offsetAt(zone, wallTime + DAY_MS)];
  const offsets = [...new Set([before, after])].filter((offset) => offsetAt(zone, wallTime - offset) === offset);
  const [first, again] = offsets.map((offset) => wallTime - offset);
  if (first !== undefined) return [first, again];
  let [early, late] = [wallTime - after, wallTime - before];
  while (late - early > 1) {
    const middle = Math.floor((early + late) / 2);
    if (offsetAt(zone, middle) === before) early = middle;
    else late = middle;
  }
  return [late];
}

function parseField(name: string, input: unknown, min: number, max: number): number[] {
  const invalid = () =>
    scheduleError(
      `${name} must be * or a comma list of numbers and ranges from ${min} to ${max}, not ${preview(input)}`,
    );
  if (typeof input !== "string" && typeof input !== "number") throw invalid();
  const values = new Set<number>();
  for (const item of String(input).split(",")) {
    const text = item.trim();
    const match = /^(\d+)(?:\s*-\s*(\d+))?$/.exec(text);
    const [from, to] = text === "*" ? [min, max] : [Number(match?.[1]), Number(match?.[2] ?? match?.[1])];
    if (!(min <= from && from <= to && to <= max)) throw invalid();
    for (let value = from; value <= to; value++) values.add(value);
  }
  return [...values];
}
