import type { Macros } from "./macro.js";

// A query is planned in one DuckDB and run in another. These macros hide the built-in clock functions, so that both
// see one instant: otherwise a source would be asked for `t < now()` at an earlier now than the query's.
const NOW = "coalesce(getvariable('now'), system.main.now())";
const CLOCK_FUNCTIONS = {
  now: NOW,
  get_current_timestamp: NOW,
  transaction_timestamp: NOW,
  current_localtimestamp: `${NOW}::TIMESTAMP`,
  current_date: `${NOW}::DATE`,
  today: `${NOW}::DATE`,
  current_localtime: `${NOW}::TIMESTAMP::TIME`,
  get_current_time: `${NOW}::TIMETZ`,
};

export const CLOCK_MACROS: Macros = Object.fromEntries(
  Object.entries(CLOCK_FUNCTIONS).map(([name, body]) => [name, `() AS ${body}`]),
);

export const TIME_MACROS: Macros = {
  // Unlike PostgreSQL's other functions, it is called with named arguments.
  make_interval: `(years := 0, months := 0, weeks := 0, days := 0, hours := 0, mins := 0, secs := 0) AS
    to_months(CAST(years * 12 + months AS INTEGER)) + to_days(CAST(weeks * 7 + days AS INTEGER))
      + to_hours(hours) + to_minutes(mins) + to_seconds(secs)`,
};

/**
 * PostgreSQL's abbreviations of time zones, which are fixed offsets, in hours east. DuckDB lacks most, and takes some for
 * regions with summer time.
 */
export const ZONE_HOURS: ReadonlyMap<string, number> = new Map(
  Object.entries({
    ...{ HST: -10, AKST: -9, AKDT: -8, PST: -8, PDT: -7, MST: -7, MDT: -6, CST: -6, CDT: -5, EST: -5, EDT: -4 },
    ...{ AST: -4, ADT: -3, ART: -3, BRT: -3, Z: 0, WET: 0, BST: 1, CET: 1, MET: 1, WAT: 1, CEST: 2, MEST: 2, EET: 2 },
    ...{ IST: 2, SAST: 2, EAT: 3, EEST: 3, MSK: 3, HKT: 8, SGT: 8, AWST: 8, JST: 9, KST: 9, AEST: 10, AEDT: 11 },
    ...{ NZST: 12, NZDT: 13, NST: -3.5, NDT: -2.5, ACST: 9.5, ACDT: 10.5 },
  }),
);
