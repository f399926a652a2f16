import { styleText } from "node:util";
import type { Row, Value, WireType } from "../../client/index.js";
import type { Heading } from "../../client/results/rows.js";
import { cellText, Table } from "../../client/results/table.js";
import { assertNever } from "../../protocol/errors.js";
import { stringifyJson } from "../../protocol/json.js";
import { objectKeys } from "../../protocol/types.js";

/** As PostgreSQL writes CSV: NULL is an empty field, and empty text is `""`. */
function csvLine(cells: readonly (string | null)[]): string {
  const field = (cell: string | null) =>
    cell !== null && /^$|[",\r\n]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : (cell ?? "");
  return `${cells.map(field).join(",")}\n`;
}

/** Writes a row as a JSON object, its members in the order of the columns. */
function jsonWriter({ columns }: Heading): (row: Row) => string {
  const keys = objectKeys(columns).map((key) => `${JSON.stringify(key)}:`);
  const json = (value: Value) => {
    if (typeof value === "number" && !Number.isFinite(value)) return `"${value}"`;
    return typeof value === "object" || typeof value === "bigint" ? stringifyJson(value) : JSON.stringify(value);
  };
  return (row) => `{${row.map((value, index) => keys[index] + json(value)).join(",")}}`;
}

export const FORMATS = ["table", "csv", "json", "jsonl"] as const;
export type Format = (typeof FORMATS)[number];

const PAGE_ROWS = 10_000;

/** Turns a result into text, a page at a time. `page` is called at least once, and `end` only after a whole result. */
export interface ResultFormatter {
  page(rows: readonly Row[]): string;
  end?(): string;
}

/** Turns a delta into pieces of text of bounded size. */
export type DeltaFormatter = (added: readonly Row[], deleted: readonly Row[]) => Iterable<string>;

const asLines = (lines: readonly string[]) => lines.map((line) => `${line}\n`).join("");

export function resultFormatter(format: Format, heading: Heading): ResultFormatter {
  const json = jsonWriter(heading);
  switch (format) {
    case "table": {
      const table = new Table(heading);
      return {
        page(rows) {
          const { header, lines } = table.layOut(rows);
          return asLines(header) + asLines(lines);
        },
      };
    }
    case "csv": {
      const header = [csvLine(heading.columns)];
      const line = (row: Row) => csvLine(row.map((value, index) => cellText(value, heading.signature[index])));
      return { page: (rows) => (header.pop() ?? "") + rows.map(line).join("") };
    }
    case "json": {
      let count = 0;
      return {
        page: (rows) => rows.map((row) => `${count++ === 0 ? "[" : ","}\n  ${json(row)}`).join(""),
        end: () => (count === 0 ? "[]\n" : "\n]\n"),
      };
    }
    case "jsonl":
      return { page: (rows) => asLines(rows.map(json)) };
    default:
      return assertNever(format);
  }
}

type Sign = "+" | "-";

export function deltaFormatter(format: Format, heading: Heading, coloured: boolean): DeltaFormatter {
  const json = jsonWriter(heading);
  switch (format) {
    case "table": {
      const table = new Table(heading);
      const mark = (sign: Sign, line: string) =>
        coloured ? styleText(sign === "+" ? "green" : "red", `${sign} ${line}`) : `${sign} ${line}`;
      return bySignedPage((rows, signAt) => {
        const { header, lines } = table.layOut(rows);
        return asLines(header.map((line) => `  ${line}`).concat(lines.map((line, at) => mark(signAt(at), line))));
      });
    }
    case "csv": {
      const { page } = resultFormatter("csv", {
        columns: ["change", ...heading.columns],
        signature: [{ attribute: "CHANGE", type: "CASESENSITIVE" }, ...heading.signature],
      });
      return bySignedPage((rows, signAt) => page(rows.map((row, at) => [signAt(at), ...row])));
    }
    case "json":
      return function* (added, deleted) {
        for (const [opening, rows] of [
          ['{"added":[', added],
          ['],"deleted":[', deleted],
        ] as const) {
          yield opening;
          for (const [start, page] of pagesOf(rows)) yield (start > 0 ? "," : "") + page.map(json).join(",");
        }
        yield "]}\n";
      };
    case "jsonl":
      return bySignedPage((rows, signAt) =>
        asLines(rows.map((row, at) => `{"change":"${signAt(at)}","row":${json(row)}}`)),
      );
    default:
      return assertNever(format);
  }
}

/** Deletions come first, so that a changed row reads as its old value and then its new one. */
function bySignedPage(format: (rows: readonly Row[], signAt: (index: number) => Sign) => string): DeltaFormatter {
  return function* (added, deleted) {
    for (const [start, page] of pagesOf(deleted.concat(added))) {
      yield format(page, (index) => (start + index < deleted.length ? "-" : "+"));
    }
  };
}

/** No rows are one empty page, which still gets its header. */
function* pagesOf(rows: readonly Row[]): Iterable<[start: number, page: readonly Row[]]> {
  for (let start = 0; start === 0 || start < rows.length; start += PAGE_ROWS) {
    yield [start, rows.slice(start, start + PAGE_ROWS)];
  }
}

export type ListingColumn<T> = readonly [name: string, type: WireType, value: (item: T) => Value | undefined];

/** `table` and `csv` have the given columns. `json` and `jsonl` have all that the server said. */
export function listingText<T>(format: Format, columns: readonly ListingColumn<T>[], items: readonly T[]): string {
  if (format === "json") return `${stringifyJson(items)}\n`;
  if (format === "jsonl") return items.map((item) => `${stringifyJson(item)}\n`).join("");
  const absent = format === "table" ? "-" : null;
  const heading = {
    columns: columns.map(([name]) => name),
    signature: columns.map(([name, type]) => ({ attribute: name.toUpperCase(), type })),
  };
  return resultFormatter(format, heading).page(
    items.map((item) => columns.map(([, , value]) => value(item) ?? absent)),
  );
}
