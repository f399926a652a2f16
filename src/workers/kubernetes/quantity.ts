const DECIMAL_SUFFIXES = { n: -9, u: -6, m: -3, "": 0, k: 3, M: 6, G: 9, T: 12, P: 15, E: 18 };
const BINARY_SUFFIXES = { Ki: 10n, Mi: 20n, Gi: 30n, Ti: 40n, Pi: 50n, Ei: 60n };
const FORM = /^\+?(?=\.?\d)(\d{0,30})(?:\.(\d{0,30}))?([numkMGTPE]?|[KMGTPE]i|[eE][+-]?\d{1,2})$/;

/** An amount of a resource, `digits / 10^places` of the unit that it was written in. Never negative. */
export interface Quantity {
  readonly digits: bigint;
  readonly places: number;
  readonly suffix: string;
}

/** Kubernetes silently caps a larger quantity. */
export const LARGEST: Quantity = { digits: 2n ** 63n - 1n, places: 0, suffix: "" };

/** Undefined if `text` is not in one of Kubernetes' forms: `2`, `0.5`, `900m`, `1.5G`, `500Mi`, `12e6`. */
export function parseQuantity(text: string): Quantity | undefined {
  const match = FORM.exec(text);
  if (!match) return undefined;
  const [, whole, fraction = "", suffix = ""] = match;
  return { digits: BigInt(whole + fraction), places: fraction.length, suffix };
}

export function times(quantity: Quantity, factor: number): Quantity {
  return { ...quantity, digits: quantity.digits * BigInt(factor) };
}

/** In the unit that it was written in, so that its author recognises it. */
export function formatQuantity({ digits, places, suffix }: Quantity): string {
  const text = digits.toString().padStart(places + 1, "0");
  const point = text.length - places;
  const fraction = text.slice(point).replace(/0+$/, "");
  return `${text.slice(0, point)}${fraction && `.${fraction}`}${suffix}`;
}

export function exceeds(one: Quantity, other: Quantity): boolean {
  const [a, b] = [inBaseUnit(one), inBaseUnit(other)];
  const least = Math.min(a.exponent, b.exponent);
  return a.digits * 10n ** BigInt(a.exponent - least) > b.digits * 10n ** BigInt(b.exponent - least);
}

function inBaseUnit({ digits, places, suffix }: Quantity): { digits: bigint; exponent: number } {
  const bits = BINARY_SUFFIXES[suffix as keyof typeof BINARY_SUFFIXES];
  if (bits) return { digits: digits << bits, exponent: -places };
  const power = DECIMAL_SUFFIXES[suffix as keyof typeof DECIMAL_SUFFIXES] ?? Number(suffix.slice(1));
  return { digits, exponent: power - places };
}
