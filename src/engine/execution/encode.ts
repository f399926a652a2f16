import { quoteText } from "../../duckdb/quote.js";
import type { Structure } from "../../duckdb/structure.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { NUMERIC, TIMESTAMPTZ, wireTypeOf } from "../../protocol/sql-types.js";

// Each function here writes SQL that turns a value into its JSON text on the wire, or into NULL for NULL.

const SAFE = Number.MAX_SAFE_INTEGER;
/** Each is encoded in a lambda, and DuckDB takes twice as long to bind each further one. */
const MAX_NESTED_LISTS = 18;
const JSON_STRING = String.raw`("(?:[^"\\]|\\.)*")`;

const text = (value: string) => `CAST(${value} AS VARCHAR)`;
const quoted = (value: string) => `'"' || ${value} || '"'`;
const orNull = (encoded: string) => `coalesce(${encoded}, 'null')`;

/** A JSON array of values that are each already encoded. */
export function encodeRow(encoded: readonly string[]): string {
  return `concat('[', ${encoded.map(orNull).join(", ',', ")}, ']')`;
}

/** The row of the columns `c0`, `c1`, ... */
export function encodeColumns(columns: readonly Readonly<{ structure: Structure }>[]): string {
  return encodeRow(columns.map(({ structure }, at) => encodeValue(`c${at}`, structure)));
}

export function encodeValue(value: string, structure: Structure, depth = 0, lists = 0): string {
  if (lists > MAX_NESTED_LISTS) {
    throw new RpcError(ErrorCode.limit, `a result's lists may nest at most ${MAX_NESTED_LISTS} deep; cast it to JSON`);
  }
  const item = `item${depth}`;
  const each = (list: string, encoded: string, open: string, close: string) =>
    `CASE WHEN ${value} IS NOT NULL THEN concat('${open}', list_aggregate(list_transform(${list}, lambda ${item}: ${encoded}), 'string_agg', ','), '${close}') END`;
  switch (structure.kind) {
    case "list":
      return each(value, orNull(encodeValue(item, structure.element, depth + 1, lists + 1)), "[", "]");
    case "map": {
      const key = text(`to_json(${text(`struct_extract(${item}, 'key')`)})`);
      const entry = `${key} || ':' || ${orNull(encodeValue(`struct_extract(${item}, 'value')`, structure.value, depth + 1, lists + 1))}`;
      return each(`map_entries(${value})`, entry, "{", "}");
    }
    case "struct": {
      const named = structure.fields.some((field) => field.name !== "");
      const fields = structure.fields.map(({ name, structure: field }, at) => {
        const encoded = orNull(encodeValue(`struct_extract_at(${value}, ${at + 1})`, field, depth + 1, lists));
        return named ? `${quoteText(`${JSON.stringify(name)}:`)}, ${encoded}` : encoded;
      });
      const [open, close] = named ? "{}" : "[]";
      return `CASE WHEN ${value} IS NOT NULL THEN concat('${open}', ${fields.join(", ',', ")}, '${close}') END`;
    }
    default:
      return encodeScalar(value, structure.type, depth > 0);
  }
}

