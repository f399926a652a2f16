import { decimalShape, integerRange, type SqlType, TIMESTAMPTZ } from "../../../protocol/sql-types.js";
import type { TypeFamily } from "./value-formats.js";

// Every `canonical` here is SQL for a value in its family's canonical form: -12.50, 2026-01-31 09:30:00+01:00.

/** Spreadsheets save 9.50 as 9.5, and a watched column should have room for the cents. */
const MIN_SCALE = 2;
/** More places than this are what a program printed of a double. */
const MAX_WRITTEN_SCALE = 9;
const SPARE_DIGITS = 3;

const wholeDigits = (canonical: string) =>
  `coalesce(nullif(instr(${canonical}, '.'), 0) - 1, strlen(${canonical})) - CAST(starts_with(${canonical}, '-') AS INTEGER)`;
const places = (canonical: string) => `coalesce(strlen(${canonical}) - nullif(instr(${canonical}, '.'), 0), 0)`;
const neededPlaces = (canonical: string) => `strlen(rtrim(split_part(${canonical}, '.', 2), '0'))`;
/** `inf`, `infinity` and `nan`. */
const isSpecial = (canonical: string) => `contains(${canonical}, 'n')`;
const hasZone = (canonical: string) =>
  `(CASE WHEN strlen(${canonical}) > 19 THEN regexp_matches(substr(${canonical}, 20), '[-+Z]') ELSE false END)`;

export function familyOfType(type: SqlType): TypeFamily | undefined {
  if (integerRange(type) || decimalShape(type) || type === "DOUBLE") return "number";
  if (type === "DATE" || type === "TIMESTAMP" || type === TIMESTAMPTZ) return "date";
  return type === "BOOLEAN" ? "boolean" : type === "TIME" ? "time" : undefined;
}

/** SQL that is true if the value exists, unlike 31 February. */
export function exists(family: TypeFamily, canonical: string): string {
  return `${family === "date" ? `TRY_CAST(left(${canonical}, 10) AS DATE)` : canonical} IS NOT NULL`;
}

/** Aggregates over a column, for `candidateTypes`. */
export function measures(family: TypeFamily, canonical: string): string[] {
  if (family === "number") {
    return [
      `max(${wholeDigits(canonical)})`,
      `max(${places(canonical)})`,
      `max(${isSpecial(canonical)})`,
      `min(${isSpecial(canonical)})`,
    ];
  }
  return family === "date" ? [`max(strlen(${canonical}) > 10)`, `max(${hasZone(canonical)})`] : [];
}

/** The types that a column may have, best first. `certain` says that every value fits the last, unseen. */
export function candidateTypes(
  family: TypeFamily,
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
export function fits(canonical: string, type: SqlType): string {
  const casts = `TRY_CAST(${canonical} AS ${type}) IS NOT NULL`;
  if (type === "DOUBLE") {
    const digits = (text: string) => `trim(regexp_replace(${text}, 'e.*|\\D', '', 'g'), '0')`;
    const printed = `CAST(TRY_CAST(${canonical} AS DOUBLE) AS VARCHAR)`;
    return `CASE WHEN strlen(${canonical}) <= 15 THEN ${casts} ELSE ${digits(canonical)} = ${digits(printed)} END`;
  }
  if (familyOfType(type) === "number")
    return `(${casts} AND ${neededPlaces(canonical)} <= ${decimalShape(type)?.scale ?? 0})`;
  if (type === "DATE") return `(${casts} AND regexp_full_match(substr(${canonical}, 12), '[0:.]*'))`;
  return type === "TIMESTAMP" ? `(${casts} AND NOT ${hasZone(canonical)})` : casts;
}
