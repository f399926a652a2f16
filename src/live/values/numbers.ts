import { type Int, toInt } from "./int.js";

const NUMERAL = /^([+-]?)(\d*)(?:\.(\d*))?(?:e([+-]?\d{1,3}))?$/i;
const SHORT_INTEGER = /^-?\d{1,15}$/;

/** A numeral times 10^`scale`; undefined if it is no numeral, or if that is not whole. */
export function parseScaled(text: string, scale: number): Int | undefined {
  if (scale === 0 && SHORT_INTEGER.test(text)) return Number(text) + 0;
  const [, sign, whole = "", fraction = "", exponent = "0"] = NUMERAL.exec(text) ?? [];
  const digits = whole + fraction;
  if (digits === "") return undefined;
  const shift = scale + Number(exponent) - fraction.length;
  if (shift < 0 && /[1-9]/.test(digits.slice(shift))) return undefined;
  const scaled = sign + (shift < 0 ? digits.slice(0, shift) || "0" : digits + "0".repeat(shift));
  return scaled.length <= 15 ? Number(scaled) + 0 : toInt(BigInt(scaled));
}

export function printScaled(value: Int, scale: number): string {
  if (scale === 0) return String(value);
  const digits = String(value < 0 ? -value : value).padStart(scale + 1, "0");
  return `${value < 0 ? "-" : ""}${digits.slice(0, -scale)}.${digits.slice(-scale)}`;
}

/** Undefined if it is no numeral, or one too large for a double. */
export function parseDouble(text: string): number | undefined {
  if (/^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text)) return Number.isFinite(+text) ? +text : undefined;
  if (/^[+-]?nan$/i.test(text)) return Number.NaN;
  if (/^[+-]?inf(inity)?$/i.test(text)) return text.startsWith("-") ? -Infinity : Infinity;
  return undefined;
}

/** As DuckDB prints it: `1.0`, `0.0001`, `1e-05`, `1e+16`, `inf`, `nan`. */
export function printDouble(value: number): string {
  if (!Number.isFinite(value)) return Number.isNaN(value) ? "nan" : value > 0 ? "inf" : "-inf";
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-4 || size >= 1e16)) return value.toExponential().replace(/(?<=e[+-])\d$/, "0$&");
  return Number.isInteger(value) ? `${value}.0` : String(value);
}

/**
 * `printDouble` for a FLOAT, which needs fewer digits to be told from its neighbours. Where the fewest digits fall exactly
 * between two floats, or the float exactly between two such numerals, DuckDB prints it as the double that it is.
 */
export function printFloat(value: number): string {
  if (value < 0) return `-${printFloat(-value)}`;
  if (value === 0 || !Number.isFinite(value)) return printDouble(value);
  const [low, high] = [(value + neighbour(value, -1)) / 2, (value + Math.min(neighbour(value, 1), 2 ** 128)) / 2];
  for (let decimals = 0; ; decimals++) {
    const [digits = "", exponent] = value.toExponential(decimals).replace(".", "").split("e");
    const numeral = (step: number) => Number(`${Number(digits) + step}e${Number(exponent) - decimals}`);
    const [nearest, other] = [numeral(0), numeral(numeral(0) < value ? 1 : -1)].filter(
      (each) => each >= low && each <= high,
    );
    if (nearest === undefined) continue;
    const isTie = other !== undefined && /^50*e/.test(value.toExponential(40).slice(decimals + 2));
    return printDouble(isTie || nearest === low || nearest === high ? value : nearest);
  }
}

const float = new Float32Array(1);
const floatBits = new Int32Array(float.buffer);

function neighbour(value: number, step: number): number {
  float[0] = value;
  floatBits[0] = (floatBits[0] as number) + step;
  return float[0];
}
