import type { ReadOptions } from "../settings.js";
import { marksOf } from "../typing/value-formats.js";
import type { Sheet } from "./workbook-thread.js";

/** How to read the numbers of a column, which a sheet may hold as numbers, as strings, or as both. */
export interface NumberPlan {
  /** The decimal mark to write its true numbers with, so that they agree with its strings. */
  readonly mark: "." | ",";
  /** The column has numeric cells with fractions, which are written with a point. */
  readonly pointOnly: boolean;
  /** The column's strings look like numbers, but as numbers they would lose their spelling: `1.1` and `1.10`. */
  readonly areCodes: boolean;
}

const FRACTION = /^-?\d+\.\d+$/;

/** A plan for each column. */
export function planNumbers(rows: Sheet["rows"], width: number, { decimalMark }: ReadOptions): NumberPlan[] {
  const columns = Array.from({ length: width }, (_, at) => {
    const strings = new Set<string>();
    let [hasFractions, isText] = [false, false];
    for (const row of rows) {
      const cell = row?.[at] ?? null;
      if (typeof cell === "number") hasFractions ||= !Number.isInteger(cell);
      const text = (
        typeof cell === "string" ? cell : typeof cell === "object" && cell && "text" in cell ? cell.text : ""
      ).trim();
      if (marksOf(text).length === 0) continue;
      strings.add(text);
      isText ||= typeof cell === "object";
    }
    return { strings: [...strings], hasFractions, isText };
  });
  const usesCommas = decimalMark
    ? decimalMark === ","
    : columns.some(({ strings }) => strings.some((text) => !marksOf(text).includes(".")));

  return columns.map(({ strings, hasFractions, isText }) => {
    const marked = strings.filter((text) => /[.,]/.test(text));
    const mark = usesCommas && marked.length > 0 && marked.every((text) => marksOf(text).includes(",")) ? "," : ".";
    const isPlain = mark === "." && marked.every((text) => FRACTION.test(text));
    const places = new Set(strings.map((text) => text.split(".")[1]?.length ?? 0));
    // A decimal column has one scale, of at least two places.
    const isRespelled =
      (marked.length > 0 && (places.size > 1 || places.has(1))) || strings.some((text) => /\de/i.test(text));
    const collides = new Set(marked.map(Number)).size < marked.length;
    return { mark, pointOnly: hasFractions && mark === ".", areCodes: isPlain && (isText ? isRespelled : collides) };
  });
}
