// Numbers and times between text and integers, with no rounding: a reader gives undefined for what it cannot hold.

const MAX_DIGITS = 80;
export const MICROS_PER_DAY = 86_400_000_000n;

/** The number that `text` spells, times 10^scale, if that is a whole number. */
export function readScaled(text: string, scale: number): bigint | undefined {
  const match = /^([-+]?)(?=\.?\d)(\d*)(?:\.(\d*))?(?:e([-+]?\d+))?$/i.exec(text);
  if (!match) return undefined;
  const [, sign, whole, fraction = "", exponent = "0"] = match;
  const digits = `${whole}${fraction}`.replace(/^0+/, "");
  if (digits === "") return 0n;
  const length = digits.length + scale + Number(exponent) - fraction.length;
  if (length <= 0 || length > MAX_DIGITS || /[1-9]/.test(digits.slice(length))) return undefined;
  return BigInt(sign + digits.slice(0, length).padEnd(length, "0"));
}

export function writeScaled(scaled: bigint, scale: number): string {
  const digits = (scaled < 0n ? -scaled : scaled).toString().padStart(scale + 1, "0");
  const point = digits.length - scale;
  return `${scaled < 0n ? "-" : ""}${digits.slice(0, point)}${scale > 0 ? "." : ""}${digits.slice(point)}`;
}

/** `text` times 10^scale, if DECIMAL(width, scale) holds it. */
export function readDecimal(text: string, width: number, scale: number): bigint | undefined {
  const scaled = readScaled(text, scale);
  return scaled !== undefined && (scaled < 0n ? -scaled : scaled) < 10n ** BigInt(width) ? scaled : undefined;
}

/** Microseconds since midnight of `HH:MM`, `HH:MM:SS` or `HH:MM:SS.ffffff`. */
export function readTime(text: string): bigint | undefined {
  const match = /^([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,6})0*)?)?$/.exec(text);
  if (!match) return undefined;
  const [, hours, minutes, seconds = "0", fraction = ""] = match;
  return BigInt(
    ((Number(hours) * 60 + Number(minutes)) * 60 + Number(seconds)) * 1e6 + Number(fraction.padEnd(6, "0")),
  );
}

export function writeTime(micros: bigint): string {
  const fraction = String(micros % 1_000_000n)
    .padStart(6, "0")
    .replace(/0+$/, "");
  return new Date(Number(micros / 1000n)).toISOString().slice(11, 19) + (fraction && `.${fraction}`);
}

const TIMESTAMP = /^(\d{4}-\d\d-\d\d)(?:[T ]([\d:.]+) ?(?:Z|UTC|([-+])([01]\d|2[0-3])(?::?([0-5]\d))?)?)?$/i;
const FIRST_MICRO = BigInt(Date.parse("0001-01-01T00:00:00Z")) * 1000n;
const END_MICRO = BigInt(Date.parse("+010000-01-01T00:00:00Z")) * 1000n;
export const hasFourDigitYear = (micros: bigint) => micros >= FIRST_MICRO && micros < END_MICRO;

/** Microseconds since 1970 of an ISO 8601 date or timestamp in the years 1 to 9999. With no offset it is in UTC. */
export function readTimestamp(text: string): bigint | undefined {
  const [, date = "", time = "00:00", sign, hours = "0", minutes = "0"] = TIMESTAMP.exec(text) ?? [];
  const midnight = Date.parse(`${date}T00:00:00Z`);
  const sinceMidnight = readTime(time);
  // Date.parse turns 30 February into a day of March.
  if (sinceMidnight === undefined || new Date(midnight).getUTCDate() !== Number(date.slice(8))) return undefined;
  const offset = (sign === "-" ? -1 : 1) * (Number(hours) * 60 + Number(minutes)) * 60_000;
  const micros = BigInt(midnight - offset) * 1000n + sinceMidnight;
  return hasFourDigitYear(micros) ? micros : undefined;
}

/** As `readTimestamp`, for an instant that is midnight in UTC. */
export function readDate(text: string): bigint | undefined {
  const micros = readTimestamp(text);
  return micros !== undefined && micros % MICROS_PER_DAY === 0n ? micros : undefined;
}

/** `2027-01-02T03:04:05.000006Z`, without the zeros that would end its fraction. */
export function writeTimestamp(micros: bigint): string {
  const sinceMidnight = ((micros % MICROS_PER_DAY) + MICROS_PER_DAY) % MICROS_PER_DAY;
  return `${writeDate(micros - sinceMidnight)}T${writeTime(sinceMidnight)}Z`;
}

export const writeSqlTimestamp = (micros: bigint) => writeTimestamp(micros).replace("T", " ").slice(0, -1);

export function writeDate(midnight: bigint): string {
  return new Date(Number(midnight / 1000n)).toISOString().slice(0, -14);
}

/** A value for an error message. A long one is described rather than cut, since part of a secret cannot be masked. */
export function showValue(value: unknown): string {
  if (typeof value === "string")
    return value.length > 80 ? `a text of ${value.length} characters` : JSON.stringify(value);
  if (value instanceof Date) return `the Date ${value.toJSON() ?? "that is invalid"}`;
  if (value instanceof Uint8Array) return `${value.length} bytes`;
  if (Array.isArray(value)) return "a list";
  if (value instanceof Promise) return "a promise";
  if (typeof value === "function") return "a function";
  return typeof value === "object" && value !== null ? "an object" : String(value);
}
