import { decimalShape, isFloat, widens } from "../../protocol/sql-types.js";
import { compare, describe, isInteger, TypeMismatch, typed, type Value } from "../values.js";
import { type BuiltIn, builtIn, pickingOne, test } from "./built-in.js";

const EARTH_KM = 6378;
const EARTH_MILES = 3963.2;

export const bigint = (sql: string) => typed(`CAST(${sql} AS BIGINT)`, "BIGINT");
export const double = (value: Value) => (value.type === "DOUBLE" ? value.sql : `CAST(${value.sql} AS DOUBLE)`);
const isExact = ({ type }: Value) => type !== undefined && !isFloat(type);

/** The number as a BIGINT, or NULL if it has a fraction. */
export function whole(value: Value): string {
  const { sql } = value;
  if (isInteger(value) || value.sort === "any") return bigint(sql).sql;
  return bigint(`CASE WHEN ${sql} = floor(${sql}) THEN ${finite(value)} END`).sql;
}

/** The number, or NULL for NaN and the infinities. */
function finite(value: Value): string {
  return isExact(value) ? value.sql : `CASE WHEN isfinite(${double(value)}) THEN ${value.sql} END`;
}

/** The value widened for a result: DuckDB computes in the operands' type, so 100 + 100 overflows a TINYINT. */
function operand(value: Value): Value {
  const { sql, type } = value;
  // Under a sign, a parameter does not take the other operand's type, so an integer can be multiplied by 1.5.
  if (value.sort === "any") return { sql: `(+ ${sql} + CAST(0 AS BIGINT))`, sort: "number" };
  if (type === undefined) return value;
  const decimal = decimalShape(type);
  const integer = widens(type, "BIGINT") ? "BIGINT" : "HUGEINT";
  const widened = decimal ? `DECIMAL(38,${decimal.scale})` : isInteger(value) ? integer : type;
  return widened === type ? value : typed(`CAST(${sql} AS ${widened})`, widened);
}

function calculate(a: Value, operator: "+" | "-" | "*", b: Value): Value {
  const [left, right] = [operand(a), operand(b)];
  const sql = `(${left.sql} ${operator} ${right.sql})`;
  if (left.type === undefined || right.type === undefined) return { sql, sort: "number" };
  const types = [left.type, right.type];
  const [first = 0, second = 0] = types.map((type) => decimalShape(type)?.scale ?? 0);
  const scale = operator === "*" ? first + second : Math.max(first, second);
  const widest = ["DOUBLE", "FLOAT", "BIGNUM"].find((type) => types.includes(type));
  return typed(sql, widest ?? (scale > 0 ? `DECIMAL(38,${scale})` : types.includes("HUGEINT") ? "HUGEINT" : "BIGINT"));
}

const quotient = (a: Value, b: Value) => typed(`(${double(a)} / nullif(${double(b)}, 0))`, "DOUBLE");

function rounded(x: Value): Value {
  if (isInteger(x)) return x;
  // A cast rounds a DOUBLE's ties to even, but a DECIMAL's away from zero.
  if (x.sort === "any" || x.type === "DOUBLE") return bigint(finite(typed(double(x), "DOUBLE")));
  const floor = `floor(${x.sql})`;
  return bigint(`CASE WHEN ${x.sql} - ${floor} = 0.5 THEN ${floor} + abs(${floor} % 2) ELSE round(${finite(x)}) END`);
}

function order(operator: string): BuiltIn {
  return test(operator, "any", (a, b) => {
    const ordered = ["any", "number", "date", "time", "interval"];
    if (ordered.includes(a.sort) || ordered.includes(b.sort)) return compare(a, operator, b);
    const hint = a.sort === "text" ? "; string-greaterp orders text" : "";
    throw new TypeMismatch(`it orders numbers, dates and times, and this is ${describe(a)}${hint}`);
  });
}

function bound(value: Value, round: "ceil" | "floor"): string {
  return bigint(isInteger(value) || value.sort === "any" ? value.sql : `${round}(${value.sql})`).sql;
}

const THREE = { a: "number", b: "number", c: "number" } as const;

export const NUMBERS: readonly BuiltIn[] = [
  builtIn(
    "+",
    THREE,
    { given: ["a", "b"], solve: ({ a, b }) => ({ values: { c: calculate(a, "+", b) } }) },
    { given: ["a", "c"], solve: ({ a, c }) => ({ values: { b: calculate(c, "-", a) } }) },
    { given: ["b", "c"], solve: ({ b, c }) => ({ values: { a: calculate(c, "-", b) } }) },
  ),
  builtIn("*", THREE, { given: ["a", "b"], solve: ({ a, b }) => ({ values: { c: calculate(a, "*", b) } }) }),
  pickingOne(
    builtIn(
      "/",
      THREE,
      {
        given: ["a", "b", "c"],
        // In doubles, 0.3 / 0.1 is not 3.
        solve: ({ a, b, c }) => ({
          where: [a, b, c].every(isExact)
            ? [`${b.sql} <> 0`, compare(a, "=", calculate(b, "*", c))]
            : [compare(quotient(a, b), "=", c)],
        }),
      },
      { given: ["a", "b"], solve: ({ a, b }) => ({ values: { c: quotient(a, b) } }) },
      { given: ["a", "c"], solve: ({ a, c }) => ({ values: { b: quotient(a, c) }, where: [`${double(a)} <> 0`] }) },
      {
        given: ["b", "c"],
        solve: ({ b, c }) => ({ values: { a: calculate(b, "*", c) }, where: [`${operand(b).sql} <> 0`] }),
      },
    ),
  ),
  ...["<", "<=", ">", ">="].map(order),
  builtIn(
    "=",
    { a: "any", b: "any" },
    { given: ["a"], solve: ({ a }) => ({ values: { b: a } }) },
    { given: ["b"], solve: ({ b }) => ({ values: { a: b } }) },
  ),
  builtIn(
    "round-to-integer",
    { x: "number", n: "number" },
    { given: ["x"], solve: ({ x }) => ({ values: { n: rounded(x) } }) },
  ),
  {
    ...builtIn(
      "integer-in-range",
      { n: "number", lo: "number", hi: "number" },
      {
        given: ["n", "lo", "hi"],
        solve: ({ n, lo, hi }) => ({
          where: [compare(n, ">=", lo), compare(n, "<=", hi), ...(isInteger(n) ? [] : [`${n.sql} % 1 = 0`])],
        }),
      },
      {
        given: ["lo", "hi"],
        solve: ({ lo, hi }) => ({ series: `generate_series(${bound(lo, "ceil")}, ${bound(hi, "floor")})` }),
      },
    ),
    enumerates: true,
  },
  builtIn(
    "geodistance",
    { lat1: "number", lon1: "number", lat2: "number", lon2: "number", km: "number", mi: "number" },
    {
      given: ["lat1", "lon1", "lat2", "lon2"],
      solve({ lat1, lon1, lat2, lon2 }) {
        const [y1, x1, y2, x2] = [lat1, lon1, lat2, lon2].map((degrees) => `radians(${finite(degrees)})`);
        const haversine = `pow(sin((${y2} - ${y1}) / 2), 2) + cos(${y1}) * cos(${y2}) * pow(sin((${x2} - ${x1}) / 2), 2)`;
        // Rounding can take the haversine just outside 0 to 1.
        const angle = `2 * atan2(sqrt(abs(${haversine})), sqrt(abs(1 - (${haversine}))))`;
        const times = (radius: number) => typed(`(${angle} * ${radius})`, "DOUBLE");
        return { values: { km: times(EARTH_KM), mi: times(EARTH_MILES) } };
      },
    },
  ),
];
