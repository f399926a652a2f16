import { inspect } from "node:util";
import { INITIAL_REPORTS, type InitialReport } from "../../protocol/types.js";
import { PolledQueryException } from "../errors.js";

/** The fields of a calendar schedule. Each is `*`, a number, `N-M` or a comma list of these, and `*` by default. */
export interface CalendarFields {
  /** 0 to 59. */
  readonly minutes?: string | number | undefined;
  /** 0 to 23. */
  readonly hours?: string | number | undefined;
  /** 1 to 31. */
  readonly days?: string | number | undefined;
  /** 1 to 12. */
  readonly months?: string | number | undefined;
  /** 0 (Sunday) to 6. */
  readonly weekdays?: string | number | undefined;
  /** An IANA name; `"UTC"` by default. */
  readonly timezone?: string | undefined;
}

/** Polls at every minute that matches all five fields. The server checks their values on `register()`. */
export class PolledQueryCalendarSchedule implements CalendarFields {
  readonly minutes: string;
  readonly hours: string;
  readonly days: string;
  readonly months: string;
  readonly weekdays: string;
  readonly timezone: string;

  constructor(fields: CalendarFields = {}) {
    checkKeys("a calendar schedule", fields, ["minutes", "hours", "days", "months", "weekdays", "timezone"]);
    this.minutes = String(fields.minutes ?? "*");
    this.hours = String(fields.hours ?? "*");
    this.days = String(fields.days ?? "*");
    this.months = String(fields.months ?? "*");
    this.weekdays = String(fields.weekdays ?? "*");
    this.timezone = fields.timezone ?? "UTC";
  }
}

/** When to poll: every so many seconds, by calendar, or whenever any member of a list says so. */
export type PolledQuerySchedule = number | CalendarFields | readonly (number | CalendarFields)[];

/** What a polled query reports, and when it starts. A plain object does as well. */
export class PolledQueryControlParameters {
  /** Also call the handler, with two empty lists, for a poll that finds no change. False by default. */
  readonly reportUnchanged?: boolean | undefined;
  /** What the first poll reports: nothing (the default), every row as added, or two empty lists. */
  readonly reportInitial?: InitialReport | undefined;
  /** Run nothing until `pollNow()`, which starts the schedule. False by default: the first poll runs at once. */
  readonly delay?: boolean | undefined;

  constructor(controls: PolledQueryControlParameters = {}) {
    checkKeys("the controls", controls, ["reportUnchanged", "reportInitial", "delay"]);
    const { reportUnchanged = false, reportInitial = "none", delay = false } = controls;
    for (const [name, value] of Object.entries({ reportUnchanged, delay })) {
      if (typeof value !== "boolean") throw new PolledQueryException(`${name} is true or false, not ${inspect(value)}`);
    }
    if (!INITIAL_REPORTS.includes(reportInitial)) {
      const choices = INITIAL_REPORTS.map((choice) => `"${choice}"`).join(", ");
      throw new PolledQueryException(`reportInitial is one of ${choices}, not ${inspect(reportInitial)}`);
    }
    this.reportUnchanged = reportUnchanged;
    this.reportInitial = reportInitial;
    this.delay = delay;
  }
}

/** A mistyped key would otherwise mean its default: `{ hour: 9 }` would poll every minute. */
export function checkKeys(what: string, given: object, known: readonly string[]): void {
  if (Object.prototype.toString.call(given) !== "[object Object]") {
    throw new PolledQueryException(`expected an object for ${what}, not ${inspect(given)}`);
  }
  const unknown = Object.keys(given).find((key) => !known.includes(key));
  if (unknown) throw new PolledQueryException(`unknown key "${unknown}" in ${what}: use ${known.join(", ")}`);
}

export function wireSchedule(schedule: PolledQuerySchedule): unknown {
  if (Array.isArray(schedule)) return schedule.map(wireSchedule);
  if (typeof schedule === "object") return new PolledQueryCalendarSchedule(schedule as CalendarFields);
  if (Number.isFinite(schedule)) return schedule;
  throw new PolledQueryException(`a schedule is seconds, a calendar or a list of both, not ${inspect(schedule)}`);
}
