import { decimalShape, integerRange, type SqlType, TIMESTAMPTZ } from "../../../protocol/sql-types.js";
import type { Family } from "./value-formats.js";

// Every `plain` here is SQL for a value in its family's plain spelling: -12.50, 2026-01-31 09:30:00+01:00.

/** Spreadsheets save 9.50 as 9.5, and a watched column should have room for the cents. */
const MIN_SCALE = 2;
/** More places than this are what a program printed of a double. */
const MAX_WRITTEN_SCALE = 9;
const SPARE_DIGITS = 3;

const wholeDigits = (plain: string) =>
  `coalesce(nullif(instr(${plain}, '.'), 0) - 1, strlen(${plain})) - CAST(starts_with(${plain}, '-') AS INTEGER)`;
const places = (plain: string) => `coalesce(strlen(${plain}) - nullif(instr(${plain}, '.'), 0), 0)`;
const neededPlaces = (plain: string) => `strlen(rtrim(split_part(${plain}, '.', 2), '0'))`;
/** `inf`, `infinity` and `nan`. */
const isSpecial = (plain: string) => `contains(${plain}, 'n')`;
const hasZone = (plain: string) =>
  `(CASE WHEN strlen(${plain}) > 19 THEN regexp_matches(substr(${plain}, 20), '[-+Z]') ELSE false END)`;

export function familyOfType(type: SqlType): Family | undefined {
  if (integerRange(type) || decimalShape(type) || type === "DOUBLE") return "number";
  if (type === "DATE" || type === "TIMESTAMP" || type === TIMESTAMPTZ) return "date";
  return type === "BOOLEAN" ? "boolean" : type === "TIME" ? "time" : undefined;
}

/** SQL that is true if the value exists, unlike 31 February. */
export function exists(family: Family, plain: string): string {
  return `${family === "date" ? `TRY_CAST(left(${plain}, 10) AS DATE)` : plain} IS NOT NULL`;
}

/** Aggregates over a column, for `candidateTypes`. */
export function measures(family: Family, plain: string): string[] {
  if (family === "number") {
    return [
      `max(${wholeDigits(plain)})`,
      `max(${places(plain)})`,
      `max(${isSpecial(plain)})`,
      `min(${isSpecial(plain)})`,
    ];
  }
  return family === "date" ? [`max(strlen(${plain}) > 10)`, `max(${hasZone(plain)})`] : [];
}

/** The types that a column may have, best first. `certain` says that every value fits the last, unseen. */
export function candidateTypes(
  family: Family,
  measured: readonly unknown[],
  preferDouble: boolean,
): { types: SqlType[]; certain: boolean } {
  const [first = 0, second = 0, special, onlySpecial] = measured.map(Number);
  if (family === "date") return { types: [second ? TIMESTAMPTZ : first ? "TIMESTAMP" : "DATE"], certain: true };
  if (family !== "number") return { types: [family === "time" ? "TIME" : "BOOLEAN"], certain: true };
  const [digits, written] = [first, second];
  // With no number beside it, "Nan" is a name.
  if (onlySpecial) return { types: [], certain: true };
  if (special || digits + written > 38) return { types: ["DOUBLE"], certain: false };
  if (written === 0) return { types: digits < 19 ? ["BIGINT"] : ["BIGINT", "HUGEINT"], certain: true };
  const scale = Math.min(Math.max(written, MIN_SCALE), 38 - digits);
  const decimal = `DECIMAL(${digits + scale + SPARE_DIGITS <= 18 ? 18 : 38},${scale})`;
  return { types: preferDouble || written > MAX_WRITTEN_SCALE ? ["DOUBLE", decimal] : [decimal], certain: true };
}

/** SQL that is true if the cast to `type` succeeds and changes nothing, and otherwise false or NULL. */
export function fits(plain: string, type: SqlType): string {
  const casts = `TRY_CAST(${plain} AS ${type}) IS NOT NULL`;
  if (type === "DOUBLE") {
    const digits = (text: string) => `trim(regexp_replace(${text}, 'e.*|\\D', '', 'g'), '0')`;
    const printed = `CAST(TRY_CAST(${plain} AS DOUBLE) AS VARCHAR)`;
    return `CASE WHEN strlen(${plain}) <= 15 THEN ${casts} ELSE ${digits(plain)} = ${digits(printed)} END`;
  }
  if (familyOfType(type) === "number")
    return `(${casts} AND ${neededPlaces(plain)} <= ${decimalShape(type)?.scale ?? 0})`;
  if (type === "DATE") return `(${casts} AND regexp_full_match(substr(${plain}, 12), '[0:.]*'))`;
  return type === "TIMESTAMP" ? `(${casts} AND NOT ${hasZone(plain)})` : casts;
}
