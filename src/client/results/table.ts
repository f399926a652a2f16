import stringWidth from "string-width";
import { stringifyJson } from "../../protocol/json.js";
import type { SignatureElement, WireType } from "../../protocol/types.js";
import type { Heading, Row, Value } from "./rows.js";

const PLAIN_ASCII = /^[ -~]*$/;
const UNPRINTABLE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;
const ESCAPES: Readonly<Record<string, string>> = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

/** Spells out the characters that would move the cursor or command the terminal. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (char) => ESCAPES[char] ?? `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/** The terminal columns that printable text takes. */
export function widthOf(text: string): number {
  return PLAIN_ASCII.test(text) ? text.length : stringWidth(text);
}

/** A value as text, with every digit; null for NULL. */
export function cellText(value: Value | undefined, column: SignatureElement | undefined): string | null {
  if (value === null || value === undefined) return null;
  return column?.type === "JSON" || typeof value === "object" ? stringifyJson(value) : String(value);
}

const NUMERIC: readonly WireType[] = ["INTEGER", "BIGINT", "ANYINT", "DECIMAL", "DOUBLE"];
/** A longer value is written whole, but does not widen every other row. */
const MAX_COLUMN_WIDTH = 120;

/** Aligns rows that arrive in pages. The header comes again above a page that needs wider columns. */
export class Table {
  readonly #heading: Heading;
  readonly #numeric: readonly boolean[];
  readonly #widths: number[] = [];

  constructor(heading: Heading) {
    this.#heading = heading;
    this.#numeric = heading.signature.map(({ type }) => NUMERIC.includes(type));
  }

  /** A line for each row, and the lines to put above them. No line ends in a line break. */
  layOut(rows: readonly Row[]): { header: string[]; lines: string[] } {
    const { signature, columns } = this.#heading;
    const names = columns.map(printable);
    const texts = rows.map((row) => row.map((value, index) => printable(cellText(value, signature[index]) ?? "NULL")));
    const before = this.#widths.join();
    for (const cells of [names, ...texts]) {
      for (const [index, cell] of cells.entries()) {
        this.#widths[index] = Math.max(this.#widths[index] ?? 1, Math.min(widthOf(cell), MAX_COLUMN_WIDTH));
      }
    }
    const rule = this.#widths.map((width) => "-".repeat(width)).join("-+-");
    return {
      header: this.#widths.join() === before ? [] : [this.#line(names), rule],
      lines: texts.map((cells) => this.#line(cells)),
    };
  }

  #line(cells: readonly string[]): string {
    const padded = cells.map((cell, index) => {
      const padding = " ".repeat(Math.max(0, (this.#widths[index] ?? 0) - widthOf(cell)));
      if (this.#numeric[index]) return padding + cell;
      return index === cells.length - 1 ? cell : cell + padding;
    });
    return padded.join(" | ");
  }
}
