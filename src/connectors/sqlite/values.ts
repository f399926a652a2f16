import { decimalShape, type SqlType } from "../../protocol/sql-types.js";
import { conversionErrorText } from "../database/sql/dialect.js";
import { truncateToMicros } from "../kit/cells.js";
import type { Stored } from "./child.js";

type Format = (value: NonNullable<Stored>) => string | undefined;

const DATE = /^(\d{4}-\d\d-\d\d)(?:[ T]00:00(?::00(?:\.0+)?)?(?:Z|\+00:?00)?)?$/;
const TIME = /^\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?$/;
const TIMESTAMP = /^(\d{4}-\d\d-\d\d)(?:[ T](\d\d:\d\d)(?::(\d\d(?:\.\d{1,6})?))? ?(?:Z|([-+]\d\d):?(\d\d)?)?)?$/;

/** Converts SQLite's values to the text of a `Batch`. Any column can hold any value, so each is checked. */
export function formatter(type: SqlType, label: string, encoding: string): (value: Stored) => string | null {
  const format = formatOf(type, encoding);
  return (value) => {
    const text = value === null ? null : format(value);
    if (text !== undefined) return text;
    throw new Error(
      `${conversionErrorText(label, type)}: ${typeof value === "object" ? "a BLOB" : String(value).slice(0, 80)}`,
    );
  };
}

function formatOf(type: SqlType, encoding: string): Format {
  const text = (read: (value: string) => string | undefined) => (value: Stored) =>
    typeof value === "string" ? read(value) : undefined;
  const scale = decimalShape(type)?.scale;
  if (scale !== undefined) return (value) => decimal(value, scale);
  switch (type) {
    case "VARCHAR":
    case "JSON":
      return anyText(new TextDecoder(encoding, { fatal: true, ignoreBOM: true }));
    case "BLOB":
      return (value) => (typeof value === "object" ? Buffer.from(value).toString("hex") : undefined);
    case "DOUBLE":
      return (value) => (Object.is(value, -0) ? "-0.0" : typeof value === "number" ? String(value) : undefined);
    case "DATE":
      return text((value) => DATE.exec(value)?.[1]);
    case "TIME":
      return text((value) => TIME.exec(truncateToMicros(value))?.[0]);
    case "TIMESTAMP":
      return text(timestamp);
    default:
      return (value) => (typeof value === "bigint" ? String(value) : undefined);
  }
}

function anyText(decoder: InstanceType<typeof TextDecoder>): Format {
  return (value) => {
    try {
      return typeof value === "object" ? decoder.decode(value) : String(value);
    } catch {
      return undefined;
    }
  };
}

/** SQLite stores a decimal as a double, and promises its first 15 digits. */
function decimal(value: Stored, scale: number): string | undefined {
  if (typeof value === "bigint") return String(value);
  if (typeof value !== "number" || !Number.isFinite(value)) return undefined;
  const fits = (number: number) => {
    const text = String(number);
    const [point, mark] = [text.indexOf("."), text.indexOf("e")];
    const places = point < 0 ? 0 : (mark < 0 ? text.length : mark) - point - 1;
    return places - (mark < 0 ? 0 : Number(text.slice(mark + 1))) <= scale ? text : undefined;
  };
  return fits(value) ?? fits(Number(value.toPrecision(15)));
}

/** In UTC, as SQLite's own functions read it. */
function timestamp(value: string): string | undefined {
  const [, day, minute = "00:00", second = "00", zoneHours, zoneMinutes = "00"] =
    TIMESTAMP.exec(truncateToMicros(value)) ?? [];
  if (!day) return undefined;
  if (!zoneHours) return `${day} ${minute}:${second}`;
  const instant = new Date(`${day}T${minute}${zoneHours}:${zoneMinutes}`);
  // Date takes the 31st of any month.
  if (Number.isNaN(instant.getTime()) || !new Date(day).toISOString().startsWith(day)) return undefined;
  return `${instant.toISOString().slice(0, -8).replace("T", " ")}:${second}`;
}
