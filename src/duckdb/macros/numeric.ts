import { NUMERIC, NUMERIC_SCALE, type SqlType } from "../../protocol/sql-types.js";
import { A, B, C, type Macros, tagged } from "./macro.js";

/** What the decimal columns of a database are when they declare no size or too large a one, unless they are NUMERIC. */
export const WIDE_COLUMN: SqlType = "DECIMAL(38,16)";
export const TOO_SMALL = `a numeric has ${NUMERIC_SCALE} decimal places, and this one would be rounded to 0; cast it to DOUBLE`;
/** How many digits of a computed double are trusted. Below `limit`, three or more of them follow the point. */
export const NEAREST = { digits: 14, limit: 1e11 };
/** Half of the last place. */
const LEAST = `5e-${NUMERIC_SCALE + 1}`;

const whole = (value: string) => `trunc(${value})`;
const fraction = (value: string) => `(${value} - ${whole(value)})`;
/** Beside a NUMERIC, this many places fill DuckDB's largest scale. */
const leading = (value: string) => `trunc(${fraction(value)}, ${38 - NUMERIC_SCALE})`;

/** DuckDB adds the scales of a product, so the factors are multiplied in parts. What is left out is below 1e-34. */
const PRODUCT = `${whole(A)} * ${B} + ${fraction(A)} * ${whole(B)}
  + CAST(${leading(A)} * ${fraction(B)} + (${fraction(A)} - ${leading(A)}) * ${leading(B)} AS ${NUMERIC})`;

const isShort = (value: string) => `${value} = trunc(${value}, 6)`;
const millionths = (value: string) => `round(CAST(${value} AS DOUBLE) * 1e6)`;

const scale = (type: string) => String.raw`CAST('0' || regexp_extract(${type}, '^DECIMAL.*,(\d+).$', 1) AS INTEGER)`;

export const NUMERIC_MACROS: Macros = {
  pg_numeric_text: "(x) AS rtrim(rtrim(CAST(x AS VARCHAR), '0'), '.')",
  // Given the names of the factors' types, 2 if their product has to be `pg_numeric_product`, and else 1.
  pg_product_kind: `(x, y) AS CASE WHEN least(${scale("x")}, ${scale("y")}) > 0 AND (${scale("x")} + ${scale("y")} > 38
    OR '${NUMERIC}' IN (x, y) OR x = '${WIDE_COLUMN}' AND y = x) THEN 2 ELSE 1 END`,
  ...tagged(
    "pg_numeric_from_text",
    ["x"],
    `CASE WHEN abs(TRY_CAST(${A} AS DOUBLE)) < ${LEAST} AND TRY_CAST(${A} AS DOUBLE) <> 0 THEN error('${TOO_SMALL}')
      ELSE CAST(${A} AS ${NUMERIC}) END`,
  ),
  // The arguments are the float, how many significant digits to keep, and whether it may be rounded to 0.
  ...tagged(
    "pg_numeric_from_float",
    ["CAST(x AS DOUBLE)", "y", "z"],
    `CASE WHEN abs(${A}) < ${LEAST} THEN CASE WHEN ${C} = 1 OR ${A} = 0 THEN 0 ELSE error('${TOO_SMALL}') END
      ELSE CAST(printf('%.' || ${B} || 'g', ${A}) AS ${NUMERIC}) END`,
  ),
  ...tagged(
    "pg_numeric_product",
    [`CAST(x AS ${NUMERIC})`, `CAST(y AS ${NUMERIC})`],
    `CASE WHEN ${A} <> 0 AND ${B} <> 0 AND abs(CAST(${A} AS DOUBLE) * CAST(${B} AS DOUBLE)) < ${LEAST}
      THEN error('${TOO_SMALL}') ELSE ${PRODUCT} END`,
  ),
  // The decimal that a double stands for, if its last digits are the error of a few operations.
  ...tagged(
    "pg_numeric_nearest",
    ["x"],
    `CASE WHEN abs(${A}) < ${NEAREST.limit} THEN CAST(printf('%.${NEAREST.digits}g', ${A}) AS DOUBLE) ELSE ${A} END`,
  ),
  // Whole numbers are exact as doubles, so their quotient is the double that is nearest to the true one.
  ...tagged(
    "pg_numeric_quotient",
    ["x", "y"],
    `CASE WHEN ${isShort(A)} AND ${isShort(B)} THEN ${millionths(A)} / ${millionths(B)}
      ELSE ${A} / ${B} END`,
  ),
};
