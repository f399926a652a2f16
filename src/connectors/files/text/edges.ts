import type { ReadOptions } from "../settings.js";
import { isBalance, type Layout, soleFamily } from "./layout.js";
import { cellOf, countLines, filledIn, type Row } from "./records.js";
import { isLabelledTotal, isStatistic, isText, mayBeTotals } from "./totals.js";

/** How many of a table's last rows are searched for notes and totals. */
export const TAIL_ROWS = 12;

/** The rows at the end of `tail` that look like notes beneath the table, such as `Exported on 1 March,,,`. */
export function findFooter(tail: readonly Row[], { names, head }: Layout, { footerRows }: ReadOptions): Row[] {
  const width = names.filter((name) => name !== "").length;
  if (footerRows !== undefined || width < 2) return [];
  const left = names.findIndex((name) => name !== "");
  const isSparseText = (row: Row) =>
    filledIn(row).length <= width / 2 &&
    isText(cellOf(row, left)) &&
    !mayBeTotals(row, head) &&
    // A short row is here only because "shortRows" keeps it.
    row.cells.length >= width;
  const isNote = (row: Row) => isSparseText(row) || (row.cells.length >= width && isBalance(row, head));
  const start = tail.findLastIndex((row) => !isNote(row)) + 1;
  const [before, last, first] = [tail[start - 2], tail[start - 1], tail[start]];
  if (!last || !first) return [];

  const isBelowGap = (row: Row, above: Row) => row.line > above.line + 1 + countLines(above.quoted ?? "");
  const data = head.slice(0, head.findLastIndex((row) => !isNote(row)) + 1).filter((row) => !isLabelledTotal(row));
  const standsApart = isBelowGap(first, last) && !(before && isBelowGap(last, before));
  // Two words are more often a name.
  const isProse = /:(?:\s|$)|\s\S+\s/.test(cellOf(first, left));
  const breaksColumn = data.length > 1 && soleFamily(data, left) !== undefined;
  const signs = [standsApart, isProse, breaksColumn];
  const isFooter = isLabelledTotal(last) || isBalance(first, head) || signs.filter(Boolean).length >= 2;
  return isFooter ? tail.slice(start) : [];
}

/** The first row and the last ones, as far as they may hold totals. */
export function suspectedTotals(tail: readonly Row[], { head }: Layout, { totalsRow }: ReadOptions): Row[] {
  if (totalsRow === "keep") return [];
  const isSummary = (row: Row) => mayBeTotals(row, head) || isStatistic(row);
  const ending = tail.slice(tail.findLastIndex((row) => !isSummary(row)) + 1);
  return [...head.slice(0, 1).filter(isLabelledTotal), ...ending.filter((row) => mayBeTotals(row, head))];
}