function encodeScalar(value: string, type: string, nested: boolean): string {
  switch (wireTypeOf(type)) {
    case "BOOLEAN":
    case "INTEGER":
      return text(value);
    case "BIGINT":
    case "ANYINT": {
      // Inside a list or a struct there is no signature to tell a string of digits from text.
      if (nested) return text(value);
      const safe = type.startsWith("U")
        ? `${value} <= ${SAFE}`
        : `${type === "BIGNUM" ? `TRY_CAST(${value} AS DOUBLE)` : value} BETWEEN -${SAFE} AND ${SAFE}`;
      return `CASE WHEN ${safe} THEN ${text(value)} ELSE ${quoted(text(value))} END`;
    }
    case "DECIMAL":
      if (type === NUMERIC) return quoted(`pg_numeric_text(${value})`);
      // With no digit before the point in its type, DuckDB prints 0.5 as `.5`.
      return quoted(/\((\d+),\1\)/.test(type) ? `regexp_replace(${text(value)}, '^(-?)\\.', '\\10.')` : text(value));
    case "DOUBLE":
      return `CASE WHEN isfinite(${value}) THEN ${type === "DOUBLE" ? printDouble(value) : text(value)} WHEN isnan(${value}) THEN '"NaN"' WHEN ${value} > 0 THEN '"Infinity"' WHEN ${value} < 0 THEN '"-Infinity"' END`;
    case "DATE":
      return encodeInstant(value, "");
    case "TIMESTAMP": {
      // Casting from a time zone goes through the calendar, at several times the cost.
      const utc = type === TIMESTAMPTZ ? `make_timestamp(epoch_us(${value}))` : `CAST(${value} AS TIMESTAMP)`;
      const finite =
        type === "TIMESTAMP_NS" ? quoted(`replace(${text(value)}, ' ', 'T') || 'Z'`) : encodeInstant(utc, "Z");
      return `CASE WHEN isfinite(${value}) THEN ${finite} ELSE ${quoted(text(value))} END`;
    }
    case "TIME":
      return quoted(text(value));
    case "INTERVAL":
      return encodeInterval(value);
    case "BLOB":
      return quoted(`to_base64(${value})`);
    case "JSON":
      return strictJson(
        text(type === "JSON" ? value : `CASE WHEN ${value} IS NOT NULL THEN CAST(${value} AS JSON) END`),
      );
    default:
      return text(`to_json(${text(value)})`);
  }
}

/** DuckDB misprints a few large powers of two, such as 2^81. Its JSON writer does not, but is slower. */
function printDouble(value: string): string {
  const right = `abs(${value}) < 1e22 OR TRY_CAST(${text(value)} AS DOUBLE) = ${value}`;
  return `CASE WHEN ${right} THEN ${text(value)} ELSE replace(${text(`to_json(${value})`)}, 'e', 'e+') END`;
}

/** Outside the years 1 to 9999, ISO 8601 gives the year a sign and six digits, and counts 1 BC as year 0. */
function encodeInstant(value: string, zone: "" | "Z"): string {
  const iso = (plain: string) => (zone ? `replace(${plain}, ' ', 'T') || 'Z'` : plain);
  const afterYear = `regexp_replace(replace(${text(value)}, ' (BC)', ''), '^\\d+', '')`;
  return quoted(`CASE
    WHEN ${value} >= '0001-01-01' AND ${value} < '10000-01-01' THEN ${iso(text(value))}
    WHEN isfinite(${value}) THEN printf('%+07d', year(${value})) || ${iso(afterYear)}
    ELSE ${text(value)} END`);
}

function encodeInterval(value: string): string {
  const part = (unit: string, mark: string) => `${text(`nullif(date_part('${unit}', ${value}), 0)`)} || '${mark}'`;
  const micros = `nullif(date_part('microseconds', ${value}), 0)`;
  const seconds = `rtrim(rtrim(${text(`CAST(${micros} AS DECIMAL(9,0)) * 0.000001`)}, '0'), '.') || 'S'`;
  const time = `'T' || nullif(concat(${part("hour", "H")}, ${part("minute", "M")}, ${seconds}), '')`;
  const all = `concat(${part("year", "Y")}, ${part("month", "M")}, ${part("day", "D")}, ${time})`;
  return `CASE WHEN ${value} IS NOT NULL THEN '"P' || coalesce(nullif(${all}, ''), 'T0S') || '"' END`;
}

/**
 * The text is passed on as it is, which keeps every digit. But DuckDB's JSON may hold line breaks, trailing commas,
 * NaN and Infinity, and any of those would break the message around it.
 */
function strictJson(json: string): string {
  const oneLine = `replace(replace(${json}, chr(10), ' '), chr(13), ' ')`;
  const noCommas = String.raw`regexp_replace(${oneLine}, '${JSON_STRING}|,\s*([\]}])', '\1\2', 'g')`;
  const marked = String.raw`regexp_replace(${noCommas}, '${JSON_STRING}|(-?(?:nan|inf(?:inity)?))', '\1' || chr(1) || '\2' || chr(1), 'gi')`;
  const mended = `replace(replace(${marked}, chr(1) || chr(1), ''), chr(1), '"')`;
  return String.raw`CASE WHEN regexp_matches(${json}, '(?i)nan|inf|,\s*[\]}]|[\n\r]') THEN ${mended} ELSE ${json} END`;
}
