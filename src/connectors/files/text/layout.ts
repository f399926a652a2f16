import { type Unit, UnreadableFile } from "../file-table.js";
import type { ReadOptions } from "../settings.js";
import { familyOfText, numberIn } from "../typing/value-formats.js";
import { cellOf, filledIn, isEmptyRow, type Row, shown } from "./records.js";

/** Where a table lies among the rows of a file or a sheet. */
export interface Layout {
  /** For each position. An empty name is a column that the header does not name. */
  readonly names: readonly string[];
  /** Data starts on this line or below. */
  readonly firstLine: number;
  /** The first rows of data. */
  readonly head: readonly Row[];
  readonly header?: Row;
}

const MAX_HEADER_ROW = 30;
const YEAR = /^(19|20)\d\d$/;
/** What people write in place of a value. */
export const PLACEHOLDER = /^(?:[-–—.?*]+|#?n\/?a|n\.a\.|null|none|#[A-Z/0]+[!?])$/i;

/** Years head the columns of many a table, so they do not count as values. */
const familyAt = (row: Row, at: number) => (YEAR.test(cellOf(row, at)) ? undefined : familyOfText(cellOf(row, at)));
const hasValue = (row: Row) => row.cells.some((_, at) => familyAt(row, at));

/** Finds the header among the first rows. Passing over a row of data would lose it, so ambiguity is an error. */
export function findLayout(head: readonly Row[], options: ReadOptions, unit: Unit): Layout {
  const { headerRow, firstRow } = options;
  const rows = head.filter((row) => !isEmptyRow(row));
  if (headerRow === 0) {
    const data = rows.filter((row) => row.line >= (firstRow ?? 1));
    return { names: (data[0]?.cells ?? [""]).map((_, at) => `column_${at + 1}`), firstLine: firstRow ?? 1, head: data };
  }
  const header = headerRow === undefined ? findHeader(rows, unit) : rows.find((row) => row.line === headerRow);
  if (!header)
    throw new UnreadableFile(
      headerRow ? `"headerRow" is ${headerRow}, but no names are there` : "it has no header and no rows",
    );

  const [first, ...others] = rows.filter((row) => row.line > header.line);
  if (headerRow === undefined && looksLikeData(header, first ? [first, ...others] : [])) {
    const fix = `set "headerRow" to 0 if there is no header, or to ${header.line} if this is it`;
    throw new UnreadableFile(
      `${shown(header)} looks like data, not like column names; ${fix}`,
      `${unit} ${header.line}`,
    );
  }
  const kind =
    first && (holdsUnits(first, others) ? "a row of units" : isBalance(first, others) && "an opening balance");
  if (firstRow === undefined && first && kind) {
    const fix = `set "firstRow" to ${first.line + 1} to skip it, or to ${first.line} to keep it`;
    throw new UnreadableFile(`${shown(first)} looks like ${kind}; ${fix}`, `${unit} ${first.line}`);
  }
  if (header.fault) throw header.fault;
  const firstLine = Math.max(firstRow ?? 0, header.line + 1);
  return { names: header.cells.map(columnName), firstLine, head: rows.filter((row) => row.line >= firstLine), header };
}

/** Whether a row repeats the header, as on each page of a report and in files that were joined. */
export function repeatsHeader(row: Row, { header, head }: Layout): boolean {
  const isCopy = (other: Row) => header?.cells.every((_, at) => cellOf(other, at) === cellOf(header, at));
  if (!header || !isCopy(row)) return false;
  const data = head.filter((other) => !isCopy(other));
  const texts = filledIn(header).filter((at) => !familyOfText(cellOf(header, at)));
  if (texts.some((at) => soleFamily(data, at))) return true;
  // One or two texts may be data by chance, and so may names that are also values of their columns.
  const isValue = (at: number) => data.some((other) => cellOf(other, at) === cellOf(header, at));
  return filledIn(header).length > 2 && texts.length > 0 && !texts.some(isValue);
}

export const columnName = (cell: string) => cell.replace(/\s+/g, " ").trim().normalize("NFC");

function findHeader(rows: readonly Row[], unit: Unit): Row | undefined {
  const [top] = rows;
  if (!top) return undefined;
  const uses: number[] = [];
  for (const row of rows) for (const at of filledIn(row)) uses[at] = (uses[at] ?? 0) + 1;
  const widest = rows.reduce((most, row) => Math.max(most, filledIn(row).length), 0);
  const shared = uses.flatMap((count, at) => (count > 1 ? [at] : []));
  const used = shared.length > 1 || (shared.length === 1 && widest === 1) ? shared : uses.flatMap((_, at) => [at]);
  // The corner above a column of row labels is often left empty.
  const spans = (row: Row) => used.slice(used.length > 1 ? 1 : 0).every((at) => cellOf(row, at));
  const topIsHeader = spans(top) && !hasValue(top);

  for (const [index, row] of rows.slice(0, MAX_HEADER_ROW).entries()) {
    if (index === 0 || !spans(row)) continue;
    const [above, below] = [rows.slice(0, index), rows.slice(index + 1)];
    const afterGap = row.line > (above.at(-1)?.line ?? 0) + 1;
    const underTitles = above.every((title) => !spans(title) && filledIn(title).length <= Math.max(1, used.length / 2));
    const headsValues =
      !hasValue(row) &&
      used.some((at) => {
        const family = soleFamily(below, at);
        return (
          family &&
          cellOf(row, at) &&
          !familyOfText(cellOf(row, at)) &&
          !above.some((each) => familyOfText(cellOf(each, at)) === family)
        );
      });
    const underComments = above.every((title) => filledIn(title).length === 1 && cellOf(title, 0).startsWith("#"));
    // A header would not leave all but one of several columns without a name.
    const underCaptions = used.length > 2 && above.every((title) => filledIn(title).length === 1);
    if (underTitles && (afterGap || headsValues || ((underComments || underCaptions) && !hasValue(row)))) return row;
    if (afterGap && headsValues && !above.some(spans)) return row;
    if (afterGap && headsValues && (index > 1 || !topIsHeader)) throw eitherHeader(top, row, unit);
    if (widest === 1 && headsValues && (afterGap || underComments)) throw eitherHeader(top, row, unit);
    if (underTitles && !hasValue(row) && filledIn(top).length === 1) throw eitherHeader(top, row, unit);
  }
  return top;
}

function eitherHeader(top: Row, other: Row, unit: Unit): UnreadableFile {
  const choices = [top, other].map((row) => `${unit} ${row.line} (${shown(row)})`).join(" or ");
  return new UnreadableFile(`the header may be ${choices}; set "headerRow"`);
}

/** Text that is plainly a value, though no type holds it. */
const TEXT_KINDS = Object.entries({
  code: /^[+0]\d{2,}$/,
  email: /^[^\s@]+@[^\s@]+\.\w+$/,
  url: /^https?:\/\/\S+$/,
  uuid: /^[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}$/i,
});

function kindOfValue(text: string): string | undefined {
  const unit = numberIn(text) && /[%\p{Sc}]/u.exec(text)?.[0];
  if (unit) return unit === "%" ? "percentage" : "money";
  return familyOfText(text) ?? TEXT_KINDS.find(([, pattern]) => pattern.test(text))?.[0];
}

/** Whether a row has values like those below it, and no name over a column of values. */
function looksLikeData(row: Row, below: readonly Row[]): boolean {
  const columns = filledIn(row).map((at) => {
    const cell = cellOf(row, at);
    const values = below.map((each) => cellOf(each, at)).filter((value) => value && !PLACEHOLDER.test(value));
    const [kind, kinds] = [kindOfValue(cell), values.map(kindOfValue)];
    const fits = kinds.length === 0 || kinds.includes(kind);
    // Above a column that is empty, a heading such as `10%` or `001` is likelier than a value.
    const isUsual =
      kinds.length > 0
        ? 2 * kinds.filter((each) => each === kind).length >= kinds.length
        : below.length === 0 || familyOfText(cell) !== undefined;
    const isYearHeading =
      YEAR.test(cell) && (at > 0 || values.length === 0 || !values.every((value) => YEAR.test(value)));
    return {
      isAmongDates: kind === "date" && kinds.length > 0 && isUsual,
      agrees: kind !== undefined && isUsual && !isYearHeading,
      differs: !fits && !PLACEHOLDER.test(cell) && kinds.every((each) => each !== undefined),
    };
  });
  if (columns.some(({ isAmongDates }) => isAmongDates)) return true;
  return columns.some(({ agrees }) => agrees) && !columns.some(({ differs }) => differs);
}

/** The family that all of a column's values are of, unless that is text. */
export function soleFamily(rows: readonly Row[], at: number) {
  const families = new Set(rows.filter((row) => cellOf(row, at)).map((row) => familyOfText(cellOf(row, at))));
  return families.size === 1 ? [...families][0] : undefined;
}

const BALANCE = /balance|saldo|solde|kontostand/i;

/** Whether a row of a bank statement gives a balance where the `others` have their dates. */
export function isBalance(row: Row, others: readonly Row[]): boolean {
  const [at = 0] = filledIn(row);
  if (!BALANCE.test(cellOf(row, at))) return false;
  const entries = others.filter((other) => !BALANCE.test(cellOf(other, at)));
  return soleFamily(entries, at) === "date";
}

function holdsUnits(row: Row, below: readonly Row[]): boolean {
  const filled = filledIn(row);
  const marked = filled.length < row.cells.length || filled.every((at) => /^[([].*[)\]]$/.test(cellOf(row, at)));
  return marked && filled.every((at) => !familyOfText(cellOf(row, at)) && soleFamily(below, at));
}
